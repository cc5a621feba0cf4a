"""A stream's home end: it runs ahead of its reader, as far as the reader's credit goes."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

from dcesh_ray._frames import calls_user_code
from dcesh_ray.scheduler import Task, run_coroutine

#: No item is made while this many bytes are on their way, or wait for the reader.
STREAM_BYTES = 64 * 2**20
# Items that come faster than this share a batch.
_QUICK_SECONDS = 0.0005


class Feeder:
    def __init__(self, task: Task, send: Callable[[list[Any], bool], int]) -> None:
        """`send([item], now)` gives the item's size."""
        self._task, self._send = task, send
        self._items, self._bytes = 0, STREAM_BYTES
        self._items_used = self._bytes_used = 0
        self._is_stopped = self._is_starved = False

    def credit(self, items: int, size: int) -> None:
        """On any thread."""
        self._items, self._bytes = self._items + items, self._bytes + size
        self._is_stopped = self._is_stopped or items < 0
        if self._is_starved:
            self._task.wake()

    def _has_room(self, ahead: int) -> bool:
        return self._items_used < self._items + ahead and self._bytes_used < self._bytes

    @calls_user_code
    def feed(self, iterable: Any, ahead: int) -> None:
        is_async = hasattr(iterable, "__aiter__") and not hasattr(iterable, "__iter__")
        iterator: Any = aiter(iterable) if is_async else iter(iterable)
        the_end = StopAsyncIteration if is_async else StopIteration
        try:
            while self._wait_for_room(ahead):
                started = perf_counter()
                try:
                    box = [run_coroutine(_anext(iterator)) if is_async else next(iterator)]
                except the_end:
                    return
                self._items_used += 1
                is_slow = perf_counter() - started > _QUICK_SECONDS
                is_urgent = is_slow or self._items_used == 1 or not self._has_room(ahead)
                self._bytes_used += self._send(box, is_urgent)
        finally:
            if is_async and hasattr(iterator, "aclose"):
                run_coroutine(_aclose(iterator))
            elif hasattr(iterator, "throw"):
                iterator.close()

    def _wait_for_room(self, ahead: int) -> bool:
        task = self._task
        task.checkpoint()
        if not task.worker.is_idle():  # as between the steps of any generator, others get a turn
            task.wake()
            task.pause()
        self._is_starved = True
        while not (self._is_stopped or self._has_room(ahead)):
            task.pause()
        self._is_starved = False
        return not self._is_stopped


@calls_user_code
async def _anext(iterator: Any) -> Any:
    return await anext(iterator)


@calls_user_code
async def _aclose(iterator: Any) -> None:
    await iterator.aclose()
