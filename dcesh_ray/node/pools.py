"""Choosing the least busy replica.

A node knows only its own calls, and not how long they will take. So it sends at once, which keeps
batches large, and corrects afterwards: a replica that is busy with another node's work bounces a
call, and when one runs dry, the others give back half of what they have not started.
"""

from __future__ import annotations

from collections import defaultdict

from dcesh_ray.node.membership import Membership, Roster
from dcesh_ray.node.messages import FIXED, IF_IDLE, MOVABLE
from dcesh_ray.serialize.endpoint import NodeId


class Pools:
    def __init__(self, membership: Membership, load: defaultdict[NodeId, int]) -> None:
        """`load` says how many of this node's calls are under way at each other node."""
        self._membership, self._load = membership, load
        self._turn = 0
        #: For each pool, the nodes that may be chosen, and the roster from which that was worked
        #: out.
        self._known: dict[str, tuple[list[NodeId], Roster]] = {}

    def choose(self, pool: str, tried: set[NodeId]) -> tuple[NodeId, int]:
        """Return the node to send a call to, and the call's `pooling`. `pool` may be any locus."""
        if pool not in self._membership.roster.pools:
            return self._membership.roster.nodes[pool], FIXED
        node_ids = self._candidates(pool)
        untried = [node_id for node_id in node_ids if node_id not in tried] if tried else node_ids
        node_ids = untried or node_ids
        # Ties go round, so that calls made one at a time do not all meet the same replica.
        self._turn += 1
        turn = self._turn % len(node_ids)
        node_id = min(node_ids[turn:] + node_ids[:turn], key=self._load.__getitem__)
        seems_idle = (
            not self._load[node_id] and len(untried) > 1 and node_id != self._membership.node_id
        )
        return node_id, IF_IDLE if seems_idle else MOVABLE

    def to_recall(self, pool: str) -> list[NodeId]:
        """Return the replicas that should give calls back, now that another has run dry."""
        if pool not in self._membership.roster.pools:
            return []
        return [node_id for node_id in self._candidates(pool) if self._load[node_id]]

    def has_living(self, pool: str) -> bool:
        roster = self._membership.roster
        return any(roster.nodes[name] not in roster.dead for name in roster.pools.get(pool, [pool]))

    def may_return(self, pool: str) -> bool:
        roster = self._membership.roster
        return not roster.returning.isdisjoint(roster.pools.get(pool, [pool]))

    def _candidates(self, pool: str) -> list[NodeId]:
        roster = self._membership.roster
        if (known := self._known.get(pool)) is None or known[1] is not roster:
            known = self._known[pool] = _best_nodes(roster, pool), roster
        return known[0]


def _best_nodes(roster: Roster, pool: str) -> list[NodeId]:
    node_ids = [roster.nodes[name] for name in roster.pools[pool]]
    living = [node_id for node_id in node_ids if node_id not in roster.dead]
    return [node_id for node_id in living if node_id not in roster.starting] or living or node_ids
