"""The time limit of a `with timeout(...)` block, which the calls made inside it answer to."""

from __future__ import annotations

import sys
from _thread import allocate_lock
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from time import monotonic
from typing import Any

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
        """`call` is a continuation that is about to be sent."""
        for deadline in self._open_ones():
            left = deadline._end - monotonic()
            if call.must_run:  # it is never cancelled: only the wait for it ends
                later(max(left, TIDY_SECONDS), partial(call.resume, deadline.error()))
            elif left > 0:
                deadline._add(call, left, later)
            elif sys.exception() is not None:
                later(TIDY_SECONDS, partial(call.cancel, deadline.error()))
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
