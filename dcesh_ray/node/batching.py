"""When the results of several calls may wait for one batch.

A result is held back while its worker has more to do. But the next call may be C code that keeps
the GIL, and then nothing could be sent until it ended. So results wait only behind code whose
last call was quick.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

from dcesh_ray.tasks import Worker, invoke

_QUICK_SECONDS = 0.001
_MOST_REMEMBERED = 10_000


class ResultBatching:
    def __init__(self, flush: Callable[[], None]) -> None:
        self._flush = flush
        #: The workers that have results waiting.
        self.holding: set[Worker] = set()
        self._quick: set[object] = set()

    def is_last(self, worker: Worker) -> bool:
        """Whether the result that `worker` has just made should leave at once."""
        if worker.is_idle():
            self.holding.discard(worker)
            return True
        self.holding.add(worker)
        return False

    def invoke(self, worker: Worker, code: object, function: Any, args: Any, kwargs: Any) -> Any:
        """Call `function`, known as `code`, on a worker that is `holding`."""
        if worker.is_idle() or code not in self._quick:
            self.holding.discard(worker)
            self._flush()
        started = perf_counter()
        value = invoke(function, args, kwargs)
        if perf_counter() - started > _QUICK_SECONDS:
            self._quick.discard(code)
        else:
            if len(self._quick) > _MOST_REMEMBERED:
                self._quick.clear()
            self._quick.add(code)
        return value
