"""All of a node's timers, on one thread: Python 3.12 starts no new one once it is exiting."""

from __future__ import annotations

import sched
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

_LONGEST_SLEEP = 3600.0


class Timers:
    def __init__(self) -> None:
        self._plan = sched.scheduler()
        self._news: SimpleQueue[bool] = SimpleQueue()

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        event = self._plan.enter(seconds, 0, action)
        self._news.put(True)

        def call_off() -> None:
            with suppress(ValueError):  # it has run
                self._plan.cancel(event)

        return call_off

    def run(self) -> None:
        while True:
            delay = self._plan.run(blocking=False)
            with suppress(Empty):
                if not self._news.get(timeout=min(delay or _LONGEST_SLEEP, _LONGEST_SLEEP)):
                    return

    def stop(self) -> None:
        self._news.put(False)
