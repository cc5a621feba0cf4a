"""The keeper's policy for pools that follow their load, and `resize`.

A replica is *pending* from when it is asked for until it is placed, and then joins its pool. To
shrink, the keeper takes a replica out of its pool. It is then *retiring*: it gets no new calls, and
ends once nothing needs it. Until then it can be taken back, which costs no start.
"""

from __future__ import annotations

import itertools
import math
import threading
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from time import monotonic
from typing import Any, Protocol

from dcesh_ray._errors import DceshError, PlacementError, TopologyError
from dcesh_ray.cluster.replicas import Load, load_of, may_end
from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.cluster.topology.reading import MAX_REPLICAS
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.membership import Place
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.supervisor.waiting import REPORT_SECONDS

#: Calls must have been queued for this long before a pool grows, so a short burst does not count.
_PATIENCE_SECONDS = 1.0
#: After a replica has failed to start, no other is asked for during this time.
_RETRY_SECONDS = 3.0


class Keeper(Protocol):
    """What the scaler needs of the keeper in `keeper.py`, which describes each part."""

    node: Node
    topology: Topology
    changing: threading.RLock
    closing: threading.Event

    def publish(self, **changes: Any) -> None: ...
    def ask_for(self, name: str, locus: Locus) -> dict[NodeId, Any]: ...
    def await_placed(self, actors: dict[NodeId, Any], patience: float) -> dict[NodeId, Place]: ...
    def admit(
        self, actors: dict[NodeId, Any], places: dict[NodeId, Place], **more: Any
    ) -> None: ...
    def stop_awaiting(self, actors: dict[NodeId, Any]) -> None: ...
    def give_up(self, actors: dict[NodeId, Any]) -> None: ...
    def retire(self, node_id: NodeId) -> None: ...


@dataclass
class _Pool:
    name: str
    locus: Locus
    least: int
    most: int
    #: How many replicas it should have now.
    target: int
    #: The actors of its pending replicas, by name.
    pending: dict[str, dict[NodeId, Any]] = field(default_factory=dict)
    #: How many calls of each node wait for its first replica.
    waiting: dict[NodeId, int] = field(default_factory=dict)
    #: When it last had no queue, when it last had one, and when a start may next be tried.
    clear_at: float = field(default_factory=monotonic)
    queued_at: float = 0
    retry_at: float = 0


class Scaler:
    """All its state is guarded by the keeper's `changing` lock."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._pools: dict[str, _Pool] = {}
        #: Each replica's latest load, and when it last had work.
        self._loads: dict[NodeId, Load] = {}
        self._busy_at: dict[NodeId, float] = {}
        self._asked: set[NodeId] = set()
        #: For each retiring replica that can still be taken back, a token of that retirement.
        self._retiring: dict[NodeId, object] = {}

    def resize(self, name: str, least: int, most: int) -> None:
        keeper = self._keeper
        with keeper.changing:
            roster = keeper.node.roster
            if not self._pools:
                keeper.node.start_thread(self._keep_scaling)
            if (pool := self._pools.get(name)) is None:
                size, locus = len(roster.pools[name]), keeper.topology.loci[name]
                pool = self._pools[name] = _Pool(name, locus, least, most, size)
                keeper.publish(elastic=roster.elastic | {name})
            pool.least, pool.most, pool.retry_at = least, most, 0
            self._scale(pool)

    def note_waiting(self, name: str, sender: NodeId, count: int) -> None:
        # This takes no lock, as it runs on the thread that those who hold the lock may wait for.
        pool = self._pools[name]
        pool.waiting[sender] = count
        if count and not pool.target:
            self._keeper.node.start_thread(self._scale, pool)

    def _keep_scaling(self) -> None:
        while not self._keeper.closing.wait(REPORT_SECONDS):
            for pool in list(self._pools.values()):
                self._scale(pool)

    def _scale(self, pool: _Pool) -> None:
        keeper = self._keeper
        with keeper.changing:
            if keeper.closing.is_set() or keeper.node.is_closed:
                return
            roster = keeper.node.roster
            lost = {n for n in roster.pools[pool.name] if roster.nodes[n] in roster.dead}
            if lost := lost - roster.returning:
                self._publish(pool, leaving=lost)
            self._ask_for_loads(pool)
            pool.target = min(max(self._wanted(pool), pool.least), pool.most)
            size = len(keeper.node.roster.pools[pool.name]) + len(pool.pending)
            for _ in range(pool.target - size):
                self._grow(pool)
            for _ in range(size - pool.target):
                self._shrink(pool)

    # How many replicas a pool needs

    def _members(self, pool: _Pool) -> list[NodeId]:
        roster = self._keeper.node.roster
        node_ids = [roster.nodes[name] for name in roster.pools[pool.name]]
        return [
            each for each in node_ids if each not in roster.dead and each not in roster.starting
        ]

    def _ask_for_loads(self, pool: _Pool) -> None:
        """Ask without waiting. A replica that does not answer keeps its last load."""
        node = self._keeper.node
        for node_id in filter(node.roster.dead.__contains__, list(self._busy_at)):
            del self._busy_at[node_id]
            self._loads.pop(node_id, None)
            self._retiring.pop(node_id, None)
        for node_id in self._members(pool):
            if node_id in self._asked or node_id not in self._busy_at:
                self._busy_at[node_id] = monotonic()
            if node_id not in self._asked:
                self._asked.add(node_id)
                node.tell(node_id, load_of, on_end=partial(self._hear_later, node))

    def _hear_later(self, node: Node, call: Continuation) -> None:
        node.on_housekeeper(partial(self._hear, call))

    def _hear(self, call: Continuation) -> None:
        node_id = call.node_id
        if not call.has_failed:
            old, new = self._loads.get(node_id, Load()), call.result()
            self._loads[node_id] = new
            if new.queued or new.running or new.work != old.work:
                self._busy_at[node_id] = monotonic()
        self._asked.discard(node_id)

    def _idle(self, pool: _Pool) -> list[NodeId]:
        since = monotonic() - max(pool.locus.downscale_delay_s, 2 * REPORT_SECONDS)
        return [each for each in self._members(pool) if self._busy_at.get(each, since) < since]

    def _wanted(self, pool: _Pool) -> int:
        now, dead = monotonic(), self._keeper.node.roster.dead
        loads = [self._loads.get(node_id, Load()) for node_id in self._members(pool)]
        waiting = sum(n for sender, n in list(pool.waiting.items()) if sender not in dead)
        if not (queued := waiting + sum(load.demand for load in loads)):
            pool.clear_at = now
            is_calm = now - pool.queued_at > pool.locus.downscale_delay_s
            return pool.target - len(self._idle(pool)) - is_calm * len(pool.pending)
        pool.queued_at = now
        # With no replica, the calls are certain to wait for longer than that.
        if loads and now - pool.clear_at < _PATIENCE_SECONDS:
            return max(pool.target, 1)
        each = pool.locus.max_concurrency or 1
        running = sum(min(load.running, each) for load in loads)
        return max(pool.target, math.ceil((queued + running) / each))

    # Growing

    def _grow(self, pool: _Pool) -> None:
        keeper, roster = self._keeper, self._keeper.node.roster
        for node_id in list(self._retiring):
            if locus_in(node_id).partition("/")[0] == pool.name and node_id not in roster.dead:
                del self._retiring[node_id]
                self._busy_at[node_id] = monotonic()
                self._publish(pool, {locus_in(node_id)}, retiring=roster.retiring - {node_id})
                return
        if monotonic() < pool.retry_at:
            return
        taken = {*roster.listed(), *pool.pending}
        name = next(n for index in itertools.count() if (n := f"{pool.name}/{index}") not in taken)
        try:
            actors = pool.pending[name] = keeper.ask_for(name, pool.locus)
        except DceshError as error:
            self._fail(pool, error)
            return
        self._publish(pool)
        keeper.node.start_thread(self._see_placed, pool, name, actors)

    def _see_placed(self, pool: _Pool, name: str, actors: dict[NodeId, Any]) -> None:
        """Wait for as long as it takes, so that Ray's autoscaler sees what is wanted."""
        keeper, failure = self._keeper, None
        try:
            places = keeper.await_placed(actors, math.inf)
        except PlacementError as error:
            failure = error
        with keeper.changing:
            if pool.pending.get(name) is actors and not keeper.closing.is_set():
                del pool.pending[name]
                if failure is None:
                    keeper.admit(actors, places, **self._changes(pool, {name}, set()))
                else:
                    self._fail(pool, failure)
            keeper.stop_awaiting(actors)

    def _fail(self, pool: _Pool, error: DceshError) -> None:
        pool.retry_at = monotonic() + _RETRY_SECONDS
        self._publish(pool, last_failure=(pool.name, str(error)))

    def _publish(self, pool: _Pool, joining: Any = (), leaving: Any = (), **changes: Any) -> None:
        self._keeper.publish(**self._changes(pool, joining, leaving), **changes)

    def _changes(self, pool: _Pool, joining: Any, leaving: Any) -> dict[str, Any]:
        pools = self._keeper.node.roster.pools
        names = {*pools[pool.name], *joining}.difference(leaving)
        return {
            "pools": pools | {pool.name: sorted(names, key=lambda name: (len(name), name))},
            "pending": frozenset(name for each in self._pools.values() for name in each.pending),
        }

    # Shrinking

    def _shrink(self, pool: _Pool) -> None:
        keeper = self._keeper
        if pool.pending:
            keeper.give_up(pool.pending.popitem()[1])
            self._publish(pool)
            return
        if (node_id := self._least_useful(pool)) is None:
            return
        token = self._retiring[node_id] = object()
        retiring = keeper.node.roster.retiring | {node_id}
        self._publish(pool, leaving={locus_in(node_id)}, retiring=retiring)
        keeper.node.start_thread(self._retire, node_id, token)

    def _least_useful(self, pool: _Pool) -> NodeId | None:
        """Return the replica to retire: one that is not ready yet, or else the last idle one."""
        roster, idle = self._keeper.node.roster, set(self._idle(pool))
        node_ids = [roster.nodes[name] for name in reversed(roster.pools[pool.name])]

        def usefulness(node_id: NodeId) -> tuple[bool, ...]:
            load = self._loads.get(node_id, Load())
            is_ready = not (node_id in roster.starting or load.is_loading)
            return is_ready, node_id not in idle, load.pointers > 0

        living = [node_id for node_id in node_ids if node_id not in roster.dead]
        return min(living, key=usefulness, default=None)

    def _retire(self, node_id: NodeId, token: object) -> None:
        keeper = self._keeper
        try:
            while not may_end(keeper.node, node_id):
                is_off = self._retiring.get(node_id) is not token
                if keeper.closing.wait(2 * REPORT_SECONDS) or is_off:
                    return
                if node_id in keeper.node.roster.dead:
                    return
            with keeper.changing:
                if self._retiring.get(node_id) is not token:
                    return
                del self._retiring[node_id]
            keeper.retire(node_id)
        except DceshError:
            if not keeper.closing.is_set():
                raise


def check_bounds(least: Any, most: Any) -> tuple[int, int]:
    """Return the arguments of `resize` as a pair of bounds, or raise."""
    bounds = least, least if most is None else most
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in bounds):
        raise TypeError(f"resize takes whole numbers of replicas, not {least!r} and {most!r}")
    if not 0 <= bounds[0] <= bounds[1] <= MAX_REPLICAS:
        raise TopologyError(
            f"a pool's bounds must have 0 <= min_replicas <= max_replicas <= {MAX_REPLICAS}, and "
            f"these are {bounds[0]} and {bounds[1]}"
        )
    return int(bounds[0]), int(bounds[1])
