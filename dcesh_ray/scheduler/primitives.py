"""Waits that let other tasks run: for a job, a future, and the objects of `threading` and `queue`.

Such an object becomes *shared* when a ref to it is made or used. From then on a task that waits on
it pauses, as the call that it waits for may need the same thread.
"""

from __future__ import annotations

import _thread
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial, wraps
from math import inf
from time import monotonic
from typing import Any

from dcesh_ray.scheduler.locks import Lock, RLock
from dcesh_ray.scheduler.task import Caller, Task, current_task

_LOOK_SECONDS = 0.01
_WITH_CONDITIONS = (queue.Queue, threading.Event, threading.Semaphore, threading.Barrier, Future)
_LOCKS = (Lock, _thread.LockType, _thread.RLock)
WAITABLE = (*_LOCKS, threading.Condition, threading.Thread, queue.SimpleQueue, *_WITH_CONDITIONS)
#: Those whose `acquire` is undone by `release`.
ACQUIRABLE = (*_LOCKS, threading.Condition, threading.Semaphore)


class PausingEvent:
    """A `threading.Event` whose `wait` pauses one task, and leaves its thread to the others."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.is_set = False

    def set(self, *_: object) -> None:
        self.is_set = True
        self._task.wake()

    #: `Condition.notify` takes its waiters for locks.
    release = set

    def clear(self) -> None:
        self.is_set = False

    def wait(self, timeout: float | None = None) -> bool:
        task, is_late = self._task, []

        def expire() -> None:
            is_late.append(True)
            task.wake()

        call_off = None if timeout is None else task.scheduler.later(max(timeout, 0), expire)
        try:
            while not (self.is_set or is_late):
                task.pause()
        finally:
            if call_off is not None:
                call_off()
        return self.is_set


def wait_pausing(condition: Any, timeout: float | None = None) -> bool:
    """`Condition.wait`, for a task."""
    task = current_task()
    if task is None:
        return bool(type(condition).wait(condition, timeout))
    if not condition._is_owned():
        raise RuntimeError("cannot wait on un-acquired lock")
    event = PausingEvent(task)
    condition._waiters.append(event)
    saved = condition._release_save()
    is_told = False
    try:
        is_told = event.wait(timeout)
    finally:
        condition._acquire_restore(saved)
        with suppress(ValueError):
            condition._waiters.remove(event)
        if event.is_set and not is_told:
            condition.notify()  # it gave up as it was notified, so another gets that turn
    return is_told


def shared(obj: Any) -> Any:
    """Make waiting on `obj`, one of `WAITABLE`, pause. Gives what to call its methods on."""
    if isinstance(obj, Lock):
        obj.is_shared = True
    elif isinstance(obj, _LOCKS):
        return _around(obj)
    elif isinstance(obj, queue.SimpleQueue):
        return _PolledQueue(obj)
    elif isinstance(obj, threading.Condition):
        _share_condition(obj)
    elif isinstance(obj, threading.Thread):
        if type(obj).join is threading.Thread.join:
            vars(obj).setdefault("join", partial(_join_pausing, obj))
    else:
        for part in list(vars(obj).values()):
            if type(part) is threading.Condition and not _is_pausing(part):
                vars(part)["wait"] = partial(wait_pausing, part)
    return obj


def _join_pausing(thread: threading.Thread, timeout: float | None = None) -> None:
    task = current_task()
    threading.Thread.join(thread, timeout if task is None else 0)
    deadline = inf if timeout is None else monotonic() + timeout
    while task is not None and thread.is_alive() and (left := deadline - monotonic()) > 0:
        PausingEvent(task).wait(min(left, _LOOK_SECONDS))


def _is_pausing(condition: Any) -> bool:
    return getattr(condition.wait, "func", None) is wait_pausing


def _share_condition(condition: Any) -> None:
    if not _is_pausing(condition):
        condition._lock = lock = shared(condition._lock)
        for name in ("acquire", "release", "_release_save", "_acquire_restore", "_is_owned"):
            if hasattr(lock, name):
                setattr(condition, name, getattr(lock, name))
        if type(condition).wait is threading.Condition.wait:
            condition.wait = partial(wait_pausing, condition)


# The driver's process is the user's, so its locks are Python's own, and are wrapped.

_wrappers: weakref.WeakValueDictionary[int, Lock] = weakref.WeakValueDictionary()
#: A wrapper must last for as long as it knows who holds its lock.
_held: set[Lock] = set()


class _AroundLock(Lock):
    __slots__ = ()

    def _take(self, caller: Caller) -> bool:
        if self._holds and not self._gate.locked():  # it was released behind our back
            self._holds.clear()
        return super()._take(caller)

    def _look_seconds(self) -> float:
        return _LOOK_SECONDS


class _AroundRLock(RLock):
    """Where it has no holder of its own, the thread may hold the lock inside directly."""

    __slots__ = ()

    def _take(self, caller: Caller) -> bool:
        if is_taken := super()._take(caller):
            _held.add(self)
        return is_taken

    def _look_seconds(self) -> float:
        return _LOOK_SECONDS

    def release(self) -> None:
        if self._holds:
            super().release()
        else:
            self._gate.release()
        if not self._holds:
            _held.discard(self)

    def _is_owned(self) -> bool:
        return super()._is_owned() if self._holds else bool(self._gate._is_owned())

    def _release_save(self) -> Any:
        holds = super()._release_save() if self._holds else []
        return holds, self._gate._release_save() if self._gate._is_owned() else None

    def _acquire_restore(self, saved: Any) -> None:
        holds, direct = saved
        super()._acquire_restore(holds)
        for _ in range(0 if direct is None else direct[0]):
            self._gate.acquire()
        if not holds:
            self._gate.release()


def _around(native: Any) -> Lock:
    wrapper = _AroundLock() if type(native) is _thread.LockType else _AroundRLock()
    wrapper._gate, wrapper.is_shared = native, True
    return _wrappers.setdefault(id(native), wrapper)


class _PolledQueue:
    def __init__(self, inner: queue.SimpleQueue[Any]) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        task = current_task()
        if task is None or not block or (timeout is not None and timeout <= 0):
            return self._inner.get(block, timeout)
        deadline = inf if timeout is None else monotonic() + timeout
        while (left := deadline - monotonic()) > 0:
            with suppress(queue.Empty):
                return self._inner.get_nowait()
            PausingEvent(task).wait(min(left, _LOOK_SECONDS))
        return self._inner.get_nowait()


def count_permits() -> None:
    """For a node's process: a semaphore switches where a waiting call holds one of its permits."""
    semaphore: Any = threading.Semaphore
    acquire = semaphore.acquire

    @wraps(acquire)
    def acquiring(self: Any, blocking: bool = True, timeout: float | None = None) -> bool:
        holders = _holders_of(self)
        if is_taken := bool(acquire(self, blocking, timeout)):
            holders.append(current_task())
        return is_taken

    semaphore.acquire = semaphore.__enter__ = acquiring
    for kind in (semaphore, threading.BoundedSemaphore):
        setattr(kind, "release", _counting(kind.release))  # noqa: B010


def _counting(release: Callable[[Any, int], None]) -> Callable[..., None]:
    @wraps(release)
    def releasing(self: Any, n: int = 1) -> None:
        release(self, n)
        holders, task = _holders_of(self), current_task()
        for _ in range(min(n, len(holders))):
            with suppress(ValueError, IndexError):
                holders.remove(task if task in holders else holders[0])

    return releasing


def _holders_of(semaphore: Any) -> list[Task | None]:
    condition = semaphore._cond
    holders: list[Task | None] = vars(condition).setdefault("holders", [])
    if "wait" not in vars(condition):
        condition.wait = partial(_wait_for_permit, condition)
    return holders


def _wait_for_permit(condition: Any, timeout: float | None) -> bool:
    is_held = any(task is not None and task.is_waiting for task in list(condition.holders))
    wait: Callable[..., bool] = wait_pausing if is_held else threading.Condition.wait
    return wait(condition, timeout)
