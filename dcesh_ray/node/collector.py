"""Turning what Python has freed into releases, outside the finalizers that report it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from dcesh_ray.node.heap import ClosureHeap, Hold
from dcesh_ray.node.membership import Membership


class Collector:
    def __init__(
        self,
        membership: Membership,
        heap: ClosureHeap,
        dropped: SimpleQueue[Any],
        retire_code: Callable[[Any], None],
        push: Callable[[str, bool], None],
        on_home_thread: Callable[[Callable[[], object]], None],
    ) -> None:
        self._lock = membership.lock
        self._heap = heap
        #: The weak references of freed proxies and code, or None, which only asks for a `tidy`.
        #: The host hands an item to `account`, and soon calls `tidy`.
        self.dropped = dropped
        self._retire_code = retire_code
        self._push = push
        self._on_home_thread = on_home_thread

    def account(self, dropped: Any) -> None:
        if dropped is not None:
            with self._lock:
                if isinstance(dropped, Hold):
                    self._heap.release(dropped)
                else:
                    self._retire_code(dropped)

    def catch_up(self) -> None:
        """Account for all that was freed, so that the next batches take the releases along."""
        if not self.dropped.empty():
            self._drain()
            self.dropped.put(None)  # not every owner will have a next batch

    def tidy(self) -> None:
        """Send the releases that no batch has taken along, and let go of the freed closures."""
        with self._lock:
            self._drain()
            freed, self._heap.freed = self._heap.freed, []
            owners = [node_id for node_id, changes in self._heap.ledgers.items() if changes]
        if freed:
            self._on_home_thread(freed.clear)
        for node_id in owners:
            self._push(node_id, False)

    def discard(self, value: Any) -> None:
        """Let go of `value` on the thread where its finalizers belong."""
        self._heap.freed.append(value)
        self.dropped.put(None)

    def _drain(self) -> None:
        with suppress(Empty):
            while True:
                self.account(self.dropped.get_nowait())
