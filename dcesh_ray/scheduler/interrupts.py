"""Stopping code that is running, and never in the middle of our own bookkeeping.

Nothing here costs a running call anything: the stack is looked at only once a stop is wanted.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enums, ten times slower
import _thread
import ctypes
import itertools
import operator
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType, SimpleNamespace
from typing import Any, Protocol

from dcesh_ray._frames import collections_paused, is_interruptible
from dcesh_ray.scheduler.bell import Bell

_RETRY_SECONDS = 0.002
_REPEAT_SECONDS = 0.25
_STALL_SECONDS = 2.0
_WAITING_FILES = (threading.__file__, os.path.join(os.path.dirname(__file__), "locks.py"))

_set_async_exc = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_ulong, ctypes.py_object)(
    ("PyThreadState_SetAsyncExc", ctypes.pythonapi)
)


class Cancelled(BaseException):
    """Unwinds a call that nobody waits for any more. `except Exception` lets it pass."""


class Interrupted(Cancelled, KeyboardInterrupt):
    """What a call gets first if its caller got Ctrl-C."""


Interrupted.__name__ = "KeyboardInterrupt"


class Stoppable(Protocol):
    is_interrupted: bool
    cancelled: bool
    told: bool
    ended: bool

    @property
    def owner(self) -> Stoppable: ...


class Running(Protocol):
    """Who is running, and on which thread."""

    thread: int | None

    @property
    def current(self) -> Stoppable | None: ...


class Interrupter:
    """Raises `Cancelled` in a worker's cancelled tasks whenever they run, until all have ended."""

    def __init__(self, worker: Running) -> None:
        self._worker = worker
        self._tasks: set[Stoppable] = set()
        self._place: object = None
        self._lock = _thread.allocate_lock()
        self._bell = Bell()

    def interrupt(self, task: Stoppable) -> None:
        if self._worker.thread is None:
            return
        with self._lock:
            if not self._tasks:
                with suppress(RuntimeError):  # Python 3.12 is exiting, which ends the task too
                    threading.Thread(target=self._keep_trying, daemon=True).start()
            self._tasks.add(task)
        self._bell.ring()

    def _keep_trying(self) -> None:
        while True:
            with self._lock:
                self._tasks = {task for task in self._tasks if not task.ended}
                if not self._tasks:
                    return
            self._bell.wait(_REPEAT_SECONDS if self._try() else _RETRY_SECONDS)

    @collections_paused
    def _try(self) -> bool:
        worker = self._worker
        running, thread = worker.current, worker.thread
        if running is None or thread is None or not (task := running.owner).cancelled:
            return False
        # The frame is read first: what is tested after it holds for as long as it stays on top.
        top = sys._current_frames().get(thread)
        # A task that was told and still handles an exception is in a `finally`. Let that finish.
        if (task.told and is_handling(thread)) or not is_interruptible(top):
            return False
        if worker.current is not running or running.owner is not task:
            return False
        # A thread that has not moved, as in a long C call, has yet to get what was raised last.
        place, self._place = self._place, (id(task), id(top), top and top.f_lasti)
        is_first = not task.told or place == self._place
        is_ctrl_c = task.is_interrupted and is_first and task is running  # not in a coroutine
        return raise_in(thread, top, Interrupted if is_ctrl_c else Cancelled, task)


@collections_paused
def is_handling(thread: int) -> bool:
    handled: Any = sys._current_exceptions().get(thread)
    return (handled[1] if isinstance(handled, tuple) else handled) is not None


def raise_in(
    thread: int, top: FrameType | None, error: type[BaseException], task: object = None
) -> bool:
    """Raise `error` in `thread` and mark `task` as told, if `top` is still its top frame.

    The test, the raise and the mark are one chain of C iterators. No bytecode runs between them,
    so the thread cannot get the GIL back and move on into our code.
    """
    frames = map(operator.call, [sys._current_frames])
    unmoved = map(operator.is_, map(dict.get, frames, [thread]), [top])
    raised = map(_set_async_exc, itertools.compress([thread], unmoved), [error])
    return bool(list(map(setattr, [task or SimpleNamespace()], ["told"], map(bool, raised))))


class StallWatch:
    """Tells, over several looks, whether a worker waits for another thread or stands still."""

    def __init__(self, worker: Running) -> None:
        self._worker = worker
        self._place: object = None
        self._since = 0.0

    @collections_paused
    def is_stalled(self) -> bool:
        top = sys._current_frames().get(self._worker.thread or 0)
        if top is None or self._worker.current is None:
            return False
        if (place := (id(top), top.f_lasti)) != self._place:
            self._place, self._since = place, time.monotonic()
        is_waiting = top.f_code.co_filename in _WAITING_FILES
        return is_waiting or time.monotonic() - self._since > _STALL_SECONDS


class CtrlCGuard:
    """While the main thread is in our code, holds Ctrl-C back until the next safe point."""

    def __init__(self, schedule: Callable[[Callable[[], None]], None]) -> None:
        self._schedule = schedule
        self._handler = self._handle
        self._previous: Any = None
        self.is_holding = False

    def up(self) -> None:
        self._previous = _signal.getsignal(_signal.SIGINT)
        if callable(self._previous):
            _signal.signal(_signal.SIGINT, self._handler)

    def down(self) -> None:
        if _signal.getsignal(_signal.SIGINT) is self._handler:
            _signal.signal(_signal.SIGINT, self._previous)
        if self.is_holding:
            self._release()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C never waits.
        if self.is_holding or is_interruptible(frame):
            self.is_holding = False
            self._previous(number, frame)
        else:
            self.is_holding = True
            self._schedule(self._release)

    def _release(self) -> None:
        if self.is_holding:
            self.is_holding = False
            self._previous(_signal.SIGINT, None)
