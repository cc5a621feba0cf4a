"""Stopping code that is running, and never in the middle of our own bookkeeping.

Nothing here costs a running call anything: the stack is read only once a stop is wanted.
"""

from __future__ import annotations

import _thread
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from signal import SIGINT
from types import FrameType
from typing import Any, Protocol

from dcesh_ray._clock import monotonic
from dcesh_ray._cpython import (
    end_wait_in,
    exception_handled_by,
    get_signal_handler,
    raise_in,
    set_signal_handler,
    top_frames,
)
from dcesh_ray._frames import collections_paused, is_interruptible
from dcesh_ray.scheduler.lanes import StartThread
from dcesh_ray.scheduler.timers import Bell

_RETRY_SECONDS = 0.002
_REPEAT_SECONDS = 0.25
_STALL_SECONDS = 2.0
_FOLDER = os.path.dirname(__file__)
_SLEEPING_FILES = (os.path.join(_FOLDER, "timers.py"), os.path.join(_FOLDER, "waiting.py"))
_WAITING_FILES = (threading.__file__, os.path.join(_FOLDER, "locks.py"))


class Cancelled(BaseException):
    """Unwinds a call that nobody waits for any more. `except Exception` lets it pass."""


class Interrupted(Cancelled, KeyboardInterrupt):
    """The first exception that a call gets when its caller got Ctrl-C."""


Interrupted.__name__ = "KeyboardInterrupt"


class Stoppable(Protocol):
    is_interrupted: bool
    cancelled: bool
    told: bool
    ended: bool

    @property
    def owner(self) -> Stoppable: ...


class Running(Protocol):
    """The part of a worker that says which task is running, and on which thread."""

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

    def interrupt(self, task: Stoppable, start_thread: StartThread) -> None:
        if self._worker.thread is None:
            return
        with self._lock:
            if not self._tasks:
                with suppress(RuntimeError):  # Python 3.12 is exiting, which ends the task too.
                    start_thread("dcesh-interrupt", self._keep_trying)
            self._tasks.add(task)
        self._bell.ring()

    def note_end(self) -> None:
        """Let the thread see that a task has ended, as that may be its last."""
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
        top = top_frames().get(thread)
        # A task that was told and still handles an exception is in a `finally`. Let that finish.
        if (task.told and is_handling(thread)) or not is_interruptible(top):
            return False
        if worker.current is not running or running.owner is not task:
            return False
        # A thread that has not moved, as in a long C call, has yet to get what was raised last.
        place, self._place = self._place, (id(task), id(top), top and top.f_lasti)
        is_first = not task.told or place == self._place
        # A coroutine never gets `KeyboardInterrupt`.
        is_ctrl_c = task.is_interrupted and is_first and task is running
        if is_raised := raise_in(thread, top, Interrupted if is_ctrl_c else Cancelled, task):
            end_wait_in(top)
        return is_raised


@collections_paused
def is_handling(thread: int) -> bool:
    return exception_handled_by(thread) is not None


class StallWatch:
    """Tells, over several polls, whether a worker waits for another thread or stands still."""

    def __init__(self, worker: Running) -> None:
        self._worker = worker
        self._place: object = None
        self._since = 0.0

    @collections_paused
    def is_stalled(self) -> bool:
        top = top_frames().get(self._worker.thread or 0)
        if top is None or self._worker.current is None:
            return False
        if (place := (id(top), top.f_lasti)) != self._place:
            self._place, self._since = place, monotonic()
        while top.f_code.co_filename in _SLEEPING_FILES and top.f_back is not None:
            top = top.f_back
        is_waiting = top.f_code.co_filename in _WAITING_FILES
        return is_waiting or monotonic() - self._since > _STALL_SECONDS


class CtrlCGuard:
    """Holds Ctrl-C back until the next safe point, while the main thread is in our code."""

    def __init__(self, schedule: Callable[[Callable[[], None]], None]) -> None:
        self._schedule = schedule
        self._handler = self._handle
        self._previous: Any = None
        self.is_holding = False

    def up(self) -> None:
        self._previous = get_signal_handler(SIGINT)
        if callable(self._previous):
            set_signal_handler(SIGINT, self._handler)

    def down(self) -> None:
        if get_signal_handler(SIGINT) is self._handler:
            set_signal_handler(SIGINT, self._previous)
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
            self._previous(SIGINT, None)
