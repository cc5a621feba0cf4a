"""The one way to wait, `wait_until`, and the time limit of a `with timeout(...)` block.

A waiter states a condition, and sleeps. Whoever makes the condition true then wakes the waiter,
with `caller.wake()`. A wake that comes early, or for no reason, is harmless, as the condition is
tested again. By default a wait also ends in `TimeoutError` when a `timeout` block runs out, and in
`Cancelled` when its task is cancelled.
"""

from __future__ import annotations

import asyncio
import sys
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from math import inf
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.scheduler.task import Caller, Task, current_caller
from dcesh_ray.scheduler.timers import Bell

Later = Callable[[float, Callable[[], None]], Callable[[], None]]

#: Once the time is up, a call that tidies up still gets this long.
TIDY_SECONDS = 5.0

_current: ContextVar[Deadline | None] = ContextVar("dcesh_deadline", default=None)
current_deadline = _current.get


class Timeout:
    """What `dc.timeout` gives. Each `with` block on it has a `Deadline` of its own."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._blocks: list[Deadline] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Timeout, (self._seconds,)

    def __enter__(self) -> None:
        block = Deadline(self._seconds)
        block.__enter__()
        self._blocks.append(block)

    def __exit__(self, *_: object) -> None:
        current = current_deadline()
        here = [] if current is None else current._open_ones()
        # A generator may be closed in another context than the one that it entered the block in.
        block = ([each for each in here if each in self._blocks] or self._blocks)[-1]
        self._blocks.remove(block)
        block.__exit__()


class Deadline:
    """The time limit of one `with` block. It is entered once."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._outer: Deadline | None = None
        self._is_open = False

    def __enter__(self) -> None:
        self._outer, self._end = current_deadline(), monotonic() + self.seconds
        self._calls: list[Any] = []
        self._most_calls = 64
        self._lock = allocate_lock()
        self._call_off: Callable[[], None] | None = None
        self._is_open = True
        _current.set(self)

    def __exit__(self, *_: object) -> None:
        # Generators can leave their blocks in any order, so this one need not be the innermost.
        current = current_deadline()
        while current is not None and (current is self or not current._is_open):
            current = current._outer
        _current.set(current)
        if (call_off := self._call_off) is not None:
            call_off()
            if monotonic() >= self._end:  # The block may have noticed before the timer did.
                self._expire()
        with self._lock:
            self._is_open, self._calls = False, []

    def error(self) -> TimeoutError:
        return TimeoutError(f"the time limit of {self.seconds:g} s is up (dc.timeout)")

    def _open_ones(self) -> list[Deadline]:
        """Return the open blocks, this one last. A job's context may have outlived some."""
        around = [] if self._outer is None else self._outer._open_ones()
        return [*around, self] if self._is_open else around

    def nearest(self) -> tuple[float, Deadline] | None:
        """Return the seconds that are left, and the block whose limit that is."""
        first = min(self._open_ones(), key=lambda deadline: deadline._end, default=None)
        return None if first is None else (max(first._end - monotonic(), 0), first)

    def watch(self, call: Any, later: Later) -> None:
        """End `call`, a continuation that is about to be sent, when the time is up."""
        for deadline in self._open_ones():
            left = deadline._end - monotonic()
            if call.is_closing:  # It is never cancelled: only the wait for it ends.
                give_up = partial(call.resume, deadline.error())
                call.timers += (later(max(left, TIDY_SECONDS), give_up),)
            elif left > 0:
                deadline._add(call, left, later)
            elif sys.exception() is not None:
                call.timers += (later(TIDY_SECONDS, partial(call.cancel, deadline.error())),)
            else:
                call.resume(deadline.error())

    def _add(self, call: Any, left: float, later: Later) -> None:
        with self._lock:
            if len(self._calls) >= self._most_calls:
                self._calls = [other for other in self._calls if not other.is_over]
                self._most_calls = 64 + 2 * len(self._calls)
            self._calls.append(call)
            if self._call_off is None:
                self._call_off = later(left, self._expire)

    def _expire(self) -> None:
        with self._lock:
            calls, self._calls, self._call_off = self._calls, [], None
        for call in calls:
            call.cancel(self.error())


def wait_until(
    is_ready: Callable[[], object],
    seconds: float | None = None,
    *,
    obeys_timeout: bool = True,
    obeys_cancel: bool = True,
    poll: float = inf,
    bell: Bell | None = None,
) -> bool:
    """Let other tasks run until `is_ready()`. Return False if `seconds` pass first.

    Give `poll`, the seconds between two tests, only for a condition that nobody can announce.
    With a `bell`, the whole thread sleeps, no other task runs, and ringing the bell wakes it.
    """
    if is_ready():
        return True
    limit, block = inf if seconds is None else seconds, None
    if obeys_timeout and (deadline := current_deadline()) is not None:
        nearest = deadline.nearest()
        if nearest is not None and nearest[0] <= limit:
            limit, block = nearest
    caller = current_caller()
    if bell is not None:
        task = caller if obeys_cancel and isinstance(caller, Task) else None
        is_met = _sleep_until(is_ready, limit, poll, partial(_block, task, bell))
    elif isinstance(caller, Task):
        is_met = _pause_until(caller, is_ready, limit, poll, obeys_cancel)
    else:
        with caller:
            is_met = _sleep_until(is_ready, limit, poll, caller.pause)
    if not is_met and block is not None:
        raise block.error()
    return is_met


def _pause_until(
    task: Task, is_ready: Callable[[], object], seconds: float, poll: float, obeys_cancel: bool
) -> bool:
    """Suspend a task. Its node's timers keep the time, so that a simulation can drive them."""
    pause = task.pause if obeys_cancel else task.pause_regardless
    end, has_rung = monotonic() + seconds, list[bool]()

    def ring() -> None:
        has_rung.append(True)
        task.wake()

    while True:
        left = max(end - monotonic(), 0)
        nap = min(left, poll)
        call_off = None if nap == inf else task.scheduler.later(nap, ring)
        try:
            while not has_rung:
                pause()
                if is_ready():
                    return True
        finally:
            if call_off is not None:
                call_off()
        if nap == left:
            return False
        has_rung.clear()


def _sleep_until(
    is_ready: Callable[[], object],
    seconds: float,
    poll: float,
    sleep: Callable[[float | None], None],
) -> bool:
    """Put a thread to sleep. It keeps its own time."""
    end = monotonic() + seconds
    while (left := end - monotonic()) > 0:
        nap = min(left, poll)
        sleep(None if nap == inf else nap)
        if is_ready():
            return True
    return False


def _block(task: Task | None, bell: Bell, seconds: float | None) -> None:
    """Sleep on `bell`, which a cancellation of `task` rings too."""
    if task is None:
        bell.wait(seconds)
        return
    worker = task.worker
    outer, worker.alarm = worker.alarm, bell
    try:
        task.checkpoint()
        bell.wait(seconds)
    finally:
        worker.alarm = outer
    task.checkpoint()


class PausingEvent:
    """A `threading.Event` for one waiter, whose `wait` leaves the thread to other tasks."""

    def __init__(self, obeys_timeout: bool = True) -> None:
        self._obeys_timeout = obeys_timeout
        self._waiter: Caller | None = None
        self.is_set = False

    def set(self, *_: object) -> None:
        self.is_set = True
        if (waiter := self._waiter) is not None:
            waiter.wake()

    def clear(self) -> None:
        self.is_set = False

    def wait(self, timeout: float | None = None) -> bool:
        self._waiter = current_caller()
        return wait_until(lambda: self.is_set, timeout, obeys_timeout=self._obeys_timeout)


async def await_in_time(event: asyncio.Event) -> None:
    """Wait in a coroutine for `event`, or until a `timeout` block runs out."""
    deadline = current_deadline()
    nearest = None if deadline is None else deadline.nearest()
    try:
        async with asyncio.timeout(nearest and nearest[0]):
            await event.wait()
    except TimeoutError:
        assert nearest is not None
        raise nearest[1].error() from None


def soon_if_open(loop: asyncio.AbstractEventLoop, action: Callable[[], object]) -> None:
    """Wake `loop` from any thread to call `action`, unless the loop has closed."""
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(action)
