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
import sys
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import Context, copy_context
from functools import partial
from types import FrameType
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from dcesh_ray._errors import OUTLIVE_A_NODE, NodeLostError
from dcesh_ray._frames import Site, call_site, site_from
from dcesh_ray.node import messages as m
from dcesh_ray.node.claims import ByNode, Claims, claims_of_context, with_claims
from dcesh_ray.node.code import Lender, OwnCode
from dcesh_ray.node.finalizers import NoResult, collection, is_in_our_way
from dcesh_ray.node.loans import Loans
from dcesh_ray.node.membership import Membership, Roster, closed, is_driver
from dcesh_ray.node.origin import Origin, unwaited, with_driver, with_thread
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.request import ApplRequest, AskRequest, Question, RemoteRequest, Request
from dcesh_ray.node.steps import CallOut, Steps
from dcesh_ray.node.transport import Transport
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.scheduler import Caller, Cancelled, Task, UserThread, Worker, current_caller
from dcesh_ray.scheduler.chains import Chain, thread_of
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.scheduler.task import is_interrupting
from dcesh_ray.scheduler.waiting import current_deadline
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in, number_in
from dcesh_ray.serialize.exceptions import Failure
from dcesh_ray.serialize.kinds import ATOMS
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Args, Kwargs, open_result, pack_arguments, unpack_error
from dcesh_ray.serialize.pointers import Code, CodeName, Proxy, address_of, origin_of

OnEnd = Callable[["Continuation"], None]
# A named tuple's own constructor is written in Python, and this is several times faster.
_new: Callable[..., Any] = tuple.__new__


class Outcome(NamedTuple):
    """How a call ended, with its payload unopened."""

    failure: Failure | BaseException | None
    payload: Any


class Continuation(CallOut):
    """One attempt of a call of this node's, from its message to its result."""

    #: The class of its message, and the size of its arguments.
    kind: type = m.Remote
    size = 0
    #: Whether `stats` counts it: it is one of the paper's messages, and first goes to another node.
    is_counted = True
    is_over = False
    #: How often a supervisor has run its call again, and its number among that supervisor's calls.
    retried = number = 0
    #: Once it is over: whether its payload is its result, with nothing to open, raise or take in.
    is_plain = True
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
    #: While its caller waits for it: a frame of that caller's.
    frame: FrameType | None = None
    origin: Origin = ()
    #: The states that its caller's context has on any node, and the claims that it has added.
    states: tuple[int, ...] = ()
    claims: ByNode | None = None
    #: Whether it leaves a block or releases a lock, and so is never cancelled.
    is_closing = False
    #: The functions that call off the timers which would end it.
    timers: tuple[Callable[[], None], ...] = ()
    #: The arguments that its result may be joined to.
    inputs: Sequence[Any] = ()
    #: The exception that it carries into an `__exit__` or a generator, and may get back.
    thrown: BaseException | None = None
    #: What it has lent, until its result is opened, and what its callee has to say about that.
    loan: Any = None
    remark: Any = None
    #: What the calls of one burst share of their loans, and whether nobody waits in `call`.
    burst: Any = None
    is_started = False
    #: Whether some of its changes have come back already, so that it must not run again.
    has_changed_data = False
    #: The `k` of a call that it is a part of, while a retry of that may throw its outcome away.
    provisional_for: int | None = None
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
        self._calls, self._on_end, self.caller = calls, on_end, caller
        self.k = next(calls.pointers)
        self.deadline = current_deadline()
        if isinstance(caller, Task):
            self._inherit(caller.owner, caller.worker, is_job)
        else:
            self.chain, self.thread = caller.chain, None if is_job else caller
        if calls.is_driver:
            own, self.context = (calls.node_id, self.k, True), copy_context()
            self.origin = with_driver(self.origin, own) if self.origin else (own, own)
        elif self.thread is not None:
            own, self.context = (calls.node_id, self.k, True), copy_context()
            self.origin = with_thread(self.origin, own)
        if claims := claims_of_context():
            self.states = with_claims(self.states, claims)
        if chain:
            self._branch_off(chain)

    def _inherit(self, parent: Task, worker: Worker, is_job: bool) -> None:
        self.caller = self.parent = parent
        self.chain, self.states = parent.chain, parent.states
        self.origin = unwaited(parent.origin) if is_job else parent.origin
        if type(worker) is UserThread and not is_job:
            self.thread = worker

    def _branch_off(self, chain: Chain) -> None:
        if self.chain and thread_of(chain) == thread_of(self.chain):
            self.chain, self.flags = chain, m.BRANCH
        else:
            self.chain, self.flags, self.states = chain, m.JOB, ()

    def find_site(self) -> Site | None:
        """Return the user's line that made the call. Any thread may ask while it is under way."""
        frame = self.frame
        return self.site if frame is None else site_from(frame)

    @property
    def locus(self) -> str:
        return locus_in(self.node_id)

    # Sending

    def send(self, node_id: Any, message: m.Call, is_urgent: bool = False) -> None:
        """Send the call's message. With `is_urgent`, this thread has time to carry it."""
        calls = self._calls
        with calls.lock:
            if calls.membership.is_closed:
                raise closed()
            self.node_id = node_id
            calls.cells[self.k] = self
            if (self.parent is not None or self.deadline is not None) and not self.watch():
                return
            if node_id in calls.membership.roster.dead:
                self.lose(has_left=False)
                return
            if calls.updates.told.get(node_id) != calls.updates.count and self.kind is not m.Ask:
                calls.updates.tell(node_id)
            if self.is_counted:
                calls.recorder.messages += 1
            if calls.recorder.is_tracing:
                calls.recorder.call_sent(message, node_id, self.name)
            calls.post.queue(node_id, message)
        calls.post.push(node_id, is_urgent)

    def watch(self) -> bool:
        """Have the call end with its parent, or when its time is up. Return False if it has."""
        if self.parent is not None:
            self.parent.adopt(self)
        if self.deadline is not None and not self.is_over:
            self.deadline.watch(self, self._calls.transport.later)
            self.deadline = None
        return not self.is_over

    # Ending

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """End the call with this outcome. Return False if it had ended already."""
        with self._calls.lock:
            if self.is_over:
                return False
            self._calls.cells.pop(self.k, None)
            self.end(failure, payload)
        return True

    def end(self, failure: Failure | BaseException | None, payload: Any) -> None:
        """Do as `resume` does, for a call that has just left the table. The caller has the lock."""
        if failure is not None or type(payload) is Parcel:
            self._failure, self.is_plain = failure, False
            if type(payload) is Parcel and payload.is_stashed:
                self._calls.unopened[payload] = self.node_id
        self._payload = payload
        self.is_over = True  # A waiter reads this without the lock, so it comes after the outcome.
        if self.remark is None:
            self.target = None
            if self.loan is not None:
                self._end_loan()
        for call_off in self.timers:
            call_off()
        if self.parent is not None:
            self.parent.children.discard(self)
            self.parent = None
        on_end, self.frame = self._on_end, None
        del self._on_end, self.caller
        on_end(self)

    def _end_loan(self) -> None:
        """Let go of the arguments, but not under the lock. A caller that waits does it itself."""
        if self.is_started:
            self._calls.discard(vars(self).pop("loan"))
        else:
            self.is_plain = False

    def cancel(self, error: BaseException | None = None) -> None:
        """End the call with `error`, and have its callee unwind."""
        is_interrupt = is_interrupting(self.parent)
        with self._calls.lock:  # Otherwise the caller's next call could overtake the CANCEL.
            if self.resume(error or Cancelled()) and self.node_id:
                self._calls.recorder.call_ended(self.kind, self.node_id, self.k, "cancelled")
                # A call that has not left is dropped, unless it releases a lock or leaves a block.
                post = self._calls.post
                send = post.send if self.is_closing else post.cancel
                send(self.node_id, m.Cancel(self.k, is_interrupt))

    def lose(self, has_left: bool) -> None:
        """End the call, as its node is dead. Unless it `has_left`, that node never got it."""
        roster = self._calls.membership.roster
        why = roster.dead[self.node_id]
        progress = roster.progress.get(self.node_id) if has_left else None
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
        """Cancel the call. If it has a result that nobody will see, its callee is told that too."""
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
    def failure_text(self) -> str:
        return self._failure.text if isinstance(self._failure, Failure) else ""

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
        inputs, self.inputs = self.inputs, ()
        if self.remark or self.loan or (type(payload) is Parcel and self._calls.loans.keeping):
            self._calls.loans.settle(self, payload)
        if self._failure is not None:
            del inputs
            raise self._take_error(payload)
        self.thrown = None
        return self.open(payload, inputs) if type(payload) is Parcel else payload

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
        if type(failure) is Cancelled and this_thread.task is not None:
            # The call may have ended with its caller, which must get Ctrl-C if that was the cause.
            this_thread.task.checkpoint()
        return failure


class Supervising(Protocol):
    """Takes the calls that may need more than one attempt. `supervisor/` gives it."""

    def supervise(self, request: RemoteRequest, *common: Any) -> Continuation:
        """Return the continuation for such a call. `common` has its last four arguments."""

    def next_number(self) -> int:
        """Return a `Continuation.number` ahead of its call."""

    def skip_numbers(self, last: int) -> None:
        """Use no number up to this one, as an earlier node with this id may have."""

    def receive_bounce(self, sender: NodeId, bounce: m.Bounce) -> None: ...


class OutgoingCalls:
    """Makes calls, and ends each when its RET comes or its node dies."""

    supervisor: Supervising
    loans: Loans

    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        own_code: OwnCode,
        lender: Lender,
        locate: Callable[[str, Origin], NodeId | None],
        post: Post,
        recorder: Recorder,
        updates: DriverUpdates,
        steps: Steps,
        transport: Transport,
        in_background: Callable[[Callable[[], object]], None],
        discard: Callable[[Any], None],
    ) -> None:
        #: The calls that are under way, by `k`.
        self.cells: dict[int, Continuation] = {}
        self.pointers: Iterator[int] = itertools.count(1)
        #: The large results that are still held here, each with the node that has stashed it.
        self.unopened: WeakKeyDictionary[Parcel, NodeId] = WeakKeyDictionary()
        self.endpoint, self.node_id, self.steps = endpoint, endpoint.node_id, steps
        self.is_driver = is_driver(endpoint.node_id)
        self.lock: Any = membership.lock
        self.membership, self.post = membership, post
        self._own_code, self._lender, self._locate = own_code.records, lender, locate
        self.recorder, self.updates, self.transport = recorder, updates, transport
        self._in_background, self.discard = in_background, discard
        self.claims = Claims(membership, post)
        #: Each takes a call and its request, and returns its node, or None for a pool, and message.
        self.packers: dict[type, Callable[[Continuation, Any], tuple[NodeId | None, Any]]] = {
            RemoteRequest: self._pack_remote,
            ApplRequest: self._pack_appl,
            AskRequest: self._pack_ask,
        }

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
        caller = this_thread.task or this_thread.user_thread or current_caller()
        with caller:
            for step in self.steps.before_request:
                step()
            request = build(args, kwargs)
            call = self._continuation_for(request, caller, caller.wake)
            try:
                if on_start is not None:
                    on_start(call)
                for before_sending in self.steps.before_sending:
                    before_sending(call, request)
                node_id, message = self.packers[type(request)](call, request)
                call.frame = sys._getframe(1)
                if self.transport.reader is not None and type(caller) is UserThread:
                    caller.reader = self.transport.reader
                # A thread with nothing else to do sends the message itself, and wakes no other.
                call.send(node_id, message, caller.worker.is_idle())
                del request, message
                # This is `wait_until` with no limit, as a `timeout` ends the call itself.
                while not call.is_over:
                    caller.pause()
            except BaseException:
                call.abandon()
                raise
        return call._payload if call.is_plain else self._open(call)

    def _open(self, call: Continuation) -> Any:
        """Return the result of a call that was waited for, if it is more than a plain value."""
        if call.claims:
            self.claims.add_to_context(call.claims)
        parcel = call._payload
        value = call.result()
        is_copy = type(parcel) is Parcel and not parcel.has_pointers
        for after_result in self.steps.after_result if is_copy and call.kind is not m.Ask else ():
            after_result(call, value, parcel)
        return value

    def _continuation_for(self, request: Request | AskRequest, *common: Any) -> Continuation:
        if type(request) is RemoteRequest and (
            request.locus not in self.membership.roster.nodes
            or request.retries
            or request.subject
            or request.among
        ):
            return self.supervisor.supervise(request, *common)
        return Continuation(self, *common)

    # Packing. It may run the user's code, so no lock is held.

    def _pack_ask(self, call: Continuation, request: AskRequest) -> tuple[NodeId, m.Ask]:
        call.name, _, args, node_id, question = request
        call.kind, call.is_counted = m.Ask, False
        payload = pack_arguments(self.endpoint, None, call.name, args, {})
        return node_id, m.Ask(call.k, question, payload)

    def _pack_remote(
        self, call: Continuation, request: RemoteRequest
    ) -> tuple[NodeId | None, m.Remote]:
        name, code, args, kwargs, locus, fragment, _, _, kind, _, subject, _, wants = request
        call.name, call.target = name, code
        if kind is not m.Remote:
            call.kind, call.is_counted = kind, False
        node_id = self.membership.roster.nodes.get(locus)
        if node_id is None and locus not in self.membership.roster.pools:
            node_id = self._locate(locus, call.origin)
        if isinstance(code, Code) and code.number in self._own_code and node_id in code.offered:
            home, number = self.node_id, code.number
        else:
            home, number = self._offer_code(code, locus, node_id)
        ticket = None  # Code that names no variable and gets only numbers can reach nothing lent.
        if wants or kwargs or subject or not ATOMS.issuperset(map(type, args)):
            ticket, args = self.loans.lend(call, request, node_id)
        return node_id, _new(
            kind,
            (
                call.k,
                call.origin,
                call.chain,
                call.states,
                call.flags,
                call.modes,
                home,
                number,
                fragment,
                call.k,
                subject,
                ticket,
                args,
            ),
        )

    def _pack_appl(self, call: Continuation, request: ApplRequest) -> tuple[NodeId, m.Appl]:
        call.name, pointer, args, kwargs, method, _, call.thrown, is_closing = request
        call.target, call.kind, origin = pointer, m.Appl, call.origin
        _, node_id, ptr, _ = address_of(pointer)
        if call.parent is None and call.thread is not None and not self.is_driver:
            # The thread belongs to no call, so it works for the call that brought it the pointer.
            origin = with_thread(origin_of(pointer), origin[-1])
        if is_closing:
            call.is_closing, call.parent = True, None
        if method is not None and type(method) is not str:
            method = str.__str__(method)  # `marshal` would take a NumPy string for bytes.
        ticket, loans = None, self.loans
        if kwargs or loans.frames or loans.keeping or not ATOMS.issuperset(map(type, args)):
            ticket, args = loans.lend(call, request, node_id)
        return node_id, _new(
            m.Appl,
            (
                call.k,
                origin,
                call.chain,
                call.states,
                call.flags,
                call.modes,
                ptr,
                method,
                ticket,
                args,
            ),
        )

    def pack_arguments(
        self, call: Continuation, request: Request, to: NodeId | None, lent: Any = None
    ) -> Any:
        """Pack a call's arguments. `lent` has what `pack_arguments` takes for a loan."""
        inputs: list[Any] | None = None
        if call.flags & m.JOINED:
            call.inputs = inputs = []
        what = call.name, request.args, request.kwargs, getattr(request, "parameters", ())
        payload = pack_arguments(self.endpoint, to, *what, request.by_reference, inputs, lent)
        if type(payload) is Parcel:
            call.size = payload.size
            for step in self.steps.after_packing:
                step(call, payload)
        return payload

    def _offer_code(self, code: Any, locus: str, node_id: NodeId | None) -> tuple[NodeId, int]:
        """Name the code of a REMOTE, and send it ahead if it is this node's and is new there."""
        name = self.name_code(code)
        if isinstance(code, Code) and (node_id or locus) not in code.offered:
            self._lender.send_ahead(code, locus, node_id)
        return name

    def name_code(self, code: Code | Proxy | CodeName) -> tuple[NodeId, int]:
        """Return the home of `code`, and its number there."""
        if isinstance(code, CodeName):
            return code.home, code.number
        if not isinstance(code, Proxy):
            return self.node_id, self.endpoint.number_of(code)
        holder, home, _, info = address_of(code)
        if holder is not self.endpoint:
            raise closed()
        return home, info.number

    # Calls that nobody waits for here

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
        call.on_item, call.is_started = on_item, True
        if follows is None:
            for step in self.steps.before_sending:
                step(call, request)
        else:
            call.site, call.burst, call.modes = follows.site, follows.burst, follows.modes
            call.flags |= follows.flags & (m.JOINED | m.DETACHED)
        node_id, message = self.packers[type(request)](call, request)
        if call.site is None and (call.context is not None or call.size):
            call.site = call_site(4)
        call.send(node_id, message, on_item is not None)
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
        call.send(
            *self._pack_ask(call, AskRequest(question.__name__, None, args, node_id, question))
        )
        return call

    def tell_unseen(self, call: Continuation) -> None:
        """Say that nobody saw the call's result, so that a lock which it took is given back."""
        self.post.send(call.node_id, m.Cancel(call.k))

    # What callees say. The node's lock is held from here on.

    def receive_ret(self, sender: NodeId, ret: m.Ret) -> None:
        k, failure, remark, payload = ret
        if (call := self.cells.pop(k, None)) is None:  # It has been cancelled.
            return
        if self.recorder.is_tracing:
            self.recorder.ret_received(call.kind, sender, k)
        if remark is not None:
            call.remark, call.is_plain = remark, False
        call.end(failure, payload)

    def receive_keep(self, _: NodeId, keep: m.Keep) -> None:
        if (call := self.cells.get(keep.k)) is not None:
            call.claims, call.is_plain = self.claims.accept(call.caller, keep), False

    def receive_item(self, _: NodeId, item: m.Item) -> None:
        if (call := self.cells.get(item.k)) is not None and call.on_item is not None:
            call.on_item(item.payload)

    def receive_bounce(self, sender: NodeId, bounce: m.Bounce) -> None:
        self.supervisor.receive_bounce(sender, bounce)

    # When a callee is lost

    def settle_deaths(self, lost: set[NodeId]) -> None:
        """Settle the calls to the newly `lost`, and those that wait for a locus to return."""
        roster = self.membership.roster
        withdrawn = {k for node_id in lost for k in self.post.withdraw_calls(node_id)}
        own = number_in(self.node_id)
        for call in [c for c in self.cells.values() if c.node_id and c.node_id in roster.dead]:
            if call.is_over:
                continue
            if has_left := call.node_id in lost and call.k not in withdrawn:
                self.recorder.call_ended(call.kind, call.node_id, call.k, "lost")
            progress = roster.progress.get(call.node_id)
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
