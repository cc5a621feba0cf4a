"""Lets one chain of calls at a time use an object, in order of arrival.

No save then holds half a call. A call that the chain itself waits for, such as a callback that
uses the object again, is let in at once.
"""

from __future__ import annotations

from _thread import allocate_lock
from collections import deque
from math import inf
from typing import Any

from dcesh_ray.scheduler import Caller, Task, current_caller
from dcesh_ray.scheduler.chains import submitter_of
from dcesh_ray.scheduler.waiting import wait_until

# Nobody announces that a call has begun to wait for its job, so a job looks this often.
_JOB_POLL_SECONDS = 0.05
_LOCK_POLL_SECONDS = 0.001


class Turn:
    def __init__(self, lock: Any) -> None:
        """`lock` is the node's."""
        self._lock = lock
        self.inside: list[Caller] = []
        self.queue: deque[Caller] = deque()

    @property
    def is_wanted(self) -> bool:
        return bool(self.inside or self.queue)

    def enter(self, caller: Caller) -> bool:
        """Wait for the turn. Return True if `caller` is part of a call that has it already."""
        with self._lock:
            if not (self.inside or self.queue):
                self.inside.append(caller)
                return False
            self.queue.append(caller)
            submitter = submitter_of(caller.owner.chain)
            is_own_job = any(each.owner.chain[-1:] == submitter for each in self.inside)
        try:
            wait_until(lambda: self._admits(caller), poll=_JOB_POLL_SECONDS if is_own_job else inf)
        except BaseException:
            with self._lock:
                self.queue.remove(caller)
                self._wake_next()
            raise
        return self.inside[0] is not caller

    def _admits(self, caller: Caller) -> bool:
        with self._lock:
            may_enter = self.waits_for(caller) if self.inside else self.queue[0] is caller
            if may_enter:
                self.queue.remove(caller)
                self.inside.append(caller)
            return may_enter

    def waits_for(self, caller: Caller) -> bool:
        """Say whether a call that has the turn is waiting for `caller`."""
        with self._lock:
            return any(_waits_for(each, caller) for each in self.inside)

    def leave(self, caller: Caller) -> None:
        with self._lock:
            self.inside.remove(caller)
            self._wake_next()

    def _wake_next(self) -> None:
        if self.queue and not self.inside:
            self.queue[0].wake()


class SavingLock:
    """A re-entrant lock for one call at a time, whose waiters leave their thread to other calls."""

    def __init__(self) -> None:
        self._lock, self._depth = allocate_lock(), 0
        self._holder: Caller | None = None

    def __enter__(self) -> None:
        if (caller := current_caller()) is not self._holder:
            wait_until(self._take, obeys_timeout=False, obeys_cancel=False, poll=_LOCK_POLL_SECONDS)
        self._holder = caller
        self._depth += 1

    def _take(self) -> bool:
        return self._lock.acquire(blocking=False)

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._holder = None
            self._lock.release()


def _waits_for(holder: Caller, caller: Caller) -> bool:
    # A thread's next call has the same chain as its last, which may still be unwinding.
    if not isinstance(holder, Task) or holder.cancelled or not holder.children:
        return False
    return any(own[-1] in caller.owner.chain for own in (holder.chain, holder.awaited) if own)
