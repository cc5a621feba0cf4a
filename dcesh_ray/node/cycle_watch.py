"""One node's part in finding cycles across nodes: what only its closure heap keeps alive."""

from __future__ import annotations

import gc
import sys
from collections import Counter
from collections.abc import Callable, Container
from time import thread_time
from typing import Any, NamedTuple

from dcesh_ray.node.heap import Cell, ClosureHeap, Collector
from dcesh_ray.node.post import Post
from dcesh_ray.serialize import heap_graph
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.heap_graph import let_go

_REST_SECONDS, _LONGEST_REST = 2.0, 15.0
#: A rest is this many times as long as the work before it, which so takes under 5% of the time.
REST_FACTOR = 20
#: After this long with no work, Python's own collector runs once, as garbage can look like a root.
_QUIET_SECONDS = 5.0
#: A node asks for a round, however busy it is, when it has gained this many cells and proxies.
_GROWTH = 16


class SeenCell(NamedTuple):
    vertex: int
    touches: int
    counts: dict[tuple[NodeId, NodeId], int]


class SeenHold(NamedTuple):
    vertex: int
    copies: dict[NodeId, int]


class Survey(NamedTuple):
    """A node's cells and proxies that have no root there, and the graph between them."""

    cells: dict[int, SeenCell]
    holds: dict[tuple[NodeId, int], SeenHold]
    edges: dict[int, list[int]]
    made: dict[NodeId, int]
    opened: dict[NodeId, int]
    #: The processor seconds that cycles have taken from the node's work since its last survey.
    cost: float = 0.0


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
        #: The node's activity at its last survey, or None if it has changed since.
        self._seen: int | None = None
        self._activity_at_tick: int | None = None
        self._rest = _REST_SECONDS
        #: The objects that rooted the last survey's proxies, and their reference counts. A `del`
        #: sends no message, so it shows only in these counts.
        self._roots: list[Any] = []
        self._counts: list[int] = []
        self._quiet_for = 0.0
        self._has_collected = False
        #: The fewest cells and proxies that the node has had since its last survey.
        self._smallest = 0
        self._cost = 0.0
        #: On the keeper: whether a node has asked for a round, and when the next may start.
        self.is_round_due = False
        self.next_round = 0.0

    def pass_time(self, seconds: float) -> None:
        self._rest -= seconds
        self._quiet_for += seconds
        self._smallest = min(self._smallest, self._size())
        activity = self._activity_at_tick = self._activity() if self._may_have_cycles() else None
        if activity != self._seen or self._counts != list(map(sys.getrefcount, self._roots)):
            self._has_collected = self._has_collected and activity == self._seen
            self._seen, self._quiet_for = None, 0.0
            self._watch([])

    def _size(self) -> int:
        return len(self._heap.cells) + len(self._heap.holds)

    def _may_have_cycles(self) -> bool:
        return bool(self._roots or (self._heap.cells and self._heap.holds))

    def has_grown(self) -> bool:
        """Say whether the heap has grown enough to ask for a round."""
        return self._take_turn(self._size() >= self._smallest + _GROWTH)

    def has_worked_since_survey(self) -> bool:
        """Say whether the node is idle, and has worked since its last survey."""
        return self._take_turn(self._seen is None and self._activity_at_tick is not None)

    def _take_turn(self, is_wanted: bool) -> bool:
        if is_due := is_wanted and self._rest <= 0 and self._may_have_cycles():
            self._rest = _REST_SECONDS
        return is_due

    def needs_collection(self) -> bool:
        is_due = bool(self._roots) and self._quiet_for >= _QUIET_SECONDS and not self._has_collected
        self._has_collected = self._has_collected or is_due
        return is_due

    def collect(self) -> None:
        """Run Python's own collector. Call it on the home thread."""
        started = thread_time()
        self._roots, self._counts = [], []
        gc.collect()
        self._seen = None
        self._cost += thread_time() - started

    def survey_again(self) -> None:
        self._seen = None

    def _watch(self, roots: list[Any]) -> None:
        old, self._roots, self._counts = self._roots, roots, list(map(sys.getrefcount, roots))
        if old:
            let_go(old, self._collector.discard)

    def is_growing(self) -> bool:
        return self._size() > self._smallest

    def survey(self, is_urgent: bool, delayed: Container[NodeId] = ()) -> Survey | None:
        """Survey the heap. Unless it `is_urgent`, give None if the node has work, or gets some.

        `delayed` has the nodes whose messages have been opened here, but wait to be delivered.
        """
        started, activity = thread_time(), self._activity()
        if activity is None and not is_urgent:
            return None
        self._collector.tidy()
        self._watch([])
        whole = Survey({}, {}, {}, {}, {})

        def has_worked() -> bool:
            return activity is None or self._activity() != activity

        graph = heap_graph.survey(
            self._values,
            lambda: self._read_heap(whole, delayed),
            lambda: not is_urgent and has_worked(),
            self._lock,
            self._collector.discard,
        )
        seconds = thread_time() - started
        self._rest = min(max(_REST_SECONDS, REST_FACTOR * seconds), _LONGEST_REST)
        self._seen = None
        if graph is None:
            return None
        cells = {ptr: cell for ptr, cell in whole.cells.items() if cell.vertex in graph.edges}
        holds = {key: hold for key, hold in whole.holds.items() if hold.vertex in graph.proxies}
        self._smallest = self._size()
        if has_worked():
            let_go(graph.roots, self._collector.discard)
        else:
            self._seen = activity if len(holds) == len(graph.proxies) else None
            self._watch(graph.roots)
        is_quiet = activity == self._activity_at_tick and not has_worked()
        cost, self._cost = 0.0 if is_quiet else self._cost + seconds, 0.0
        return whole._replace(cells=cells, holds=holds, edges=graph.edges, cost=cost)

    def _values(self) -> list[Any]:
        with self._lock:
            return [cell.value for cell in self._heap.cells.values()] if self._heap.holds else []

    def _read_heap(self, into: Survey, delayed: Container[NodeId]) -> Counter[int]:
        """Fill `into` with the heap as it is now, and count the heap's own references by id.

        A cell that a call is using is left out, so that its value looks rooted. So is a proxy whose
        owner has yet to be told something. The caller has the lock.
        """
        heap, post = self._heap, self._post
        own: Counter[int] = Counter()
        for (ptr, cell), holders in zip(heap.cells.items(), _holders(heap.cells), strict=True):
            if holders == _HOLDERS_OF_UNUSED:
                into.cells[ptr] = SeenCell(id(cell.value), cell.touches, dict(cell.counts))
                own.update((id(cell.value), id(cell.key[0])))
        unflushed = post.unflushed()
        for key, hold in heap.holds.items():
            if key not in unflushed:
                into.holds[key] = SeenHold(id(hold()), dict(hold.copies))
        into.made.update({node_id: box.made for node_id, box in post.outboxes.copy().items()})
        into.opened.update(
            {node_id: n for node_id, n in post.opened.items() if node_id not in delayed}
        )
        return own


def _holders(cells: dict[int, Cell]) -> list[int]:
    """Count the references to each cell. A call holds its cell from its arrival to its end."""
    return list(map(sys.getrefcount, cells.values()))


_HOLDERS_OF_UNUSED = _holders({0: Cell(0, (None, object, 0), None)})[0]
