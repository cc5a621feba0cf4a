"""Calls that are under way while their caller goes on: `submit` and `Job`."""

from __future__ import annotations

import _thread
import asyncio
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from dcesh_ray._frames import hide_our_frames, hiding_our_frames
from dcesh_ray.calls.launching import Call, Sendable, launch
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.deadlines import current_deadline
from dcesh_ray.tasks import BackgroundTask, Cancelled, Task, current_caller, current_task
from dcesh_ray.tasks.locks import solver_deadlock
from dcesh_ray.tasks.waiting import PausingEvent
from dcesh_ray.values.payloads import Args, Kwargs

T = TypeVar("T")


class _Waiters(list[Any]):
    """`concurrent.futures.wait` and `as_completed` put here an event that they then block on.

    In a task that would stop the whole node, and with it, often, the job that is waited for.
    """

    def append(self, waiter: Any) -> None:
        task = current_task()
        if task is not None and not isinstance(waiter.event, PausingEvent):
            waiter.event = PausingEvent(task)
        super().append(waiter)


class Job(Future[T]):
    """A call that is under way: a `Future` that can be awaited, and cancelled while it runs."""

    __module__ = "dcesh_ray"
    _node: Node
    _call: Call | None = None

    # It stays pending until it ends, as that is the only state that a Future can be cancelled in.

    def __init__(self) -> None:
        super().__init__()
        self._waiters = _Waiters()
        # Python's own lock: it is taken in our bookkeeping, where nothing may switch.
        self._condition = threading.Condition(_thread.RLock())

    def running(self) -> bool:
        return not self.done()

    def cancel(self) -> bool:
        """Unwind the call on every node that it has reached. False if it has already ended."""
        with current_caller():
            is_cancelled = self._give_up()
            if is_cancelled and (call := self._call) is not None:
                call.cancel()
        return is_cancelled

    def _give_up(self) -> bool:
        with self._condition:
            if self.done():
                return self.cancelled()
            super().cancel()
            self.set_running_or_notify_cancel()
            return True

    def _ended(self, call: Call) -> None:
        if call.is_cancelled:
            self._give_up()
        elif call.is_ready:
            self._settle(call)
        else:
            scheduler = self._node.scheduler
            BackgroundTask(scheduler, scheduler.housekeeper, partial(self._settle, call)).schedule()

    def _settle(self, call: Call) -> None:
        self._call = None
        with suppress(InvalidStateError):  # it was cancelled meanwhile
            try:
                value = call.result()
            except Cancelled:
                self._give_up()
            except BaseException as error:
                hide_our_frames(error)
                self.set_exception(error)
            else:
                self.set_result(value)

    def add_done_callback(self, fn: Callable[[Future[T]], object]) -> None:
        if self.done():
            super().add_done_callback(fn)
        else:
            # A job ends on a thread that carries messages, which must not run the user's code.
            node = self._node
            super().add_done_callback(lambda job: node.on_home_thread(partial(fn, job)))

    def _pause_until_done(self, timeout: float | None) -> float | None:
        """Gives the timeout that is left for the Future's own wait."""
        task = current_task()
        if task is None or self.done():
            return timeout
        call = self._call
        if isinstance(call, Task) and task.would_hold_back(call):
            raise solver_deadlock("a job")
        event = PausingEvent(task)
        super().add_done_callback(event.set)
        # While it waits for the job, the job may enter the `RLock`s that it holds.
        task.awaited = () if call is None else call.chain
        try:
            for lock in list(task.wanted_locks or ()):
                lock.wake_next()
            event.wait(timeout)
        finally:
            task.awaited = ()
        return 0

    def _wait(self, timeout: float | None) -> BaseException | None:
        """Inside `with dc.timeout(...)`, the wait ends with that time, and the job goes on."""
        deadline = None if self.done() else current_deadline()
        nearest = None if deadline is None else deadline.nearest()
        if nearest is None or (timeout is not None and timeout < nearest[0]):
            return super().exception(self._pause_until_done(timeout))
        with suppress(TimeoutError):
            return super().exception(self._pause_until_done(nearest[0]))
        raise nearest[1].error()

    def result(self, timeout: float | None = None) -> T:
        try:
            error = self._wait(timeout)
            if error is not None:
                raise error
            return super().result()
        except BaseException as raised:
            hide_our_frames(raised)
            raise

    @hiding_our_frames
    def exception(self, timeout: float | None = None) -> BaseException | None:
        return self._wait(timeout)

    def __await__(self) -> Generator[Any, None, T]:
        loop = asyncio.get_running_loop()
        ended = loop.create_future()

        def wake() -> None:
            if not ended.done():
                ended.set_result(None)

        def tell(_: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(wake)

        super().add_done_callback(tell)
        if isinstance(call := self._call, Continuation) and current_task() is None:
            call.loop = loop
        try:
            yield from ended
            if self.cancelled():
                raise asyncio.CancelledError
            return self.result()
        except BaseException as error:
            self.cancel()
            hide_our_frames(error)
            raise


def submit(
    find_node: Callable[[], Node],
    f: Callable[..., T],
    args: Args,
    kwargs: Kwargs,
    *,
    is_awaited: bool = False,
) -> Job[T]:
    if not callable(f):
        raise TypeError(
            f"submit needs a function, and got {type(f).__name__}: write submit(f, x), "
            "not submit(f(x))"
        )
    job: Job[T] = Job()
    job._node = node = (
        f._sender() if isinstance(f, Sendable) and not f._runs_here(True) else find_node()
    )
    caller = current_caller()
    with caller:
        job._call = launch(
            node, caller, job._ended, f, args, kwargs, is_job=True, is_awaited=is_awaited
        )
    return job
