"""The calls that this node makes. Their table is the paper's continuation heap.

A `Continuation` is one attempt of a call, on one node:

    new --send--> under way --RET, cancel, timeout or its node's death--> over --result--> taken

A call that may need further attempts, as one to a pool does, is left to `supervisor/`.

Invariants:

- A continuation is in `cells` exactly while it is under way.
- It ends once. `resume` decides that under the node's lock, and a RET that comes later is dropped.
- A call is queued under the lock, so its own CANCEL can never overtake it.
- Packing and opening may run the user's code, so they happen on the caller's thread, with no lock.
"""

from __future__ import annotations

import itertools
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from dcesh_ray._errors import OUTLIVE_A_NODE, NodeLostError
from dcesh_ray._frames import call_site
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node import messages as m
from dcesh_ray.node.claims import ByNode, Claims, claims_of_context, with_claims
from dcesh_ray.node.finalizers import NoResult, collection, is_in_our_way
from dcesh_ray.node.membership import KEEPER, Membership, Roster, closed, is_driver
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.request import AskRequest, Envelopes, Question, RemoteRequest, Request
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
    """One attempt of a call of this node's, from its message to its result."""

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
    #: The states that its caller's context has on any node, and the claims that it has added.
    states: tuple[int, ...] = ()
    claims: ByNode | None = None
    #: Whether it leaves a block or releases a lock, and so is never cancelled.
    is_closing = False
    #: The functions that call off the timers which would end it.
    timers: tuple[Callable[[], None], ...] = ()
    #: The tensors among its arguments that need gradients.
    inputs: Sequence[Any] = ()
    #: The exception that it carries into an `__exit__` or a generator, and may get back.
    thrown: BaseException | None = None
    _failure: Failure | BaseException | None = None
    _payload: Any = None

    def __init__(
        self,
        calls: OutgoingCalls,
        caller: Caller,
        on_end: OnEnd,
        chain: Chain = (),
        is_job: bool = False,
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

    @property
    def locus(self) -> str:
        return locus_in(self.node_id)

    # Sending

    def send(self, node_id: NodeId | None, message: m.Call, is_urgent: bool = False) -> None:
        """Send the call's message. With `is_urgent`, this thread has time to carry it."""
        assert node_id is not None
        if self.queue(node_id, message):
            self._calls.post.push(node_id, is_urgent)

    def queue(self, node_id: NodeId, message: m.Call) -> bool:
        """Enter the call in the table, and its message in the outbox for that node, if it has one.

        Return whether there is anything to push.
        """
        calls = self._calls
        with calls.lock:
            if calls.membership.is_closed:
                raise closed()
            if self.is_over:
                return False
            is_first, self.node_id = not self.node_id, node_id
            if self.k not in calls.cells:
                calls.cells[self.k], self.kind = self, type(message)
                if type(message.payload) is Parcel:
                    self.size = message.payload.size
                if self.site is None and (self.size or self.context is not None):
                    self.site = call_site(3)
                # Its parent may have been cancelled, or its time be up. Either ends it at once.
                if self.parent is not None:
                    self.parent.adopt(self)
                if self.deadline is not None and not self.is_over:
                    self.deadline.watch(self, calls.transport.later)
            if self.is_over or not node_id:
                return False
            if node_id in calls.membership.roster.dead:
                self.lose(has_left=False)
                return False
            if self.kind is not m.Ask:
                calls.updates.tell(node_id)
            calls.recorder.call_sent(message, node_id, self.name, is_first)
            calls.post.queue(node_id, message)
        return True

    # Ending

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """End the call with this outcome. Return False if it had ended already."""
        calls = self._calls
        with calls.lock:
            if self.is_over:
                return False
            self.is_over, self._failure, self._payload = True, failure, payload
            if self.remark is None:
                self.target = None
            if type(payload) is not Parcel:
                self.inputs = ()
            elif payload.is_stashed:
                calls.unopened[payload] = self.node_id
            calls.cells.pop(self.k, None)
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
                self._calls.recorder.call_ended(self.kind, self.node_id, self.k, "cancelled")
                self._calls.post.cancel(self.node_id, m.Cancel(self.k, is_interrupt))

    def lose(self, has_left: bool) -> None:
        """End the call, as its node is dead. Unless it `has_left`, that node never got it."""
        roster = self._calls.membership.roster
        why, progress = roster.dead[self.node_id], roster.last_progress if has_left else None
        if progress is not None and progress.function and self.kind is not m.Ask:
            is_own = progress.running == (number_in(self._calls.node_id), self.k)
            why += f". It was running {'this' if is_own else 'a'} call of `{progress.function}`"
        self.resume(NodeLostError(self.locus, why + self.advice(roster)))

    def advice(self, roster: Roster) -> str:
        """Return what the error of a lost call should add: how to survive the loss next time."""
        if self.kind is not m.Appl or roster.nodes.get(self.locus, self.node_id) in roster.dead:
            return ""
        return f". `{self.locus}` is back, but {OUTLIVE_A_NODE}"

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
        return is_stashed and not (self._failure or self.inputs or self.remark)

    def result(self) -> Any:
        """Return the call's value, or raise its exception. Call it once."""
        payload, self._payload = self._payload, None
        if self.remark is not None:
            for step in self._calls.steps.on_remark:
                step(self)
        if self._failure is not None:
            self.inputs = ()
            raise self._take_error(payload)
        self.thrown = None
        if type(payload) is not Parcel:
            return payload
        inputs, self.inputs = self.inputs, ()
        return self.open(payload, inputs)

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
        thrown, self.thrown = self.thrown, None
        if isinstance(failure, Failure):
            if payload is None and thrown is not None:
                return thrown
            return unpack_error(self._calls.endpoint, failure, payload)
        assert failure is not None
        return failure


class Supervisor(Protocol):
    """Takes the calls that may need more than one attempt. `supervisor/` gives it."""

    def supervise(self, request: RemoteRequest, *common: Any) -> Continuation:
        """Return the continuation for such a call. `common` has its last four arguments."""

    def receive_bounce(self, sender: NodeId, bounce: m.Bounce) -> None: ...


class OutgoingCalls:
    """Makes calls, and ends each when its RET comes or its node dies."""

    supervisor: Supervisor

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
        #: The large results that are still held here, each with the node that has stashed it.
        self.unopened: WeakKeyDictionary[Parcel, NodeId] = WeakKeyDictionary()
        self.endpoint, self.node_id, self.steps = endpoint, endpoint.node_id, steps
        self.is_driver = is_driver(endpoint.node_id)
        self.lock: Any = membership.lock
        self.membership, self._envelopes, self.post = membership, envelopes, post
        self.recorder, self.updates, self.transport = recorder, updates, transport
        self._in_background = in_background
        self.claims = Claims(membership, post)

    # Making a call

    def call(
        self,
        build: Callable[[Args, Kwargs], Request | AskRequest],
        args: Args,
        kwargs: Kwargs,
        on_start: OnEnd | None = None,
    ) -> Any:
        """Pack the call that `build(args, kwargs)` describes, send it, wait, and open its result.

        The request is built here, once the steps have seen what the user has changed.
        """
        if self.lock._is_owned() or (collection.args[0] == "start" and is_in_our_way()):
            # A finalizer has interrupted the node's own work, and waiting here would deadlock.
            self._in_background(partial(self.call, build, args, kwargs, on_start))
            return NoResult()
        caller = current_caller()
        with caller:
            for step in self.steps.before_request:
                step()
            worker = caller.worker
            if worker is caller:
                worker.reader = self.transport.reader
            request = build(args, kwargs)
            call = self._continuation_for(request, caller, caller.wake)
            try:
                if on_start is not None:
                    on_start(call)
                node_id, message = self._pack(call, request)
                del request
                # A thread with nothing else to do sends the message itself, which saves waking one.
                call.send(node_id, message, worker.is_idle())
                del message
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

    def _continuation_for(self, request: Request | AskRequest, *common: Any) -> Continuation:
        if type(request) is RemoteRequest and (
            request.locus not in self.membership.roster.nodes or request.retries or request.subject
        ):
            return self.supervisor.supervise(request, *common)
        return Continuation(self, *common)

    def _pack(
        self, call: Continuation, request: Request | AskRequest, is_first: bool = True
    ) -> tuple[NodeId | None, m.Call]:
        """Return the call's node, or None for a pool, and its message."""
        call.name, call.target = request[:2]
        if isinstance(request, AskRequest):
            return request.node_id, self._envelopes.pack_ask(call.k, request)
        if is_first:
            for step in self.steps.before_sending:
                step(call, request)
        inputs: list[Any] | None = None
        if (autograd := loaded_integrations().gradients) is not None:
            if autograd.are_on() and not call.flags & m.NO_GRADIENTS:
                call.inputs = inputs = []
            else:
                call.flags |= m.NO_GRADIENTS
        if isinstance(request, RemoteRequest):
            header = call.k, call.trail, call.chain, call.states, call.flags
            return self._envelopes.pack_remote(request, header, inputs)
        trail, call.thrown = call.trail, request.thrown
        if call.thread is not None and call.parent is None and not self.is_driver:
            trail = self._envelopes.inherited_trail(request.target) + trail
        if request.is_closing:
            call.is_closing, call.parent = True, None
        header = call.k, trail, call.chain, call.states, call.flags
        return self._envelopes.pack_appl(request, header, inputs)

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
        call = self._continuation_for(request, caller, on_end, chain, is_job)
        call.on_item = on_item
        if follows is not None:
            call.site = follows.site
        call.send(*self._pack(call, request, follows is None), on_item is not None)
        return call

    def ask(self, node_id: NodeId, question: Question, *args: Any) -> Any:
        """Return what `question(node, *args)` gives on that node."""
        request = AskRequest(question.__name__, None, args, node_id, question)
        return self.call(lambda *_: request, args, {})

    def tell(
        self, node_id: NodeId, question: Question, *args: Any, on_end: OnEnd = lambda _: None
    ) -> Continuation:
        """Do as `ask` does without waiting. No timeout or cancellation of the caller's applies."""
        call = Continuation(self, current_caller(), on_end, (), True)
        call.deadline = call.parent = None
        call.send(*self._pack(call, AskRequest(question.__name__, None, args, node_id, question)))
        return call

    def draft(self, request: Request) -> Draft:
        """Pack a call for the keeper to make. It may outlast its caller, so it has no gradients."""
        call = Continuation(self, current_caller(), lambda _: None, new_chain(), True)
        call.flags |= m.NO_GRADIENTS
        message: Any = self._pack(call, request)[1]
        empty = message._replace(payload=())
        if isinstance(request, RemoteRequest):
            locus, retries = request.locus, request.retries
            return Draft(request.name, locus, empty, request.target, retries, message.payload)
        return Draft(request.name, None, empty, request.target, 0, message.payload)

    def start_draft(
        self, driver: NodeId, draft: Draft, on_end: OnEnd, on_output: Callable[[str, Any], None]
    ) -> Continuation:
        """On the keeper: make the call that `driver` has packed."""
        common = current_caller(), on_end, new_chain(), True
        if isinstance(draft.message, m.Appl):
            call, node_id = Continuation(self, *common), address_of(draft.target).node_id
        else:
            request = RemoteRequest(draft.name, draft.target, (), {}, str(draft.locus), 0)
            request = request._replace(retries=draft.retries, subject=draft.message.subject)
            call, node_id = self.supervisor.supervise(request, *common), None
        call.name, call.target = draft.name, draft.target
        call.on_output, call.parent = on_output, None
        call.trail = (driver, draft.message.k, False), (KEEPER, call.k, False)
        header: Any = {"k": call.k, "trail": call.trail, "chain": call.chain}
        call.send(node_id, draft.message._replace(**header, payload=draft.payload))
        return call

    def tell_unseen(self, call: Continuation) -> None:
        """Say that nobody saw the call's result, so that a lock which it took is given back."""
        self.post.send(call.node_id, m.Cancel(call.k))

    # What callees say. The node's lock is held from here on.

    def receive_ret(self, sender: NodeId, ret: m.Ret) -> None:
        k, failure, remark, payload = ret
        if (call := self.cells.get(k)) is None:  # It has been cancelled.
            return
        if self.recorder.is_tracing:
            self.recorder.ret_received(call.kind, sender, k)
        call.remark = remark
        call.resume(failure, payload)

    def receive_keep(self, keep: m.Keep) -> None:
        if (call := self.cells.get(keep.k)) is not None:
            call.claims = self.claims.accept(call.caller, keep)

    def receive_item(self, item: m.Item) -> None:
        if (call := self.cells.get(item.k)) is not None and call.on_item is not None:
            call.on_item(item.payload)

    # When a callee is lost

    def settle_deaths(self, lost: set[NodeId]) -> None:
        """Settle the calls to the newly `lost`, and those that wait for a locus to return."""
        roster = self.membership.roster
        withdrawn = {k for node_id in lost for k in self.post.withdraw_calls(node_id)}
        progress, own = roster.last_progress, number_in(self.node_id)
        for call in [c for c in self.cells.values() if c.node_id and c.node_id in roster.dead]:
            if call.is_over:
                continue
            if has_left := call.node_id in lost and call.k not in withdrawn:
                self.recorder.call_ended(call.kind, call.node_id, call.k, "lost")
            if has_left and progress is not None and (own, call.k) in progress.results:
                call.resume(None, progress.payload_of((own, call.k)))
            else:
                call.lose(has_left)

    def fail_calls_to(self, node_id: NodeId, error: Callable[[], BaseException]) -> None:
        """Fail the calls to a node that cannot be reached. It may be alive, so none is repeated."""
        self.post.withdraw_calls(node_id)
        for call in [call for call in self.cells.values() if call.node_id == node_id]:
            if call.resume(error()):
                self.recorder.call_ended(call.kind, node_id, call.k, "lost")

    def users_calls(self) -> list[Continuation]:
        """Return the calls that are under way, leaving out housekeeping."""
        return [call for call in self.cells.values() if call.kind is not m.Ask]
