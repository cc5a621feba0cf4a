"""The time limit of a `with timeout(...)` block, which the calls made inside it answer to."""

from __future__ import annotations

import asyncio
import sys
from _thread import allocate_lock
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from time import monotonic
from typing import Any

from dcesh_ray.scheduler import current_caller

Later = Callable[[float, Callable[[], None]], Callable[[], None]]

#: Once the time is up, a call that tidies up still gets this long.
TIDY_SECONDS = 5.0

_current: ContextVar[Deadline | None] = ContextVar("dcesh_deadline", default=None)
current_deadline = _current.get


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._outer: Deadline | None = None
        self._is_open = False

    def __enter__(self) -> None:
        if self._is_open:
            raise RuntimeError(
                "this timeout is in use: write `with dc.timeout(...)` for each block"
            )
        self._outer, self._end = current_deadline(), monotonic() + self.seconds
        self._calls: list[Any] = []
        self._most_calls = 64
        self._lock = allocate_lock()
        self._call_off: Callable[[], None] | None = None
        self._is_open = True
        _current.set(self)

    def __exit__(self, *_: object) -> None:
        _current.set(self._outer)
        if (call_off := self._call_off) is not None:
            call_off()
            if monotonic() >= self._end:  # the block may have noticed before the timer did
                self._expire()
        with self._lock:
            self._is_open, self._calls = False, []

    def error(self) -> TimeoutError:
        return TimeoutError(f"the time limit of {self.seconds:g} s is up (dc.timeout)")

    def _open_ones(self) -> list[Deadline]:
        """It and those around it. A job's context may have outlived some of their blocks."""
        around = [] if self._outer is None else self._outer._open_ones()
        return [*around, self] if self._is_open else around

    def nearest(self) -> tuple[float, Deadline] | None:
        """The seconds that are left, and the block whose limit that is."""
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


def wait_in_time(wait: Callable[[float | None], bool], seconds: float | None = None) -> bool:
    """Return `wait(seconds)`, but raise `TimeoutError` if a `timeout` block runs out first.

    Every wait for another node goes through here, unless its call is itself watched.
    """
    deadline = current_deadline()
    nearest = None if deadline is None else deadline.nearest()
    if nearest is None or (seconds is not None and seconds < nearest[0]):
        return wait(seconds)
    if wait(nearest[0]):
        return True
    raise nearest[1].error()


def pause_until(is_ready: Callable[[], object], later: Later, seconds: float | None = None) -> bool:
    """Let other tasks run until `is_ready()`. Whoever makes that true must wake the caller."""
    caller, is_late = current_caller(), list[bool]()

    def expire() -> None:
        is_late.append(True)
        caller.wake()

    call_off = None if seconds is None else later(seconds, expire)
    try:
        while not is_ready():
            if is_late:
                return False
            caller.pause()
        return True
    finally:
        if call_off is not None:
            call_off()


async def await_in_time(event: asyncio.Event) -> None:
    """Do for a coroutine what `wait_in_time` does for a plain function."""
    deadline = current_deadline()
    nearest = None if deadline is None else deadline.nearest()
    try:
        async with asyncio.timeout(nearest and nearest[0]):
            await event.wait()
    except TimeoutError:
        assert nearest is not None
        raise nearest[1].error() from None
