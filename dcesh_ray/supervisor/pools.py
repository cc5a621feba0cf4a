"""Which replica of a pool gets a call, and which replicas are asked to give calls back.

A node knows only its own calls, and not how long they will take. So it sends a pool's call at once,
which keeps batches large, and corrects afterwards. A replica that is busy with another node's work
bounces a call. When one runs dry, two others are asked for half of what they have not started.

Choosing takes logarithmic time in the size of the pool. The node's lock is held throughout.
"""

from __future__ import annotations

import hashlib
import heapq
import itertools
import weakref
from collections import Counter, deque
from collections.abc import Callable, Container, Hashable, Iterable

from dcesh_ray.node import Roster
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import Proxy

#: Selects those of a pool's nodes that should get a call. It returns its argument to select all.
Among = Callable[[frozenset[NodeId]], frozenset[NodeId]]

_MOST_REMEMBERED = 10_000


def best_nodes(roster: Roster, pool: str) -> list[NodeId]:
    """Return the pool's nodes that can take a call now, or else those that soonest may."""
    node_ids = [roster.nodes[name] for name in roster.pools[pool]]
    living = [node_id for node_id in node_ids if node_id not in roster.dead]
    started = [node_id for node_id in living if node_id not in roster.starting]
    present = [node_id for node_id in started if node_id not in roster.away]
    return present or started or living or node_ids


class _Ranking:
    """Nodes by weight, the lightest first. An entry of the heap is void once it is replaced."""

    def __init__(
        self, node_ids: list[NodeId], weigh: Callable[[NodeId], int], is_in_order: bool
    ) -> None:
        """Ties go to the earliest of `node_ids` if it `is_in_order`, and otherwise go round."""
        self._weigh = weigh
        self._turns = None if is_in_order else itertools.count(len(node_ids))
        self._latest = {each: (weigh(each), place, each) for place, each in enumerate(node_ids)}
        self._heap = sorted(self._latest.values())

    def update(self, node_id: NodeId) -> None:
        if (old := self._latest.get(node_id)) is None:
            return
        place = old[1] if self._turns is None else next(self._turns)
        entry = self._latest[node_id] = self._weigh(node_id), place, node_id
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 4 * len(self._latest) + 16:
            self._heap = sorted(self._latest.values())

    def first(self, but_for: Container[NodeId] = ()) -> NodeId:
        """Return the lightest node, leaving out some. At least one must be left."""
        heap, skipped = self._heap, []
        while (is_void := heap[0] is not self._latest[heap[0][2]]) or heap[0][2] in but_for:
            entry = heapq.heappop(heap)
            if not is_void:
                skipped.append(entry)
        node_id = heap[0][2]
        for entry in skipped:
            heapq.heappush(heap, entry)
        return node_id

    def first_of(self, node_ids: Iterable[NodeId]) -> NodeId:
        return min(node_ids, key=self._latest.__getitem__)


class _Pointer(weakref.ref[Proxy]):
    __slots__ = ("node_id",)
    node_id: NodeId


class Pool:
    """One node's view of one pool."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: How many of this node's calls to the pool are under way at each replica.
        self._load: Counter[NodeId] = Counter()
        #: The replicas that have had a call since they last said that none was waiting there.
        self._may_have_queue: dict[NodeId, None] = {}
        #: The functions that have returned a pointer, such as a generator, and the pointers that
        #: are still held. Work on a pointer cannot move, so these functions are spread by them.
        self._makers: set[Hashable] = set()
        self._held: Counter[NodeId] = Counter()
        self._pointers: dict[int, _Pointer] = {}
        self._dropped: deque[_Pointer] = deque()
        self._roster: Roster | None = None

    def follow(self, roster: Roster) -> None:
        """Bring the choice of nodes up to date. Call it before any other method that chooses."""
        if roster is self._roster:
            return
        self._roster, self._owners = roster, dict[str, str]()
        self.nodes = best_nodes(roster, self.name)
        self._members = frozenset(self.nodes)
        # A pool can shrink only if a light load leaves its last replicas idle.
        self._is_in_order = self.name in roster.elastic
        self._by_calls = _Ranking(self.nodes, self._load.__getitem__, self._is_in_order)
        self._by_pointers: _Ranking | None = None

    def choose(
        self, function: Hashable, among: Among | None, tried: frozenset[NodeId]
    ) -> tuple[NodeId, bool]:
        """Return the node for a call, and whether it should bounce the call if it is busy."""
        ranking = self._ranking_by_pointers() if function in self._makers else self._by_calls
        node_ids = self._members if among is None else among(self._members)
        if node_ids is self._members:
            untried = len(node_ids) - len(tried & node_ids)
            node_id = ranking.first(tried if untried else ())
        else:
            others = node_ids - tried
            node_id, untried = ranking.first_of(others or node_ids), len(others)
        return node_id, untried > 1 and node_id not in self._load

    def owner_of(self, name: str) -> str | None:
        """Return the replica that serves a durable name. Every node finds the same one.

        This is rendezvous hashing, so few names move when the pool gains or loses a replica.
        """
        roster = self._roster
        assert roster is not None
        if name not in self._owners and (replicas := roster.pools[self.name]):
            if len(self._owners) > _MOST_REMEMBERED:
                self._owners.clear()
            lasting = [
                each
                for each in replicas
                if roster.nodes[each] not in roster.dead or each in roster.returning
            ]
            self._owners[name] = max(
                lasting or replicas, key=lambda r: hashlib.sha1(ascii((r, name)).encode()).digest()
            )
        return self._owners.get(name)

    # Counting calls

    def add_call(self, node_id: NodeId) -> None:
        self._load[node_id] += 1
        self._may_have_queue[node_id] = None
        self._update(node_id)

    def remove_call(self, node_id: NodeId) -> bool:
        """Return whether that replica has now run dry."""
        self._load[node_id] -= 1
        if is_dry := not self._load[node_id]:
            del self._load[node_id]
            self._may_have_queue.pop(node_id, None)
        self._update(node_id)
        return is_dry

    def _update(self, node_id: NodeId) -> None:
        self._by_calls.update(node_id)
        if self._by_pointers is not None:
            self._by_pointers.update(node_id)

    # Asking for calls back

    def to_recall(self, most: int) -> list[NodeId]:
        """Return up to `most` replicas to ask for calls back, if another has none."""
        if not self._may_have_queue or not self.nodes or self._by_calls.first() in self._load:
            return []
        asked = list(itertools.islice(self._may_have_queue, most))
        for node_id in asked:
            del self._may_have_queue[node_id]
        return asked

    def note_queue(self, node_id: NodeId) -> None:
        """Note that a replica which has given calls back may have more."""
        if node_id in self._load:
            self._may_have_queue[node_id] = None

    # Counting pointers

    def add_pointer(self, function: Hashable, node_id: NodeId, proxy: Proxy) -> None:
        if len(self._makers) > _MOST_REMEMBERED:
            self._makers.clear()
        self._makers.add(function)
        self._forget_dropped()
        # The callback is a queue's C method, as a proxy may be freed on any thread.
        pointer = _Pointer(proxy, self._dropped.append)
        pointer.node_id, self._pointers[id(pointer)] = node_id, pointer
        self._held[node_id] += 1
        self._update(node_id)

    def _forget_dropped(self) -> None:
        while self._dropped:
            node_id = self._pointers.pop(id(self._dropped.popleft())).node_id
            self._held[node_id] -= 1
            if not self._held[node_id]:
                del self._held[node_id]
            self._update(node_id)

    def _ranking_by_pointers(self) -> _Ranking:
        self._forget_dropped()
        if self._by_pointers is None:
            self._by_pointers = _Ranking(
                self.nodes, lambda each: self._load[each] + self._held[each], self._is_in_order
            )
        return self._by_pointers
