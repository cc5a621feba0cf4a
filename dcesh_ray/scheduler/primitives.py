"""Waiting on the objects of `threading` and `queue` in a way that lets other tasks run.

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
from typing import Any

from dcesh_ray._cpython import is_owned
from dcesh_ray.scheduler.locks import Lock, RLock
from dcesh_ray.scheduler.task import Caller, Task, current_task
from dcesh_ray.scheduler.waiting import PausingEvent, wait_until

# A thread, a `SimpleQueue` and a native lock cannot tell anyone when they change.
_POLL_SECONDS = 0.01
_WITH_CONDITIONS = (queue.Queue, threading.Event, threading.Semaphore, threading.Barrier, Future)
_LOCKS = (Lock, _thread.LockType, _thread.RLock)
WAITABLE = (*_LOCKS, threading.Condition, threading.Thread, queue.SimpleQueue, *_WITH_CONDITIONS)
#: The classes whose `acquire` is undone by `release`.
ACQUIRABLE = (*_LOCKS, threading.Condition, threading.Semaphore)


class _Notified(PausingEvent):
    """One of a condition's waiters, which `Condition.notify` takes for locks."""

    def release(self) -> None:
        self.set()


def wait_pausing(condition: Any, timeout: float | None = None) -> bool:
    """Do as `Condition.wait` does, but leave the thread to other tasks."""
    if current_task() is None:
        return bool(type(condition).wait(condition, timeout))
    if not condition._is_owned():
        raise RuntimeError("cannot wait on un-acquired lock")
    event = _Notified(obeys_timeout=False)
    condition._waiters.append(event)
    held = condition._release_save()
    is_told = False
    try:
        is_told = event.wait(timeout)
    finally:
        condition._acquire_restore(held)
        with suppress(ValueError):
            condition._waiters.remove(event)
        if event.is_set and not is_told:
            condition.notify()  # It gave up just as it was notified, so another gets that turn.
    return is_told


def shared(obj: Any) -> Any:
    """Make waits on `obj`, one of `WAITABLE`, pause. Return what to call its methods on."""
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
    if task is not None:
        wait_until(lambda: not thread.is_alive(), timeout, obeys_timeout=False, poll=_POLL_SECONDS)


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
        if self._holds and not self._gate.locked():  # The native lock was released directly.
            self._holds.clear()
        return super()._take(caller)

    def _poll_seconds(self) -> float:
        return _POLL_SECONDS


class _AroundRLock(RLock):
    """Wraps a native `RLock`, which a thread may also hold directly while the wrapper is free."""

    __slots__ = ()

    def _take(self, caller: Caller) -> bool:
        if is_taken := super()._take(caller):
            _held.add(self)
        return is_taken

    def _poll_seconds(self) -> float:
        return _POLL_SECONDS

    def release(self) -> None:
        if self._holds:
            super().release()
        else:
            self._gate.release()
        if not self._holds:
            _held.discard(self)

    def _is_owned(self) -> bool:
        return super()._is_owned() if self._holds else is_owned(self._gate)

    def _release_save(self) -> Any:
        holds = super()._release_save() if self._holds else []
        return holds, self._gate._release_save() if is_owned(self._gate) else None

    def _acquire_restore(self, held: Any) -> None:
        holds, direct = held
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
        if current_task() is None or not block or (timeout is not None and timeout <= 0):
            return self._inner.get(block, timeout)
        taken = []

        def take() -> bool:
            with suppress(queue.Empty):
                taken.append(self._inner.get_nowait())
            return bool(taken)

        if wait_until(take, timeout, obeys_timeout=False, poll=_POLL_SECONDS):
            return taken[0]
        raise queue.Empty


def count_permits() -> None:
    """Make a semaphore switch tasks when a waiting call holds one of its permits.

    This is only for a node's own process.
    """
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
