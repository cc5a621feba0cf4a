"""The calls that this node serves. Each REMOTE, APPL or ASK starts one `IncomingCall`, a task.

    queued --claim--> prepare --> work --> end --> RET
       |                 (either may wait for other nodes, and be cancelled)
       '--claim--> bounced to another replica, withdrawn or cancelled: it never starts

`prepare` finds the function and unpacks its arguments. `work` runs it and packs its result.

Invariants:

- A call is in `IncomingCalls.calls` from its arrival until it ends, or is given back.
- Only one thread can claim a call, so a call that was given back never runs here.
- A call sends at most one RET, and none if its caller has cancelled it or died. If the call has
  a `gate`, then that sends the RET.
- Calls from one sender start in the order in which they were sent, even while code is loading.
- A call that took a lock or entered a block is undone if its caller never sees its RET.
- Arrival only queues a call. The user's code never runs under the node's lock.
"""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from sys import getrefcount
from time import perf_counter
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node import messages as m
from dcesh_ray.node.code import Fragments
from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.node.loans import Frame
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.origin import driver_of
from dcesh_ray.node.outgoing import Continuation, OutgoingCalls
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.steps import CallIn, Steps
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.scheduler import Scheduler, StallWatch, Task, UserThread, invoke
from dcesh_ray.scheduler.passed_modes import under
from dcesh_ray.scheduler.waiting import soon_if_open
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in
from dcesh_ray.serialize.exceptions import Failure, summarise
from dcesh_ray.serialize.kinds import ATOMS, is_plain
from dcesh_ray.serialize.parcels import Parcel, unpack
from dcesh_ray.serialize.payloads import cannot_load, name_of, pack_error, pack_result
from dcesh_ray.serialize.pointers import remember_origin

_STALL_POLL_SECONDS = 0.01
_MOST_UNDOABLE = 1024
#: A call that takes less time than this is quick, and results may wait behind its like.
_QUICK_SECONDS = 0.001
_MOST_QUICK = 10_000
_NO_STEPS = Steps()
#: What `getrefcount(box[0])` gives if only the box holds the value.
_IN_A_BOX = 2
_new: Callable[..., Any] = tuple.__new__


class Undo(NamedTuple):
    """The call that gives back the lock, or leaves the block, that another call has taken."""

    message: m.Appl
    #: Returns the object if it still exists, as the caller may have let go of its pointer.
    find: Callable[[], Any]


class IncomingCall(Task, CallIn):
    """One call that this node serves. A subclass finds the function that its message names."""

    #: False once nobody waits for its RET.
    is_wanted = True
    #: Whether it needs none of the threads of a locus that has `max_concurrency`.
    only_waits = False
    #: The error that its RET is to carry, if it was cancelled here while its caller may still wait.
    verdict: BaseException | None = None
    has_failed = False
    #: Whether `stats` counts its RET.
    is_counted = True
    undo: Undo | None = None
    #: If it is a callback: this node's own call that led to it.
    _called_back_by: Continuation | None = None
    #: The steps that have seen it start, and so must see it end.
    _steps = _NO_STEPS
    #: Its arguments, once they are unpacked, unless the message has them as they are.
    _arguments: Any = None
    #: What packs its error, if that may hold lent objects.
    _error_packer: Any = None
    _modes: Any = None

    def __init__(self, calls: IncomingCalls, sender: NodeId, message: m.Remote | m.Appl) -> None:
        self._calls, self.sender, self.message = calls, sender, message
        self.k, origin, chain, self.states, self.flags, self._modes = message[:6]
        self.notes = {}
        #: How many bulletins came before it. It takes those in before it runs.
        self._bulletins = calls.updates.arrived
        Task.__init__(self, calls.scheduler, calls.home, origin, chain, None)
        if calls.outgoing.cells:
            for node_id, k, is_waiting in reversed(origin):
                if node_id == calls.node_id and k in calls.outgoing.cells:
                    self._call_back(calls.outgoing.cells[k], is_waiting)
                    break

    @property
    def arriving_from(self) -> str | None:
        return None if self.message is None else self.sender

    # Choosing its thread

    def _call_back(self, waiting: Continuation, is_waiting: bool) -> None:
        """Run on the user's thread that waits for `waiting`, where that is safe."""
        self._called_back_by, thread = waiting, waiting.thread if is_waiting else None
        if thread is not None and (self._calls.outgoing.is_driver or self.scheduler.threads):
            self.worker = thread
            return
        # A callback that runs beside its caller's thread still starts from that thread's context.
        self.given = waiting.context
        if thread is not None:
            thread.inbox.put(partial(self._offer, thread, StallWatch(self.worker)))

    def _offer(self, thread: UserThread, home: StallWatch) -> None:
        """Run on the waiting thread after all, if the node's own thread is blocked on that one."""
        waiting = self._called_back_by
        if self.is_claimed or waiting is None or waiting.is_over:
            return
        if home.is_stalled():
            self.begin_on(thread)
        else:
            again = partial(thread.inbox.put, partial(self._offer, thread, home))
            self.scheduler.later(_STALL_POLL_SECONDS, again)

    def awaiting_loop(self) -> AbstractEventLoop | None:
        return None if self._called_back_by is None else self._called_back_by.loop

    # Running

    def find_function(self) -> None:
        """Set `function` and `code`."""
        raise NotImplementedError

    def prepare(self) -> None:
        calls = self._calls
        if calls.post.outboxes[self.sender] or self._bulletins > calls.updates.applied:
            self._catch_up()
        self._steps = steps = calls.steps
        for step in steps.before_loading:
            step(self)
        if self.message[-2] is not None or calls.outgoing.loans.keeping:
            self.frame = calls.outgoing.loans.open(self)
        self.find_function()
        for step in steps.before_unpacking:
            step(self)
        if self.frame is not None:
            self._take_loans(self.frame, self.message.payload)
        elif type(self.message.payload) is Parcel:
            self._arguments = self.unpack(self.message.payload)

    def _take_loans(self, frame: Frame, payload: Any) -> None:
        parcel = payload if type(payload) is Parcel else None
        frame.begin(parcel)
        if parcel is not None:
            self._arguments = self.unpack(parcel)
        frame.take_arguments(parcel, self._arguments)

    def _catch_up(self) -> None:
        """Wait for room for the reply, and take in the bulletins that came before the call."""
        calls = self._calls
        if calls.post.is_full(self.sender):
            with self.loading():
                calls.post.wait_for_room(self.sender, obeys_timeout=False)
        if self._bulletins > calls.updates.applied:
            with self.loading():
                calls.updates.apply(self._bulletins)

    def unpack(self, parcel: Parcel) -> tuple[Any, dict[str, Any]]:
        remember_origin(parcel.objects, self.origin)
        endpoint = self._calls.endpoint
        try:
            args, kwargs = unpack(endpoint, parcel)
        except Exception as error:
            what = f"the arguments of `{name_of(self.function)}`"
            raise cannot_load(what, self.sender, endpoint.locus, error)  # noqa: B904
        return args, kwargs

    def work(self) -> Any:
        if self._arguments is None:
            args, kwargs = self.message.payload, {}
        else:
            (args, kwargs), self._arguments = self._arguments, None
            for step in self._steps.after_unpacking:
                step(self, args, kwargs)
        self.message = None  # type: ignore[assignment]
        try:
            if self._modes is not None:
                value = self._invoke_under_modes(args, kwargs)
            elif self.worker.has_results_waiting:
                value = self._calls.batching.invoke(self, args, kwargs)
            else:
                value = invoke(self.function, args, kwargs)
        except BaseException as error:
            if self.frame is not None and not self.cancelled:
                self._error_packer = self.frame.finish([error], error)
            raise
        del args, kwargs
        if self.method is not None:
            self.note_result(value)
        if type(value) in ATOMS or is_plain(value):
            if self.frame is not None:
                self.frame.finish([])
            return value
        box = [value]
        del value
        return self.pack(box)

    def _invoke_under_modes(self, args: Any, kwargs: dict[str, Any]) -> Any:
        with under(self._modes):
            if self.worker.has_results_waiting:
                return self._calls.batching.invoke(self, args, kwargs)
            return invoke(self.function, args, kwargs)

    def note_result(self, value: Any) -> None:
        """See what a method has returned, before it is packed."""

    def pack(self, box: list[Any], most_carried: int = 0) -> Any:
        """Pack the value in `box`. Nothing else of ours may hold it: see `Step.before_packing`.

        Only a stream's item has `most_carried`.
        """
        holders = getrefcount(box[0]) - _IN_A_BOX
        for step in self._steps.before_packing:
            step(self, box)
        calls, packer = self._calls, None
        if not most_carried and self.kind is not m.Ask:
            frame = self.frame or calls.outgoing.loans.open_for_result(self, box)
            packer = frame and frame.finish(box)
        packed = pack_result(
            calls.endpoint, self.sender, self.function, box[0], most_carried, packer
        )
        if holders and type(packed) is Parcel:
            packed.holders = holders
        return packed

    def close_settings(self, error: BaseException | None) -> None:
        settings = self.settings
        settings.pass_back()
        # A variable that was there at the start may have been removed, which is a change too.
        may_have_set = self.claims or self.context or self.states or settings.above.context
        if may_have_set or settings.modes is not settings.first_modes:
            self.pass_claims_up()

    def pass_claims_up(self) -> None:
        if self.is_wanted:
            self._calls.outgoing.claims.pass_up(self, self.sender, self.k, self.flags)

    def end(self, value: Any, error: BaseException | None) -> None:
        calls = self._calls
        if self._called_back_by is not None:
            self._leave_caller(self._called_back_by)
        if self.cancelled:
            error = self.verdict or CancelledError(f"it was cancelled on `{calls.endpoint.locus}`")
        if self.frame is not None:
            self.frame.close()
        for step in self._steps.before_reply:
            step(self, value, error)
        ret = failure = None
        if error is not None:
            failure, value = self._pack_failure(error)
        with calls.lock:
            calls.calls.pop((self.sender, self.k), None)
            if self.undo is not None:
                calls.note_undo(self, self.undo)
            if self.is_wanted:
                ret = _new(m.Ret, (self.k, failure, self.remark, value))
                if self.is_counted and self.sender != calls.node_id:
                    calls.recorder.messages += 1
                if calls.recorder.is_tracing:
                    calls.recorder.ret_sent(self.kind, self.sender, ret)
        if self.gate is not None:
            gate, self.gate = self.gate, None
            gate.release(ret)
        elif ret is not None:
            # While the worker has more to do, its results wait for one batch.
            is_last = self.worker.is_idle()
            self.worker.has_results_waiting = not is_last
            calls.post.queue(self.sender, ret)
            calls.post.push(self.sender, is_last)

    def _pack_failure(self, error: BaseException) -> tuple[Failure | None, Any]:
        self._arguments = self.message = None  # type: ignore[assignment]
        self.notes.clear()
        if not self.is_wanted:
            return None, None
        endpoint, self.has_failed = self._calls.endpoint, True
        failure = summarise(error, endpoint.locus)
        packer, self._error_packer = self._error_packer, None
        if error is self.thrown:
            return failure, None
        return failure, pack_error(endpoint, self.sender, error, packer)

    def _leave_caller(self, call: Continuation) -> None:
        self._called_back_by = None
        if call.loop is not None:
            soon_if_open(call.loop, int)  # A plain callback may have set one of that loop's events.

    # What its caller can do to it

    @property
    def is_movable(self) -> bool:
        """Say whether another replica of its pool could still take it."""
        return False

    def abandon(self) -> None:
        self.is_wanted = False
        self.cancel()

    def credit(self, items: int, size: int) -> None:
        """Let a stream run further ahead."""


class IncomingRemote(IncomingCall):
    kind: type = m.Remote
    message: Any
    #: For a call with a subject: turns the function's value into what is to cross.
    as_result: Callable[[Any], Any] | None = None

    @property
    def is_movable(self) -> bool:
        return not self.is_claimed and bool(self.flags & m.MOVABLE)

    def find_function(self) -> None:
        home, number, fragment = self.code = self.message[6:9]
        fragments = self._calls.load_code(home, number)
        if self.message.subject is None:
            self.function = fragments[fragment]
        else:
            self.function = self._steps.find_subject[0](self, fragments)

    def pack(self, box: list[Any], most_carried: int = 0) -> Any:
        if self.as_result is not None:
            box[0] = self.as_result(box[0])
        return IncomingCall.pack(self, box, most_carried)


class IncomingStart(IncomingRemote):
    kind, is_counted = m.Start, False


class IncomingAsk(IncomingCall):
    """Housekeeping. It has a thread of its own, and waits neither for room nor for bulletins."""

    kind, flags, is_counted = m.Ask, m.JOB, False

    def __init__(self, calls: IncomingCalls, sender: NodeId, message: m.Ask) -> None:
        self._calls, self.sender, self.k = calls, sender, message.k
        self.message: Any = message
        self.notes = {}
        Task.__init__(self, calls.scheduler, calls.scheduler.housekeeper, (), (), None)

    def prepare(self) -> None:
        _, self.code, payload = self.message
        self.function = partial(self.message.question, self.scheduler.owner)
        if type(payload) is Parcel:
            self._arguments = self.unpack(payload)


@dataclass
class IncomingCalls:
    """The table of the calls that are being served. Its methods need the node's lock."""

    membership: Membership
    scheduler: Scheduler
    endpoint: Endpoint
    closures: ClosureHeap
    outgoing: OutgoingCalls
    load_code: Callable[[NodeId, int], Fragments]
    post: Post
    recorder: Recorder
    updates: DriverUpdates
    steps: Steps
    batching: ResultBatching
    #: The class that serves an APPL, which an undo is too.
    make_appl: Callable[..., IncomingCall]
    #: The calls, by their sender and its `k`.
    calls: dict[tuple[NodeId, int], IncomingCall] = field(default_factory=dict)
    #: For the latest calls that took a lock or entered a block, the call that undoes each.
    undoable: dict[tuple[NodeId, int], Undo] = field(default_factory=dict)
    #: The kinds of call that it leaves unanswered, as it is ending. They meet the node's loss.
    refused: tuple[type, ...] = ()

    def __post_init__(self) -> None:
        self.lock, self.node_id = self.membership.lock, self.membership.node_id
        self.home = self.scheduler.home

    def serve(self, server: Callable[..., IncomingCall], sender: NodeId, message: m.Call) -> None:
        """Queue a call. `server` is the class for its kind of message."""
        if self.refused and type(message) in self.refused and not self._is_awaited_here(message):
            return
        call = server(self, sender, message)
        if call.flags & m.IF_IDLE and self.scheduler.is_busy and call.claim():
            self.post.send(sender, m.Bounce((call.k,)))
            return
        self.calls[sender, call.k] = call
        for step in self.steps.on_arrival:
            step(call)
        if self.recorder.is_tracing:
            self.recorder.call_received(call.kind, sender, call.k)
        if self.scheduler.threads is None or call.only_waits:
            call.schedule()
        else:
            call.schedule_on_threads()

    def _is_awaited_here(self, message: Any) -> bool:
        """Say whether a call that this node is still to finish has led to this one."""
        ids = {abs(each) for each in message.chain}
        is_finishing = m.Appl not in self.refused
        return is_finishing and any(not ids.isdisjoint(c.chain[-1:]) for c in self.users_calls())

    def note_undo(self, call: IncomingCall, undo: Undo) -> None:
        """Undo a call that has ended, now if its caller will not see it, or else on request."""
        if call.has_failed or not call.is_wanted:
            self._undo(call.sender, undo)
            return
        self.undoable[call.sender, call.k] = undo
        if len(self.undoable) > _MOST_UNDOABLE:
            del self.undoable[next(iter(self.undoable))]

    def _undo(self, sender: NodeId, undo: Undo) -> None:
        call = self.make_appl(self, sender, undo.message, undo.find())
        call.is_wanted = False
        call.schedule()

    def cancel(self, sender: NodeId, message: m.Cancel) -> None:
        if (call := self.calls.get((sender, message.k))) is not None:
            call.is_interrupted = message.is_interrupt
            call.abandon()
        elif (undo := self.undoable.pop((sender, message.k), None)) is not None:
            self._undo(sender, undo)

    def credit(self, sender: NodeId, credit: m.Credit) -> None:
        if (call := self.calls.get((sender, credit.k))) is not None:
            call.credit(credit.items, credit.size)

    def withdraw(self, sender: NodeId, ks: list[int]) -> list[int]:
        """Drop those of these calls that have not started, and return their `k`s."""
        found = [k for k in ks if (c := self.calls.get((sender, k))) is not None and c.claim()]
        for k in found:
            del self.calls[sender, k]
        return found

    def give_back(self, sender: NodeId, recall: m.Recall) -> None:
        """Bounce the later half of the sender's pool calls that have not started."""
        waiting = [c for c in self.calls.values() if c.sender == sender and c.is_movable]
        ks = self.withdraw(sender, [call.k for call in waiting[len(waiting) // 2 :]])
        self.post.send(sender, m.Bounce(tuple(ks), recall.pool))

    def cancel_calls_from(self, node_ids: set[NodeId]) -> None:
        for call in list(self.calls.values()):
            if call.sender in node_ids:
                call.abandon()

    def fail_calls_from(self, node_id: NodeId, error: Callable[[], BaseException]) -> None:
        """Cancel the calls from a node that cannot be reached. It gets `error` if it comes back."""
        for call in list(self.calls.values()):
            if call.sender == node_id:
                call.verdict = error()
                call.cancel()

    def close_blocks_of(self, lost: set[NodeId]) -> None:
        """Leave the `with` blocks that the dead had entered, as others may be waiting to enter."""
        # A block whose `__enter__` is still running is left when that call ends.
        entering = {id(each.undo.message) for each in self.calls.values() if each.undo}
        for cell in [cell for cell in self.closures.cells.values() if cell.blocks]:
            for node_id, leave in reversed(cell.blocks):
                if node_id in lost and id(leave) not in entering:
                    error = NodeLostError(locus_in(node_id), self.membership.roster.dead[node_id])
                    self._undo(node_id, Undo(leave._replace(payload=(error,)), lambda: None))

    def users_calls(self) -> list[IncomingCall]:
        """Return the calls that are being served, leaving out housekeeping."""
        return [call for call in self.calls.values() if call.kind is not m.Ask]

    def drivers_served(self) -> list[NodeId | None]:
        """Return the driver of each of those calls, the latest last. It takes the lock itself."""
        with self.lock:
            return [driver_of(call.origin) for call in self.users_calls()]

    def has_users_calls(self) -> bool:
        return any(call.kind is not m.Ask for call in self.calls.values())


class ResultBatching:
    """Decides when the results of several calls may wait for one batch.

    A result is held back while its worker has more to do. But the next call may be C code that
    keeps the GIL, and then nothing could be sent until it ended. So results wait only behind code
    whose last call was quick.
    """

    def __init__(self, flush: Callable[[], None]) -> None:
        self._flush = flush
        self._quick: set[object] = set()

    def invoke(self, call: IncomingCall, args: Any, kwargs: Any) -> Any:
        """Call the function of `call`, on a worker that has results waiting."""
        worker, code = call.worker, call.code
        if worker.is_idle() or code not in self._quick:
            worker.has_results_waiting = False
            self._flush()
        started = perf_counter()
        value = invoke(call.function, args, kwargs)
        if perf_counter() - started > _QUICK_SECONDS:
            self._quick.discard(code)
        else:
            if len(self._quick) > _MOST_QUICK:
                self._quick.clear()
            self._quick.add(code)
        return value
