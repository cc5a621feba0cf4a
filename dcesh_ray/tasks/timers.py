"""All of a node's timers, on one thread: Python 3.12 starts no new one once it is exiting."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic

_LONGEST_SLEEP = 3600.0


class Timers:
    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._actions: dict[int, Callable[[], None]] = {}
        self._news: SimpleQueue[tuple[float, int] | None] = SimpleQueue()

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        number = next(self._numbers)
        self._actions[number] = action
        self._news.put((monotonic() + seconds, number))
        return partial(self._call_off, number)

    def _call_off(self, number: int) -> None:
        self._actions.pop(number, None)

    def run(self) -> None:
        plan: list[tuple[float, int]] = []
        while True:
            while plan and plan[0][0] <= monotonic():
                self._actions.pop(heapq.heappop(plan)[1], int)()
            if len(plan) > 2 * len(self._actions) + 1000:
                plan = sorted(entry for entry in plan if entry[1] in self._actions)
            delay = min(plan[0][0] - monotonic(), _LONGEST_SLEEP) if plan else _LONGEST_SLEEP
            with suppress(Empty):
                if (entry := self._news.get(timeout=max(delay, 0))) is None:
                    return
                heapq.heappush(plan, entry)

    def stop(self) -> None:
        self._news.put(None)
