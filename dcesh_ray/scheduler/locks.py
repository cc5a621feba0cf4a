"""`Lock` and `RLock` for a node's process, whose owner is a chain and not a thread.

A task that wants a lock which a waiting chain holds lets other tasks run. For any other lock it
blocks its thread, as in one process, so that the node switches nowhere else.
"""

from __future__ import annotations

import _thread
import os
import sys
import threading
from collections import deque
from contextlib import suppress
from math import inf
from types import FrameType
from typing import Any, NoReturn

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray._frames import may_raise_in
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.task import Caller, Task, current_caller, current_task
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.scheduler.waiting import wait_until

# A thread that blocks for a lock checks this often whether the holder has begun to wait.
_POLL_SECONDS = 0.02
_CONDITION_WAIT = threading.Condition.wait.__code__

# The mutex is re-entrant, as a finalizer that takes a lock can run anywhere.
_mutex: Any = _thread.RLock()
if hasattr(os, "register_at_fork"):  # The thread that holds it is not in the child.
    os.register_at_fork(after_in_child=_mutex._at_fork_reinit)


def solver_deadlock(what: str) -> DceshError:
    return DceshError(
        f"this call waits inside a solver for {what}, which cannot go on until the solver has "
        "left their thread. Wait outside the solver, or give the locus `max_concurrency`"
    )


class _Hold:
    __slots__ = ("caller", "chain", "count")

    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self.chain: Chain = caller.owner.chain
        self.count = 1


class _Waiter:
    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self.chain = caller.owner.chain
        self.bell = Bell()
        self._is_woken = False

    def take_wake(self) -> bool:
        """Say whether it has been woken. The caller must then try the lock again."""
        if is_woken := self._is_woken:
            self._is_woken = False
        return is_woken

    def wake(self) -> None:
        self._is_woken = True
        self.bell.ring()
        if isinstance(self.caller, Task):
            self.caller.wake()


class Lock:
    __module__ = "threading"
    __slots__ = ("__weakref__", "_gate", "_holds", "_waiters", "is_shared")
    _native: Any = _thread.LockType

    def __init__(self) -> None:
        self._gate: Any = _thread.allocate_lock()
        #: The first hold is that of the chain which took the lock. Each branch that has re-entered
        #: adds one.
        self._holds: list[_Hold] = []
        self._waiters: deque[_Waiter] | None = None
        #: Whether other nodes can reach it. Then waiting for it never blocks a node.
        self.is_shared = False

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if timeout != -1:
            _thread.allocate_lock().acquire(blocking, timeout)  # This raises for bad arguments.
        caller = current_caller()
        return self._take(caller) or (blocking and self._wait(caller, timeout, sys._getframe(1)))

    def __enter__(self) -> bool:
        caller = current_caller()
        if not self._take(caller):
            self._wait(caller, -1, sys._getframe(1))
        if isinstance(caller, Task) and not self.is_shared:
            caller.locks.append(self)
        return True

    def __exit__(self, *_: object) -> None:
        if (task := current_task()) is not None and self in task.locks:
            task.locks.remove(self)
        self.release()

    def release(self) -> None:
        self._holds.clear()
        self._gate.release()
        if self._waiters:
            self.wake_next()

    def locked(self) -> bool:
        return bool(self._holds) or self._gate.locked()

    def _take(self, caller: Caller) -> bool:
        if self._holds or not self._gate.acquire(False):
            return False
        self._holds.append(_Hold(caller))
        return True

    def _admits(self, caller: Caller, chain: Chain) -> bool:
        return not self._holds

    def _poll_seconds(self) -> float:
        """Return how long a waiting task may sleep before it must try the lock again."""
        return inf

    def _wait(self, caller: Caller, timeout: float, frame: FrameType | None) -> bool:
        """Wait for the lock, and take it. With no `frame`, the wait cannot be cancelled."""
        deadline = inf if timeout < 0 else monotonic() + timeout
        may_cancel = frame is not None and may_raise_in(frame)
        waiter = _Waiter(caller)
        with _mutex:
            waiters = self._waiters = deque() if self._waiters is None else self._waiters
            waiters.append(waiter)
        try:
            while not self._take(caller):
                if (left := deadline - monotonic()) <= 0:
                    return False
                if isinstance(caller, Task) and may_cancel:
                    caller.checkpoint()
                switches = isinstance(caller, Task) and self._is_worth_a_switch(caller)
                wait_until(
                    waiter.take_wake,
                    min(left, self._poll_seconds() if switches else _POLL_SECONDS),
                    obeys_timeout=False,
                    obeys_cancel=may_cancel,
                    bell=None if switches else waiter.bell,
                )
            return True
        finally:
            with _mutex, suppress(ValueError):
                waiters.remove(waiter)
            if waiters and not (self._holds and self._holds[-1].caller is caller):
                self.wake_next()  # This waiter may have been woken in another's place.

    #: These two let `dcesh stack` tell from a task's frames whom it waits for.
    waiting_code = _wait.__code__

    def holding_chain(self) -> Chain:
        return next((hold.chain for hold in self._holds[-1:]), ())

    def _is_worth_a_switch(self, task: Task) -> bool:
        holder = next((hold.caller for hold in self._holds[-1:]), None)
        if isinstance(holder, Task) and not holder.ended:
            if task.would_hold_back(holder):
                raise solver_deadlock("a lock that another call holds")
            holder.wanted_locks = holder.wanted_locks or set()
            holder.wanted_locks.add(self)
        return self.is_shared or (holder is not None and holder.is_waiting)

    def wake_next(self) -> None:
        with _mutex, suppress(IndexError):
            waiters = self._waiters or ()
            for index in range(len(waiters)):
                waiter = waiters[index]
                if self._admits(waiter.caller, waiter.chain):
                    waiter.wake()
                    if not getattr(waiter.caller, "is_held_back", False):
                        return

    def _at_fork_reinit(self) -> None:
        self._gate._at_fork_reinit()
        self._holds, self._waiters = [], None

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._native

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError(f"cannot pickle '_thread.{self._native.__name__}' object")

    def __repr__(self) -> str:
        state = "locked" if self._holds else "unlocked"
        return f"<{state} _thread.{self._native.__name__} object at {id(self):#x}>"


class RLock(Lock):
    """A lock that its chain can take again, as can the calls that the chain waits for.

    Those calls enter one at a time.
    """

    __module__ = "threading"
    __slots__ = ()
    _native = _thread.RLock

    def _take(self, caller: Caller) -> bool:
        if not self._holds:
            return super()._take(caller)
        with _mutex:
            chain = caller.owner.chain
            if not (self._holds and self._admits(caller, chain)):
                return super()._take(caller)
            if (last := self._holds[-1]).caller is caller:
                last.count += 1
            else:
                self._holds.append(_Hold(caller))
            return True

    def _admits(self, caller: Caller, chain: Chain) -> bool:
        for last in self._holds[-1:]:
            holders = (*last.chain[-1:], *getattr(last.caller, "awaited", ())[-1:])
            return last.caller is caller or any(number in chain for number in holders)
        return True

    def _is_owned(self) -> bool:
        caller = current_caller()
        for last in self._holds[-1:]:
            return last.caller is caller or last.chain[-1:] == caller.owner.chain[-1:]
        return False

    def _may_release(self) -> bool:
        # A call that has ended with the lock held has left it to the node's later calls.
        is_left = bool(self._holds) and getattr(self._holds[-1].caller, "ended", False)
        return self._is_owned() or (is_left and not self.is_shared)

    def release(self) -> None:
        with _mutex:
            index = self._index_to_release()
            hold = self._holds[index]
            hold.count -= 1
            if hold.count:
                return
            del self._holds[index]
            if not self._holds:
                self._gate.release()
        if self._waiters:
            self.wake_next()

    def _index_to_release(self) -> int:
        if self._may_release():
            return -1
        # A call that is cancelled does not wait for its branches, which may still be inside.
        caller = current_caller()
        for index, hold in enumerate(self._holds):
            if hold.caller is caller or hold.chain[-1:] == caller.owner.chain[-1:]:
                return index
        raise RuntimeError("cannot release un-acquired lock")

    def _recursion_count(self) -> int:
        return sum(hold.count for hold in self._holds) if self._is_owned() else 0

    def _release_save(self) -> Any:
        with _mutex:
            self._index_to_release()
            holds, self._holds = self._holds, []
            self._gate.release()
        self.wake_next()
        return holds

    def _acquire_restore(self, holds: Any) -> None:
        caller = current_caller()
        if not self._take(caller):
            self._wait(caller, -1, None)
        with _mutex:
            self._holds[-1:] = holds


class _Notification:
    """The lock that `Condition.wait` blocks its thread on. A cancellation ends that wait."""

    def __init__(self) -> None:
        self._is_free, self._bell = True, Bell()

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        seconds = 0 if not blocking else None if timeout < 0 else timeout
        if not wait_until(lambda: self._is_free, seconds, obeys_timeout=False, bell=self._bell):
            return False
        self._is_free = False
        return True

    def release(self) -> None:
        self._is_free = True
        self._bell.ring()


def allocate_lock() -> Any:
    """Make the lock under every wait on a condition, and so on a queue, event or future."""
    task, frame = current_task(), sys._getframe(1)
    if task is not None and frame.f_code is _CONDITION_WAIT and may_raise_in(frame):
        return _Notification()
    return _thread.allocate_lock()
