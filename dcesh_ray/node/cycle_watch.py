"""One node's part in finding cycles across nodes: what only its closure heap keeps alive."""

from __future__ import annotations

import gc
import sys
from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

from dcesh_ray.node.collector import Collector
from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.node.post import Post
from dcesh_ray.values.pointers import address_of
from dcesh_ray.values.reachability import Graph, survey

_REST_SECONDS, _LONGEST_REST = 2.0, 15.0
#: It rests this many times as long as its last look took.
_REST_FACTOR = 20
#: After this long with no work, Python's own collector runs once, as garbage can look like a root.
_QUIET_SECONDS = 5.0


class SeenCell(NamedTuple):
    vertex: int
    touches: int
    counts: dict[tuple[str, str], int]


class SeenHold(NamedTuple):
    vertex: int
    copies: dict[str, int]


class Look(NamedTuple):
    """A node's cells and proxies that have no root there, and the graph between them."""

    cells: dict[int, SeenCell]
    holds: dict[tuple[str, int], SeenHold]
    edges: dict[int, list[int]]
    made: dict[str, int]
    opened: dict[str, int]


class CycleWatch:
    def __init__(
        self,
        heap: ClosureHeap,
        post: Post,
        collector: Collector,
        lock: Any,
        activity: Callable[[], int | None],
    ) -> None:
        self._heap, self._post, self._collector, self._lock = heap, post, collector, lock
        self._activity = activity
        #: The node's activity at its last look. None if there is something new to look at.
        self._seen: int | None = None
        self._rest = _REST_SECONDS
        #: What held that look's proxies from outside, and their counts. A `del` shows only here.
        self._roots: list[Any] = []
        self._counts: list[int] = []
        self._quiet_for = 0.0
        self._has_collected = False
        #: On the keeper: the round that is under way, and the news that has come since it began.
        self.rounds_due = 0

    def has_news(self, seconds: float) -> bool:
        """Whether it is time for a look, now that `seconds` have passed."""
        self._rest -= seconds
        if not (self._roots or (self._heap.cells and self._heap.holds)):
            return False
        activity = self._activity()
        if activity != self._seen or self._counts != list(map(sys.getrefcount, self._roots)):
            self._has_collected = self._has_collected and activity == self._seen
            self._seen, self._quiet_for = None, 0.0
            self._watch([])
        self._quiet_for += seconds
        if self._seen is None and activity is not None and self._rest <= 0:
            self._rest = _REST_SECONDS
            return True
        return False

    def needs_collection(self) -> bool:
        is_due = bool(self._roots) and self._quiet_for >= _QUIET_SECONDS and not self._has_collected
        self._has_collected = self._has_collected or is_due
        return is_due

    def collect(self) -> None:
        self._roots, self._counts = [], []
        gc.collect()
        self._seen = None

    def look_again(self) -> None:
        self._seen = None

    def _watch(self, roots: list[Any]) -> None:
        if self._roots:
            self._collector.discard(self._roots)
        self._roots, self._counts = roots, list(map(sys.getrefcount, roots))

    def look(self) -> Look | None:
        """None if the node has work, or gets some meanwhile."""
        started, heap = perf_counter(), self._heap
        self._collector.tidy()
        if (activity := self._activity()) is None:
            return None
        self._roots, self._counts = [], []
        graph = survey(self._values, self._references, lambda: self._activity() != activity)
        self._rest = min(
            max(_REST_SECONDS, _REST_FACTOR * (perf_counter() - started)), _LONGEST_REST
        )
        with self._lock:
            if graph is None or self._activity() != activity:
                self._seen = None
                return None
            holds = self._holds_in(graph)
            cells = {
                ptr: SeenCell(id(cell.value), cell.touches, dict(cell.counts))
                for ptr, cell in heap.cells.items()
                if id(cell.value) in graph.edges
            }
            found = Look(cells, holds, graph.edges, dict(self._post.made), dict(self._post.opened))
        self._seen = activity if len(holds) == len(graph.proxies) else None
        roots = graph.roots
        del graph
        self._watch(roots)
        return found

    def _values(self) -> list[Any]:
        with self._lock:
            return [cell.value for cell in self._heap.cells.values()] if self._heap.holds else []

    def _references(self) -> Counter[int]:
        with self._lock:
            cells = self._heap.cells.values()
            return Counter(id(held) for c in cells for held in (c.value, c.key[0]))

    def _holds_in(self, graph: Graph) -> dict[tuple[str, int], SeenHold]:
        """But for those whose owner has yet to be told something."""
        holds = {}
        for vertex, proxy in graph.proxies.items():
            _, owner, ptr, _ = address_of(proxy)
            hold = self._heap.holds.get((owner, ptr))
            if hold is not None and hold() is proxy and self._post.is_flushed(owner):
                holds[owner, ptr] = SeenHold(vertex, dict(hold.copies))
        return holds
