"""Calls that are under way while their caller goes on: `submit` and `Job`."""

from __future__ import annotations

import asyncio
import sys
import weakref
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from dcesh_ray._clock import monotonic
from dcesh_ray._cpython import QuickFuture
from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code, hide_our_frames, hiding_our_frames
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.unattended import UnreadError, jobs
from dcesh_ray.node import Continuation, Node, closed, finalizers
from dcesh_ray.node.origin import unwaited
from dcesh_ray.node.outgoing import Outcome
from dcesh_ray.node.store import JobInfo
from dcesh_ray.scheduler import Caller, Cancelled, Task, current_caller, current_task, invoke
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.coroutines import loop_for_waiting
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.scheduler.locks import solver_deadlock
from dcesh_ray.scheduler.native_locks import Turns, locks_held_in
from dcesh_ray.scheduler.passed_modes import modes_to_pass, under
from dcesh_ray.scheduler.waiting import (
    PausingEvent,
    await_in_time,
    soon_if_open,
    wait_until,
)
from dcesh_ray.serialize.gradients import join_shared
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of, open_result, unpack_error
from dcesh_ray.serialize.pointers import address_of, keep

T = TypeVar("T")

_note_job, _forget_job = jobs.add, jobs.discard


class Branch(Task):
    """A call that runs on this node, beside its caller. It ends as a `Continuation` does."""

    is_branch = True
    is_ready = True
    size = 0
    _error: BaseException | None = None

    def __init__(
        self,
        node: Node,
        caller: Caller,
        on_end: Callable[[Any], None],
        chain: Chain,
        *,
        is_job: bool,
    ) -> None:
        self._node, self.node_id = node, node.node_id
        self.starter = parent = caller.owner if isinstance(caller, Task) else None
        origin = () if parent is None else parent.origin
        worker = node.scheduler.home if is_job else caller.worker
        origin = unwaited(origin) if is_job else origin
        super().__init__(node.scheduler, worker, origin, chain, copy_context())
        self._on_end = on_end
        self._is_job = is_job
        # A job runs on another thread, and gets its caller's modes as it would on another node.
        self._modes = modes_to_pass() if is_job else None

    def start(self, function: Callable[..., Any], args: Args, kwargs: Kwargs) -> None:
        self._call, self.function = (function, args, kwargs), function
        self.name = name_of(function)
        with self._node.lock:
            if self._node.is_closed:
                raise closed()
            self._node.branches.add(self)
        (self.schedule_on_threads if self._is_job else self.schedule)()
        if self.starter is not None:
            self.starter.adopt(self)

    def _start(self) -> None:
        if (turns := self.worker.turns) is None or not turns.defers(self, self._start):
            super()._start()

    def _resume(self) -> None:
        if (turns := self.worker.turns) is None or not turns.defers(self, self._resume):
            super()._resume()

    def pause_regardless(self) -> None:
        worker = self.worker
        # A node that has modes of its own has taken its process over, and so has its own locks.
        locks = [] if self.scheduler.modes else locks_held_in(sys._getframe(1))
        if locks and worker.turns is None:
            worker.turns = Turns(worker.inbox.put, self.scheduler.later)
        if worker.turns is not None:
            worker.turns.note_wait(self, locks)
        super().pause_regardless()

    def work(self) -> Any:
        if self.starter is not None and self.starter.frame is not None:
            self.frame = self.starter.frame
            self.frame.resume()
        try:
            if self._modes is None:
                return invoke(*self._call)
            with under(self._modes):
                return invoke(*self._call)
        finally:
            if self.frame is not None and self.frame.task is self and not self.cancelled:
                self.frame.finish([])

    def end(self, value: Any, error: BaseException | None) -> None:
        if self.started_at and self.worker.turns is not None:
            self.worker.turns.note_wait(self, [])
        frame, self.frame = self.frame, None
        if frame is not None and frame.task is self:
            frame.close()
        self._value, self._error = value, error
        self._node.branches.discard(self)
        if self.starter is not None:
            self.starter.children.discard(self)
        on_end = self._on_end
        del self._call, self._on_end
        on_end(self)

    @property
    def locus(self) -> str:
        return self._node.locus

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def result(self) -> Any:
        if self._error is None:
            return self._value
        hide_our_frames(self._error)
        raise vars(self).pop("_error")


Call = Continuation | Branch


class _Waiters(list[Any]):
    """A job's waiters, from `concurrent.futures.wait` and `as_completed`.

    Each has an event that would block its thread. In a task that would stop the whole node, and
    often the job too, so the event is replaced.
    """

    def append(self, waiter: Any) -> None:
        if not isinstance(waiter.event, PausingEvent):
            waiter.event = PausingEvent()
        super().append(waiter)


class _Unopened:
    """A result that stays where it is until somebody asks for it."""

    def __init__(self, payload: Any, open_payload: Callable[[Any], Any]) -> None:
        self.payload, self._open = payload, open_payload
        self._opened: list[Any] = []

    def open(self) -> Any:
        if not self._opened:
            self._opened.append(self._open(self.payload))
        return self._opened[0]


class Job(QuickFuture[T]):
    """A call that is under way: a `Future` that can be awaited, and cancelled while it runs."""

    __module__ = "dcesh_ray"
    _node: Node
    _call: Call | None = None
    #: The name of the function that it calls, and the locus where that runs.
    _function = _sent_to = ""
    #: Whether it has crossed to another node, which may be the only one to want its result.
    _is_passed_on = False
    #: Whether it is awaited where it is made, so that a `timeout` ends the call itself.
    _is_watched = False
    #: Whether its result has come, and needs no opening.
    _has_value = False
    #: Whether `Network.start` made it, so that the end of the script does not wait for it.
    _is_the_networks = False
    #: How many of the user's callbacks have yet to run. Its condition guards this.
    _callbacks_due = 0
    _unread: UnreadError | None = None

    def __init__(self) -> None:
        super().__init__(_Waiters())
        self._started = self._finished = monotonic()
        self._is_a_tasks = this_thread.task is not None
        _note_job(weakref.ref(self, _forget_job))

    @property
    def _locus(self) -> str:
        return self._sent_to

    @property
    def _description(self) -> str:
        return f"`{self._function}` on `{self._locus.partition('/')[0]}`"

    @property
    def _is_over(self) -> bool:
        return self.done() and not self._callbacks_due

    def _is_running_for(self, node: Node) -> bool:
        """Say whether it stands for a call that `node` has made, and that has not ended."""
        return bool(self._sent_to) and self._node is node and not self.done()

    def _holds_exit(self, node: Node) -> bool:
        """Say whether the end of the script waits for it. An awaited call is its coroutine's."""
        is_submitted = bool(self._sent_to) and not (self._is_watched or self._is_the_networks)
        return is_submitted and self._node is node and not self._is_over

    def _note_read(self) -> None:
        """Note that its error has reached the program, and so need not be shown."""
        if (unread := self._unread) is not None:
            unread.take()

    def running(self) -> bool:
        return not self.done()

    def cancel(self) -> bool:
        """Unwind the call on every node that it has reached. False if it has already ended."""
        with current_caller():
            is_cancelled = self._give_up()
            if is_cancelled and (call := self._call) is not None:
                call.cancel()
        self._note_read()  # Whoever cancels a job has no use for its outcome.
        return is_cancelled

    def _give_up(self) -> bool:
        with self._condition:
            if self.done():
                return self.cancelled()
            super().cancel()
            self.set_running_or_notify_cancel()
            return True

    def __repr__(self) -> str:
        seconds = (self._finished if self.done() else monotonic()) - self._started
        if not self.done():
            state = "running for"
        elif self.cancelled():
            state = "cancelled after"
        else:
            error = self._exception
            state = "done in" if error is None else f"raised {type(error).__name__} after"
        return f"<Job {self._function} on {self._locus}: {state} {seconds:.1f} s>"

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        self._is_passed_on = True
        own = _JobAtHome(self)
        seconds = (self._finished if self.done() else monotonic()) - self._started
        return far_job, (JobInfo(keep(own), self._function, self._locus, seconds),)

    def _ended(self, call: Call) -> None:
        self._finished = monotonic()
        self._sent_to = call.locus
        if call.is_cancelled:
            self._give_up()
            self._call = None  # The call's traceback would keep all that its frames held.
        elif self._is_passed_on and isinstance(call, Continuation) and call.can_be_passed_on:
            self._call = None
            with suppress(InvalidStateError):
                self.set_result(_Unopened(call.take_outcome().payload, call.open))  # type: ignore[arg-type]
        elif call.is_ready:
            self._settle(call)
        else:
            self._node.on_housekeeper(partial(self._settle, call))

    def _settle(self, call: Call) -> None:
        self._call = None
        try:
            value = self._value_of(call)
        except Cancelled:
            self._give_up()
        except BaseException as error:
            hide_our_frames(error)
            self._watch_error(call, error)
            try:
                self.set_exception(error)
            except InvalidStateError:  # It was cancelled meanwhile.
                self._note_read()
        else:
            try:
                self.set_result(value)
                self._has_value = type(value) is not _Unopened
            except InvalidStateError:  # It was cancelled meanwhile.
                pass

    def _value_of(self, call: Call) -> Any:
        return call.result()

    def _watch_error(self, call: Call, error: BaseException) -> None:
        if not self._node.is_closed:  # Closing has already named the jobs that it ends.
            self._function = call.name  # A call can fail before `start_job` has returned.
            self._unread = UnreadError(self._node, call.origin, self._description, error)

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        if self.done():
            super().add_done_callback(fn)
            return
        with self._condition:
            self._callbacks_due += 1
        # A job ends on a thread that carries messages, which must not run the user's code.
        node = self._node

        def schedule(job: Any) -> None:
            node.on_home_thread(partial(job._call_back, fn))

        super().add_done_callback(schedule)

    @calls_user_code
    def _call_back(self, callback: Callable[[Future[T]], object]) -> None:
        try:
            invoke(callback, (self,), {})
        finally:
            with self._condition:
                self._callbacks_due -= 1

    def _wait_until_done(self, seconds: float | None = None) -> bool:
        """Wait for the job's end. If a `timeout` block runs out first, the job goes on."""
        if self.done():
            return True
        if hasattr(self, "_node"):  # A job that merely stands for an event has no node.
            finalizers.check_may_wait(self._node.membership.lock)
        caller, call = current_caller(), self._call
        task = caller if isinstance(caller, Task) else None
        if task is not None and isinstance(call, Task) and task.would_hold_back(call):
            raise solver_deadlock("a job")
        super().add_done_callback(wake := caller.wake)
        try:
            if task is not None:
                # While the task waits for the job, the job may enter the task's `RLock`s.
                task.awaited = () if call is None else call.chain
                for lock in list(task.wanted_locks or ()):
                    lock.wake_next()
            return wait_until(self.done, seconds)
        finally:
            self._forget_callback(wake)
            if task is not None:
                task.awaited = ()

    def _wait(self, timeout: float | None) -> BaseException | None:
        """Wait as `Future.exception` does, and return what that returns."""
        if not self._has_outcome():
            if not self._wait_until_done(timeout):
                raise TimeoutError
            super().exception()  # This raises if it was cancelled.
        if self._exception is not None:
            self._note_read()
        return self._exception

    def result(self, timeout: float | None = None) -> T:
        if self._has_value:
            return self._result  # type: ignore[return-value]
        try:
            error = self._wait(timeout)
            if error is not None:
                raise error
            value: Any = self._result
            return value.open() if type(value) is _Unopened else value  # type: ignore[no-any-return]
        except BaseException as raised:
            hide_our_frames(raised)
            raise

    @hiding_our_frames
    def exception(self, timeout: float | None = None) -> BaseException | None:
        return self._wait(timeout)

    def __await__(self) -> Generator[Any, None, T]:
        loop, ended = loop_for_waiting(), asyncio.Event()
        super().add_done_callback(lambda _: soon_if_open(loop, ended.set))
        if isinstance(call := self._call, Continuation) and current_task() is None:
            call.call_back_on(loop)
        try:
            if not self.done():
                waiting = ended.wait() if self._is_watched else await_in_time(ended)
                yield from waiting.__await__()
            if self.cancelled():
                raise asyncio.CancelledError
            return self.result()
        except BaseException as error:
            if not isinstance(error, TimeoutError):  # As with `result`, only the wait has ended.
                self.cancel()
            hide_our_frames(error, also=("asyncio",))
            raise


class _JobAtHome:
    """What another node holds of a job."""

    def __init__(self, job: Job[Any]) -> None:
        self.job = job

    def outcome(self) -> Outcome:
        self.job._wait_until_done()
        try:
            # The other node may never look at the error, so this does not count as reading it.
            error = Future.exception(self.job)
        except CancelledError as cancelled:
            error = cancelled.with_traceback(None)
        value = None if error is not None else Future.result(self.job)
        return Outcome(error, value.payload if type(value) is _Unopened else join_shared(value))

    def cancel(self) -> None:
        self.job.cancel()

    def note_read(self) -> None:
        self.job._note_read()


class FarJob(Job[T]):
    """A job that belongs to another node, or to the network."""

    _has_told_owner = False

    def __init__(self, node: Node, info: JobInfo) -> None:
        super().__init__()
        self._node, self._info, self._home = node, info, address_of(info.source).node_id
        self._function = info.function
        self._started -= info.seconds
        self._call = node.tell(self._home, _outcome_of, info.source, on_end=self._ended)

    @property
    def _locus(self) -> str:
        return self._info.locus

    def _ended(self, call: Call) -> None:
        if not self._info.is_over:
            self._finished = monotonic()
        if call.is_cancelled:
            self._give_up()
        else:
            self._node.on_housekeeper(partial(self._settle, call))

    def _value_of(self, call: Call) -> Any:
        failure, payload = call.result()
        if isinstance(failure, CancelledError):
            raise Cancelled
        endpoint = self._node.endpoint
        if failure is not None:
            is_whole = isinstance(failure, BaseException)
            raise failure if is_whole else unpack_error(endpoint, failure, payload)
        what = f"the result of `{self._function}`"

        def open_here(kept: Any) -> Any:
            value = open_result(endpoint, kept, what, self._home)
            self._node.outgoing.loans.take_up(value)
            return value

        return _Unopened(payload, open_here)

    def _watch_error(self, call: Call, error: BaseException) -> None:
        """Do nothing, as the job's owner shows an error that nobody has read."""

    def _note_read(self) -> None:
        # The network keeps its own jobs' errors for any driver to read.
        if not (self._has_told_owner or self._info.has_log):
            self._has_told_owner = True
            with suppress(DceshError):
                self._node.tell(self._home, _note_read, self._info.source)

    def cancel(self) -> bool:
        if not self.done():
            self._node.ask(self._home, _cancel, self._info.source)
            self._wait_until_done()
        return self.cancelled()

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        seconds = (self._finished if self.done() else monotonic()) - self._started
        return far_job, (self._info._replace(seconds=seconds),)


def _outcome_of(_: Node, source: Any) -> Any:
    return source.outcome()


def _cancel(_: Node, source: Any) -> None:
    source.cancel()


def _note_read(_: Node, source: Any) -> None:
    source.note_read()


def far_job(info: JobInfo) -> Job[Any]:
    return info.source.job if type(info.source) is _JobAtHome else FarJob(current_node(), info)
