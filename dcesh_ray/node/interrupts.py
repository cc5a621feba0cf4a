"""Stopping code that is running, and never in the middle of our own bookkeeping.

Nothing here costs a running call anything: the stack is looked at only once a stop is wanted.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enums, ten times slower
import ctypes
import itertools
import operator
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING, Any

from dcesh_ray.node.frames import is_interruptible

if TYPE_CHECKING:
    from dcesh_ray.node.worker import Task, Worker

_RETRY_SECONDS = 0.002
_REPEAT_SECONDS = 0.25

_set_async_exc = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_ulong, ctypes.py_object)(
    ("PyThreadState_SetAsyncExc", ctypes.pythonapi)
)


class Cancelled(BaseException):
    """Unwinds a call that nobody waits for any more. `except Exception` lets it pass."""


def hound(worker: Worker, thread: int) -> None:
    """Interrupt the cancelled tasks of `worker` whenever they run, until all have ended."""
    while worker.keep_hounding():
        pause = _REPEAT_SECONDS if _interrupt(worker, thread) else _RETRY_SECONDS
        worker.hound_alarm.wait(pause)
        worker.hound_alarm.clear()


def _interrupt(worker: Worker, thread: int) -> bool:
    if (running := worker.current) is None or not (task := running.owner).cancelled:
        return False
    # The frame comes first. All that is tested after it holds for as long as it is on top.
    top = sys._current_frames().get(thread)
    # One that is handling an exception is in a `finally`; one that is not has swallowed it.
    if (task.told and _is_handling(thread)) or not is_interruptible(top):
        return False
    if worker.current is not running or running.owner is not task:
        return False
    return _raise_in(thread, top, task)


def _is_handling(thread: int) -> bool:
    handled: Any = sys._current_exceptions().get(thread)
    return (handled[1] if isinstance(handled, tuple) else handled) is not None


def _raise_in(thread: int, top: FrameType | None, task: Task) -> bool:
    """Raise `Cancelled` in `thread` and mark `task` as told, if `top` is still its top frame.

    The test, the raise and the mark are one chain of C iterators. No bytecode runs between them,
    so the thread cannot get the GIL back and move on into our code.
    """
    frames = map(operator.call, [sys._current_frames])
    unmoved = map(operator.is_, map(dict.get, frames, [thread]), [top])
    raised = map(_set_async_exc, itertools.compress([thread], unmoved), [Cancelled])
    return bool(list(map(setattr, [task], ["told"], map(bool, raised))))


def is_stalled(worker: Worker, seen: list[Any]) -> bool:
    """Whether `worker` waits for another thread, or has not moved for two seconds.

    `seen` starts empty, and keeps what one look needs from the looks before it.
    """
    top = sys._current_frames().get(worker.thread or 0)
    if top is None or worker.current is None:
        return False
    place = (id(top), top.f_lasti)
    if seen[:1] != [place]:
        seen[:] = [place, time.monotonic()]
    return top.f_code.co_filename == threading.__file__ or time.monotonic() - seen[1] > 2


class CtrlCGuard:
    """While the main thread is in our code, holds Ctrl-C back until the next safe point."""

    def __init__(self, schedule: Callable[[Callable[[], None]], None]) -> None:
        self._schedule = schedule
        self._handler = self._handle
        self._previous: Any = None
        self._held = False

    def up(self) -> None:
        self._previous = _signal.getsignal(_signal.SIGINT)
        if callable(self._previous):
            _signal.signal(_signal.SIGINT, self._handler)

    def down(self) -> None:
        if _signal.getsignal(_signal.SIGINT) is self._handler:
            _signal.signal(_signal.SIGINT, self._previous)
        self._release()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C never waits.
        if self._held or is_interruptible(frame):
            self._held = False
            self._previous(number, frame)
        else:
            self._held = True
            self._schedule(self._release)

    def _release(self) -> None:
        if self._held:
            self._held = False
            self._previous(_signal.SIGINT, None)
