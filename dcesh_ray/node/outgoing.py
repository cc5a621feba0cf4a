"""The calls that this node makes. Their table is the paper's continuation heap.

A call is a `Continuation`, which goes through these states:

    new --send--> under way --RET, cancel, timeout or its node's death--> over --result--> taken
                   ^     |
                   '-----'  sent again: a replica gave it back, its node died, or its pool woke

Invariants:

- A continuation is in `cells`, and counts in `load`, exactly while it is under way.
- It ends once. `resume` decides that under the node's lock, and a RET that comes later is dropped.
- A call that may have started is sent again only if it was marked as safe to repeat. A call to a
  durable object is also sent again to ask for its saved reply, and does not run then.
- A call is queued under the lock, so its own CANCEL can never overtake it.
- Packing and opening may run the user's code, so they happen on the caller's thread, with no lock.
"""

from __future__ import annotations

import copy
import itertools
from asyncio import AbstractEventLoop
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from dcesh_ray._errors import NodeLostError, PlacementError
from dcesh_ray._frames import call_site
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node import messages as m
from dcesh_ray.node.claims import ByNode, Claims, claims_of_context, with_claims
from dcesh_ray.node.finalizers import NoResult, collection, is_in_our_way
from dcesh_ray.node.membership import KEEPER, Membership, Roster, closed, is_driver
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.request import Envelopes, Question, RemoteRequest, Request
from dcesh_ray.node.routes import Route, Router, is_waiting_room, waiting_room_of
from dcesh_ray.node.steps import CallOut, Steps
from dcesh_ray.node.transport import Transport
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.scheduler import Caller, Cancelled, Task, UserThread, current_caller
from dcesh_ray.scheduler.chains import Chain, new_chain, thread_of
from dcesh_ray.scheduler.task import is_interrupting
from dcesh_ray.scheduler.waiting import current_deadline
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in, number_in
from dcesh_ray.serialize.exceptions import Failure
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Args, Kwargs, open_result, unpack_error
from dcesh_ray.serialize.pointers import address_of

#: How long a call that may be repeated waits for a lost locus whose machine is away.
_RETURN_SECONDS = 180.0

OnEnd = Callable[["Continuation"], None]


class Outcome(NamedTuple):
    """How a call ended, with its payload unopened."""

    failure: Failure | BaseException | None
    payload: Any


class Draft(NamedTuple):
    """A call that a driver has packed, for the keeper to make as a job of the network's."""

    name: str
    #: The locus or pool of a REMOTE, and None for an APPL.
    locus: str | None
    #: The message has no payload, as the keeper must stash a large one again.
    message: m.Remote | m.Appl
    target: Any
    retries: int
    payload: Any


class Continuation(CallOut):
    """One call of this node's, from its request to its result. Only this file changes it."""

    #: The class of its message, and the size of its arguments.
    kind: type = m.Remote
    size = 0
    is_over = False
    #: The task that it is cancelled with.
    parent: Task | None = None
    #: The user's thread that waits for it, and so runs its callbacks.
    thread: UserThread | None = None
    #: The loop of a coroutine that awaits it, which runs its async callbacks.
    loop: AbstractEventLoop | None = None
    #: The context that its callbacks and prints run in.
    context: Context | None = None
    #: These take a stream's items, and what a job of the network's prints, under the node's lock.
    on_item: Callable[[Any], None] | None = None
    on_output: Callable[[str, Any], None] | None = None
    route: Route | None = None
    #: The states that its caller's context has on any node, and the claims that it has added.
    states: tuple[int, ...] = ()
    claims: ByNode | None = None
    #: How often it has been sent to run again, after its node was lost.
    retried = 0
    #: Whether it leaves a block or releases a lock, and so is never cancelled.
    is_closing = False
    #: The functions that call off the timers which would end it.
    timers: tuple[Callable[[], None], ...] = ()
    #: The tensors among its arguments that need gradients.
    _inputs: Sequence[Any] = ()
    _thrown: BaseException | None = None
    _failure: Failure | BaseException | None = None
    _payload: Any = None

    def __init__(
        self, calls: OutgoingCalls, caller: Caller, on_end: OnEnd, chain: Chain, is_job: bool
    ) -> None:
        """With no `chain`, the call continues the caller's. Nobody waits for a job."""
        self._calls, self._on_end = calls, on_end
        self.caller = owner = caller.owner
        self.chain = chain or owner.chain
        self.k = k = next(calls.pointers)
        self.deadline = current_deadline()
        worker = caller.worker
        if not is_job and type(worker) is UserThread:
            self.thread = worker
        trail: m.Trail = ()
        if isinstance(caller, Task):
            self.parent = caller.owner
            trail = m.unwaited(self.parent.trail) if is_job else self.parent.trail
        if calls.is_driver or self.thread is not None:
            self.context, node_id = copy_context(), calls.node_id
            if trail:
                trail = tuple(link for link in trail if link[0] != node_id)
            trail += ((node_id, k, True),)
        self.trail = trail
        if chain and not (owner.chain and thread_of(chain) == thread_of(owner.chain)):
            self.flags = m.JOB
            return
        if chain:
            self.flags = m.BRANCH
        if self.parent is not None:
            self.states = self.parent.states
        if claims := claims_of_context():
            self.states = with_claims(self.states, claims)

    # Ending

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """End the call with this outcome. Return False if it had ended already."""
        calls = self._calls
        with calls.lock:
            if self.is_over:
                return False
            self.is_over, self._failure, self._payload = True, failure, payload
            # A large result is stashed on the callee's node, and can still be lost with that node.
            is_parcel, route = type(payload) is Parcel, self.route
            can_repeat = is_parcel and route and (route.retries or route.durable is not None)
            if not (can_repeat and payload.is_stashed):
                self.route = None
                if self.remark is None:
                    self.target = None
            if not is_parcel:
                self._inputs = ()
            elif payload.is_stashed:
                calls.unopened[payload] = self.node_id
            if calls.cells.pop(self.k, None) is not None:
                calls.load[self.node_id] -= 1
            for call_off in self.timers:
                call_off()
            if self.parent is not None:
                self.parent.children.discard(self)
                self.parent = None
        on_end = self._on_end
        del self._on_end, self.caller
        on_end(self)
        return True

    def cancel(self, error: BaseException | None = None) -> None:
        """End the call with `error`, and have its callee unwind."""
        is_interrupt = is_interrupting(self.parent)
        with self._calls.lock:  # Otherwise the caller's next call could overtake the CANCEL.
            if self.resume(error or Cancelled()) and self.node_id:
                self._calls.tell_cancelled(self, is_interrupt)

    def abandon(self) -> None:
        """Cancel the call. If it has a result that nobody will see, its callee hears that too."""
        if self.is_over and not self.has_failed:
            self._calls.tell_unseen(self)
        self.cancel()

    def call_back_on(self, loop: AbstractEventLoop) -> None:
        """Run its async callbacks on `loop`, as a coroutine there is about to await it."""
        self.loop = loop

    # Taking the result

    @property
    def is_cancelled(self) -> bool:
        return type(self._failure) is Cancelled

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    @property
    def is_ready(self) -> bool:
        """Say whether `result` is certain to run no code of the user's, and not to wait."""
        return type(self._payload) is not Parcel and self.remark is None

    @property
    def can_be_passed_on(self) -> bool:
        """Say whether its result is large, and could as well be opened on any other node."""
        is_stashed = type(self._payload) is Parcel and self._payload.is_stashed
        return is_stashed and not (self._failure or self._inputs or self.remark or self.route)

    def result(self) -> Any:
        """Return the call's value, or raise its exception. Call it once."""
        payload, self._payload = self._payload, None
        if self.remark is not None:
            for step in self._calls.steps.on_remark:
                step(self)
        if self._failure is not None:
            self._inputs = ()
            raise self._take_error(payload)
        self._thrown = None
        if type(payload) is not Parcel:
            return payload
        inputs, self._inputs = self._inputs, ()
        try:
            return self.open(payload, inputs)
        except NodeLostError:
            if self.route is None:
                raise
        return self._calls.wait_for(partial(self._calls.repeat, self, inputs))

    def open(self, payload: Any, inputs: Sequence[Any] = ()) -> Any:
        """Unpack its result, or one item of its stream."""
        is_code = self.kind is m.Ask
        what = "the code" if is_code else f"the result of `{self.name}`"
        return open_result(
            self._calls.endpoint, payload, what, self.node_id, inputs, is_code=is_code
        )

    def take_outcome(self) -> Outcome:
        """Return how the call ended, in place of `result`, for another node to open."""
        failure = CancelledError() if self.is_cancelled else self._failure
        outcome, self._failure, self._payload = Outcome(failure, self._payload), None, None
        return outcome

    def _take_error(self, payload: Any) -> BaseException:
        # Neither this object nor a frame may keep the error, as its traceback would make a cycle.
        failure, self._failure = self._failure, None
        thrown, self._thrown = self._thrown, None
        if isinstance(failure, Failure):
            if payload is None and thrown is not None:
                return thrown
            return unpack_error(self._calls.endpoint, failure, payload)
        assert failure is not None
        return failure


class OutgoingCalls:
    """Makes calls, and ends each when its RET comes or its node dies."""

    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        envelopes: Envelopes,
        post: Post,
        recorder: Recorder,
        updates: DriverUpdates,
        steps: Steps,
        transport: Transport,
        in_background: Callable[[Callable[[], object]], None],
    ) -> None:
        #: The calls that are under way, by `k`.
        self.cells: dict[int, Continuation] = {}
        self.pointers: Iterator[int] = itertools.count(1)
        #: How many of those are under way at each node.
        self.load: defaultdict[NodeId, int] = defaultdict(int)
        #: The large results that are still held here, each with the node that has stashed it.
        self.unopened: WeakKeyDictionary[Parcel, NodeId] = WeakKeyDictionary()
        self.endpoint, self.node_id, self.steps = endpoint, endpoint.node_id, steps
        self.is_driver = is_driver(endpoint.node_id)
        self.lock: Any = membership.lock
        self._membership, self._envelopes, self._post = membership, envelopes, post
        self._recorder, self._updates, self._transport = recorder, updates, transport
        self._in_background = in_background
        self.claims = Claims(membership, post)
        self._router = Router(membership, self.load)
        #: It is told, under the lock, of a pool for which calls have begun to wait.
        self.on_waiting: Callable[[str], None] = lambda _: None

    # Making a call

    def call(
        self,
        build: Callable[[Args, Kwargs], Request],
        args: Args,
        kwargs: Kwargs,
        on_start: OnEnd | None = None,
    ) -> Any:
        """Make the call that `build(args, kwargs)` describes, wait for it, and return its value.

        The request is built here, once the steps have seen what the user has changed.
        """

        def send(call: Continuation, is_urgent: bool) -> None:
            if on_start is not None:
                on_start(call)
            self._send_request(call, build(args, kwargs), is_urgent)

        return self.wait_for(send)

    def ask(self, node_id: NodeId, question: Question, *args: Any) -> Any:
        """Return what `question(node, *args)` gives on that node."""
        return self.wait_for(partial(self._send_question, node_id, question, args))

    def wait_for(self, send: Callable[[Continuation, bool], None]) -> Any:
        """Have `send` send a new continuation, and suspend the caller until it is over."""
        if self.lock._is_owned() or (collection.args[0] == "start" and is_in_our_way()):
            # A finalizer has interrupted the node's own work, and waiting here would deadlock.
            self._in_background(partial(self.wait_for, send))
            return NoResult()
        caller = current_caller()
        with caller:
            for step in self.steps.before_request:
                step()
            worker = caller.worker
            if worker is caller:
                worker.reader = self._transport.reader
            call = Continuation(self, caller, caller.wake, (), False)
            try:
                # A thread with nothing else to do sends the message itself, which saves waking one.
                send(call, worker.is_idle())
                # This is `wait_until` with no limit, as a `timeout` ends the call itself.
                while not call.is_over:
                    caller.pause()
            except BaseException:
                call.abandon()
                raise
        if call.claims:
            self.claims.add_to_context(call.claims)
        payload = call._payload
        if type(payload) is not Parcel or call.kind is m.Ask or payload.has_pointers:
            return call.result()
        del payload
        value = call.result()
        for after_result in self.steps.after_result:
            after_result(call, value)
        return value

    def begin_burst(self) -> None:
        """Let the steps see what the user has changed. Call it before building requests."""
        for step in self.steps.before_request:
            step()

    def start(
        self,
        request: Request,
        caller: Caller,
        on_end: OnEnd,
        chain: Chain = (),
        is_job: bool = True,
        follows: Continuation | None = None,
        on_item: Callable[[Any], None] | None = None,
    ) -> Continuation:
        """Send a call without waiting. `on_end` may run on any thread, under the node's lock.

        A call that `follows` another with none of the user's code between is part of one burst.
        """
        call = Continuation(self, caller, on_end, chain, is_job)
        call.on_item = on_item
        if follows is not None:
            call.site = follows.site
        self._send_request(call, request, on_item is not None, follows is None)
        return call

    def tell(
        self, node_id: NodeId, question: Question, *args: Any, on_end: OnEnd = lambda _: None
    ) -> Continuation:
        """Do as `ask` does without waiting. No timeout or cancellation of the caller's applies."""
        call = Continuation(self, current_caller(), on_end, (), True)
        call.deadline = call.parent = None
        self._send_question(node_id, question, args, call, False)
        return call

    def draft(self, request: Request) -> Draft:
        """Pack a call for the keeper to make. It may outlast its caller, so it has no gradients."""
        call = Continuation(self, current_caller(), lambda _: None, (), True)
        for step in self.steps.before_sending:
            step(call, request)
        header = call.k, call.trail, call.chain, (), m.NO_GRADIENTS | m.JOB
        message: m.Remote | m.Appl
        if type(request) is RemoteRequest:
            locus, retries = request.locus, request.retries
            message = self._envelopes.pack_remote(request, header, None)[1]
        else:
            locus, retries = None, 0
            message = self._envelopes.pack_appl(request, header, None)[1]  # type: ignore[arg-type]
        empty = message._replace(payload=())
        return Draft(request.name, locus, empty, request.target, retries, message.payload)

    def start_draft(
        self, driver: NodeId, draft: Draft, on_end: OnEnd, on_output: Callable[[str, Any], None]
    ) -> Continuation:
        """On the keeper: make the call that `driver` has packed."""
        call = Continuation(self, current_caller(), on_end, new_chain(), True)
        call.name, call.target = draft.name, draft.target
        call.on_output, call.parent = on_output, None
        call.trail = (driver, draft.message.k, False), (KEEPER, call.k, False)
        message = draft.message._replace(
            k=call.k, trail=call.trail, chain=call.chain, payload=draft.payload
        )
        if isinstance(message, m.Appl):
            self._send(call, address_of(draft.target).node_id, message)
        else:
            call.route = Route(str(draft.locus), message, draft.retries)
            self._send_by_route(call)
        return call

    def repeat(self, old: Continuation, inputs: Any, call: Continuation, _: bool) -> None:
        """Send `call` in place of `old`, whose large result was lost before it was opened."""
        assert old.route is not None
        call.name, call.target, call._inputs = old.name, old.target, inputs
        call.route = route = copy.copy(old.route)
        route.message = route.message._replace(k=call.k, trail=call.trail)
        route.tried = {old.node_id}
        if route.durable is None:
            route.retries -= 1
        else:  # It is known to have been applied, so only its reply is wanted.
            route.inquiries += 1
        self._send_by_route(call)

    def _send_request(
        self, call: Continuation, request: Request, is_urgent: bool, is_first: bool = True
    ) -> None:
        call.name, call.target = request[:2]
        if is_first:
            for step in self.steps.before_sending:
                step(call, request)
        inputs: list[Any] | None = None
        if (autograd := loaded_integrations().gradients) is not None:
            if autograd.are_on():
                call._inputs = inputs = []
            else:
                call.flags |= m.NO_GRADIENTS
        if isinstance(request, RemoteRequest):
            header = call.k, call.trail, call.chain, call.states, call.flags
            node_id, remote = self._envelopes.pack_remote(request, header, inputs)
            may_resend = request.retries or request.subject
            if node_id is None or (may_resend and request.locus in self._membership.roster.nodes):
                call.route = Route(request.locus, remote, request.retries, request.among)
                self._send_by_route(call, is_urgent and node_id is not None)
            else:
                self._send(call, node_id, remote, is_urgent)
            return
        trail, call._thrown = call.trail, request.thrown
        if call.thread is not None and call.parent is None and not self.is_driver:
            trail = self._envelopes.inherited_trail(request.target) + trail
        if request.is_closing:
            call.is_closing, call.parent = True, None
        header = call.k, trail, call.chain, call.states, call.flags
        node_id, appl = self._envelopes.pack_appl(request, header, inputs)
        self._send(call, node_id, appl, is_urgent)

    def _send_question(
        self, node_id: NodeId, question: Question, args: Args, call: Continuation, is_urgent: bool
    ) -> None:
        call.name = question.__name__
        self._send(call, node_id, self._envelopes.pack_ask(call.k, question, args), is_urgent)

    def _send_by_route(self, call: Continuation, is_urgent: bool = False) -> None:
        """Send the call, or send it again, to the best node that its locus or pool has now."""
        with self.lock:
            if (route := call.route) is None:
                return
            if self._router.must_wait(route):
                node_id, pooling = waiting_room_of(route.locus), m.MOVABLE
            else:
                node_id, pooling = self._router.choose(route)
            if call.k in self.cells:
                self.load[call.node_id] -= 1
            serial = next(self.pointers) if call.node_id else call.k
            if route.message.pooling != pooling or route.message.serial != serial:
                route.message = route.message._replace(pooling=pooling, serial=serial)
            if route.durable is not None:
                receipt = self._router.receipt(route, call.k, self.cells)
                route.message = route.message._replace(receipt=receipt)
            is_queued = self._queue(call, node_id, route.message)
        if is_queued:
            self._post.push(node_id, is_urgent)

    def _send(
        self, call: Continuation, node_id: NodeId, message: m.Call, is_urgent: bool = False
    ) -> None:
        if self._queue(call, node_id, message):
            self._post.push(node_id, is_urgent)

    def _queue(self, call: Continuation, node_id: NodeId, message: m.Call) -> bool:
        """Put the call in the outbox for that node. Return False if it has ended instead."""
        with self.lock:
            if self._membership.is_closed:
                raise closed()
            if call.is_over:
                return False
            is_first, has_waited = not call.node_id, call.node_id[-1:] == "#"
            call.node_id, call.kind = node_id, type(message)
            if type(message.payload) is Parcel:
                call.size = message.payload.size
            if call.site is None and is_first and (call.size or call.context is not None):
                call.site = call_site(3)
            self.cells[call.k] = call
            self.load[node_id] += 1
            # Its parent may have been cancelled, or its time be up. Either ends it at once.
            if call.parent is not None:
                call.parent.adopt(call)
            if call.deadline is not None and is_first and not call.is_over:
                call.deadline.watch(call, self._transport.later)
            if call.is_over:
                return False
            if call.route is not None and is_waiting_room(node_id):
                if self.load[node_id] == 1:
                    self.on_waiting(call.route.locus)
                return False
            if node_id in self._membership.roster.dead:
                self._lose(call, has_left=False)
                return False
            if call.kind is not m.Ask:
                self._updates.tell(node_id)
            self._recorder.call_sent(message, node_id, call.name, is_first or has_waited)
            self._post.queue(node_id, message)
        return True

    def tell_cancelled(self, call: Continuation, is_interrupt: bool) -> None:
        if is_waiting_room(call.node_id):
            return
        self._recorder.call_ended(call.kind, call.node_id, call.k, "cancelled")
        self._post.send(call.node_id, m.Cancel(call.k, is_interrupt))

    def tell_unseen(self, call: Continuation) -> None:
        """Say that nobody saw the call's result, so that a lock which it took is given back."""
        self._post.send(call.node_id, m.Cancel(call.k))

    # What callees say. The node's lock is held from here on.

    def receive_ret(self, sender: NodeId, ret: m.Ret) -> None:
        k, failure, remark, payload = ret
        if (call := self.cells.get(k)) is None:  # It has been cancelled.
            return
        if self._recorder.is_tracing:
            self._recorder.ret_received(call.kind, sender, k)
        route, call.remark = call.route, remark
        call.resume(failure, payload)
        if route is not None and route.durable is None and not self.load[sender]:
            self.rebalance(route.locus)

    def rebalance(self, pool: str) -> None:
        """Ask the pool's busy replicas for some of our calls back, as another has none."""
        for node_id in self._router.to_recall(pool):
            self._post.send(node_id, m.Recall(pool))

    def receive_keep(self, keep: m.Keep) -> None:
        if (call := self.cells.get(keep.k)) is not None:
            call.claims = self.claims.accept(call.caller, keep)

    def receive_item(self, item: m.Item) -> None:
        if (call := self.cells.get(item.k)) is not None and call.on_item is not None:
            call.on_item(item.payload)

    def send_elsewhere(self, node_id: NodeId, ks: tuple[int, ...]) -> None:
        """Give other replicas the calls that this one has bounced."""
        for k in ks:
            call = self.cells.get(k)
            if call is not None and call.route is not None:
                call.route.tried.add(node_id)
                self._send_by_route(call)

    def mind_pools(self, before: Roster) -> None:
        """Give work to the replicas that have joined their pools since the roster `before`."""
        roster = self._membership.roster
        for pool in roster.elastic:
            if not set(roster.pools[pool]) <= set(before.pools.get(pool, ())):
                self.rebalance(pool)
            if not self.load.get(room := waiting_room_of(pool)):
                continue
            for call in [call for call in self.cells.values() if call.node_id == room]:
                if call.route is not None and not self._router.must_wait(call.route):
                    self._send_by_route(call)
                elif roster.last_failure is not None and roster.last_failure[0] == pool:
                    call.resume(PlacementError(roster.last_failure[1]))

    def needs(self, node_id: NodeId) -> bool:
        """Say whether a call of ours is under way at that node, or has left its result there."""
        is_called = any(call.node_id == node_id for call in self.users_calls())
        return is_called or node_id in list(self.unopened.values())

    # When a callee is lost

    def mind_deaths(self, lost: set[NodeId]) -> None:
        """Settle the calls to the newly `lost`, and those that wait for a locus to return."""
        dead = self._membership.roster.dead
        withdrawn = {k for node_id in lost for k in self._post.withdraw_calls(node_id)}
        for call in [call for call in self.cells.values() if call.node_id in dead]:
            if not (call.is_over or is_waiting_room(call.node_id)):
                self._lose(call, has_left=call.node_id in lost and call.k not in withdrawn)
        for node_id in lost:
            if not self.load.get(node_id):
                self.load.pop(node_id, None)

    def _lose(self, call: Continuation, has_left: bool) -> None:
        """Finish, send again or fail a call whose node is dead, going by that node's journal."""
        route, roster = call.route, self._membership.roster
        progress = roster.last_progress if has_left else None
        key = number_in(self.node_id), call.k
        if has_left:
            self._recorder.call_ended(call.kind, call.node_id, call.k, "lost")
        if progress is not None and key in progress.results:
            call.resume(None, progress.payload_of(key))
            return
        if route is not None:
            may_have_run = has_left and (
                progress is None or progress.has_started(self.node_id, route.message.serial)
            )
            # If another call was the only one under way, this one had ended, and is not to blame.
            is_suspect = may_have_run and (progress is None or progress.running in (None, key))
            if route.prepare_to_resend(may_have_run, is_suspect):
                if may_have_run:
                    self._note_retry(call)
                if self._router.has_living(route) or route.locus in roster.elastic:
                    self._send_by_route(call)
                    return
                if (route.is_repeatable or route.inquiries) and self._router.may_return(route):
                    give_up = partial(self._stop_waiting, call.k, call.node_id)
                    call.timers += (self._transport.later(_RETURN_SECONDS, give_up),)
                    return
        why = roster.dead[call.node_id]
        if progress is not None and progress.function and call.kind is not m.Ask:
            which = "this call" if progress.running == key else "a call"
            why += f". It was running {which} of `{progress.function}`"
        call.resume(NodeLostError(locus_in(call.node_id), why + _advice(call, roster)))

    def _note_retry(self, call: Continuation) -> None:
        """Count a retry, and enter it in the log if the call is a job of the network's."""
        if call.route is None or call.route.inquiries:
            return
        call.retried += 1
        if call.on_output is not None:
            lost = NodeLostError(locus_in(call.node_id), self._membership.roster.dead[call.node_id])
            call.on_output("stderr", f"dcesh: {lost}. Retry {call.retried} of `{call.name}`\n")

    def _stop_waiting(self, k: int, node_id: NodeId) -> None:
        with self.lock:
            if (call := self.cells.get(k)) is not None and call.node_id == node_id:
                call.resume(NodeLostError(locus_in(node_id), self._membership.roster.dead[node_id]))

    def fail_calls_to(self, node_id: NodeId, error: Callable[[], BaseException]) -> None:
        """Fail the calls to a node that cannot be reached. It may be alive, so none is repeated."""
        self._post.withdraw_calls(node_id)
        for call in [call for call in self.cells.values() if call.node_id == node_id]:
            if call.resume(error()):
                self._recorder.call_ended(call.kind, node_id, call.k, "lost")

    def users_calls(self) -> list[Continuation]:
        """Return the calls that are under way, leaving out housekeeping."""
        return [call for call in self.cells.values() if call.kind is not m.Ask]


def _advice(call: Continuation, roster: Roster) -> str:
    """Return what the error of a lost call should add: how to survive the loss next time."""
    locus = locus_in(call.node_id)
    if call.route is not None and call.route.durable is not None:
        return ". No node is there to tell whether the call was saved before that"
    if call.kind is not m.Appl or roster.nodes.get(locus, call.node_id) in roster.dead:
        return ""
    return (
        f". `{locus}` is back, but a plain pointer ends with its node, and `retries` covers only "
        "the call that made it. For an object that outlives its node, pin its class with "
        "`rebuild=True`, or make it with dc.durable(...)"
    )
