"""Keeping time: the bell that a thread sleeps on, and a node's timers."""

from __future__ import annotations

import heapq
import itertools
from _thread import TIMEOUT_MAX, allocate_lock
from collections import deque
from collections.abc import Callable
from functools import partial

from dcesh_ray._clock import monotonic


class Bell:
    """Wakes one thread. A ring that comes before the wait is kept, and several count as one.

    A queue would do the same. But before Python 3.13, `SimpleQueue.get` blocks for ever if its
    timeout runs out at the wrong moment, and `threading.Event` uses locks that a node replaces.
    """

    __slots__ = ("_silence",)

    def __init__(self) -> None:
        self._silence = allocate_lock()
        self._silence.acquire()

    def ring(self) -> None:
        try:  # noqa: SIM105  (`suppress` is slow)
            self._silence.release()
        except RuntimeError:  # It has been rung already.
            pass

    def wait(self, seconds: float | None = None) -> bool:
        """Sleep until the bell rings. Return False if the time ran out first."""
        if seconds is None:
            return self._silence.acquire()
        return self._silence.acquire(timeout=min(max(seconds, 0), TIMEOUT_MAX))


class Timers:
    """All of a node's timers, on one thread, as Python 3.12 starts none once it is exiting."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._actions: dict[int, Callable[[], None]] = {}
        #: The times and numbers of the timers that `run` has yet to put in its plan.
        self._added: deque[tuple[float, int]] = deque()
        self._bell = Bell()
        self._is_stopped = False

    def __len__(self) -> int:
        return len(self._actions)

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        number = next(self._numbers)
        self._actions[number] = action
        self._added.append((monotonic() + seconds, number))
        self._bell.ring()
        return partial(self._call_off, number)

    def _call_off(self, number: int) -> None:
        self._actions.pop(number, None)

    def run(self) -> None:
        plan: list[tuple[float, int]] = []
        while not self._is_stopped:
            while self._added:
                heapq.heappush(plan, self._added.popleft())
            while plan and plan[0][0] <= monotonic():
                self._actions.pop(heapq.heappop(plan)[1], int)()
            if len(plan) > 2 * len(self._actions) + 1000:
                plan = sorted(entry for entry in plan if entry[1] in self._actions)
            self._bell.wait(plan[0][0] - monotonic() if plan else None)

    def stop(self) -> None:
        self._is_stopped = True
        self._bell.ring()
