"""What it takes to send a call again, and which node should get it.

A node knows only its own calls, and not how long they will take. So it sends a pool's call at once,
which keeps batches large, and corrects afterwards: a replica that is busy with another node's work
bounces a call, and when one runs dry, the others give back half of what they have not started.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict, deque
from collections.abc import Callable, Container
from weakref import WeakValueDictionary

from dcesh_ray.node.membership import Membership, Roster
from dcesh_ray.node.messages import FIXED, IF_IDLE, MOVABLE, Receipt, Remote
from dcesh_ray.serialize.endpoint import NodeId

Among = Callable[[list[NodeId]], list[NodeId]]

#: So many successive nodes are asked whether a durable call was saved, as loading may kill each.
_MOST_INQUIRIES = 3


class Route:
    """One call that can be sent again: to another replica, or to the restarted locus."""

    #: For a durable call: its number, and the (number, k) of the calls to its object, oldest first.
    number = 0
    unsettled: deque[tuple[int, int]] | None = None
    #: How often a durable call has been sent only to ask for its saved reply.
    inquiries = 0

    def __init__(
        self, locus: str, message: Remote, retries: int, among: Among | None = None
    ) -> None:
        self.locus, self.message, self.among = locus, message, among
        #: Whether the call is marked as safe to repeat, and how often it still may be.
        self.is_repeatable, self.retries = retries > 0, retries
        #: The name of the durable object that it calls, if it calls one.
        self.durable = message.subject[0] if message.subject and message.subject[2] else None
        #: The replicas that have given it back.
        self.tried: set[NodeId] = set()

    def prepare_to_resend(self, may_have_run: bool, is_suspect: bool) -> bool:
        """Account for the death of the call's node, and say whether the call goes to another."""
        if not may_have_run:
            return True
        if not self.inquiries and (self.retries > 0 if is_suspect else self.is_repeatable):
            self.retries -= is_suspect
            return True
        # Even a durable call that must not run again may have been saved, along with its reply.
        self.inquiries += self.durable is not None
        return 0 < self.inquiries <= _MOST_INQUIRIES


class Router:
    """Chooses the node for each `Route`. Its methods need the node's lock."""

    def __init__(self, membership: Membership, load: defaultdict[NodeId, int]) -> None:
        """`load` says how many of this node's calls are under way at each other node."""
        self._membership, self._load = membership, load
        self._turn = self._receipts = 0
        #: For each pool, the nodes that may be chosen, and the roster that they were taken from.
        self._known: dict[str, tuple[list[NodeId], Roster]] = {}
        self._unsettled: WeakValueDictionary[str, deque[tuple[int, int]]] = WeakValueDictionary()

    def choose(self, route: Route) -> tuple[NodeId, int]:
        """Return the node to send a call to, and the call's `pooling`."""
        roster, pool, tried = self._membership.roster, route.locus, route.tried
        if route.durable is not None or pool not in roster.pools:
            return roster.nodes[self._servers(route)[0]], FIXED
        node_ids = self._candidates(pool)
        if route.among is not None:
            node_ids = route.among(node_ids)
        untried = [node_id for node_id in node_ids if node_id not in tried] if tried else node_ids
        node_ids = untried or node_ids
        # Ties go round, so that calls made one at a time do not all meet the same replica. But a
        # pool can shrink only if a light load leaves its last replicas idle.
        self._turn += 1
        turn = 0 if pool in roster.elastic else self._turn % len(node_ids)
        node_id = min(node_ids[turn:] + node_ids[:turn], key=self._load.__getitem__)
        seems_idle = (
            not self._load[node_id] and len(untried) > 1 and node_id != self._membership.node_id
        )
        return node_id, IF_IDLE if seems_idle else MOVABLE

    def receipt(self, route: Route, k: int, under_way: Container[int]) -> Receipt:
        """Return a durable call's receipt. Its number stays the same when it is sent again."""
        if route.unsettled is None:
            route.unsettled = self._unsettled.setdefault(str(route.durable), deque())
            route.number = self._receipts = self._receipts + 1
            route.unsettled.append((route.number, k))
        unsettled = route.unsettled
        while unsettled and unsettled[0][1] != k and unsettled[0][1] not in under_way:
            unsettled.popleft()
        lowest = min(unsettled[0][0], route.number) if unsettled else route.number
        return route.number, lowest, not route.inquiries

    def to_recall(self, pool: str) -> list[NodeId]:
        """Return the replicas that should give calls back, now that another has nothing to do."""
        if pool not in self._membership.roster.pools:
            return []
        return [node_id for node_id in self._candidates(pool) if self._load[node_id]]

    def must_wait(self, route: Route) -> bool:
        """Say whether the call is for an elastic pool that has no replica for it now."""
        return route.locus in self._membership.roster.elastic and not self.has_living(route)

    def has_living(self, route: Route) -> bool:
        roster = self._membership.roster
        return any(roster.nodes[name] not in roster.dead for name in self._servers(route))

    def may_return(self, route: Route) -> bool:
        return not self._membership.roster.returning.isdisjoint(self._servers(route))

    def _servers(self, route: Route) -> list[str]:
        """List the loci or replicas that may serve a call."""
        roster = self._membership.roster
        if (replicas := roster.pools.get(route.locus)) is None:
            return [route.locus]
        if route.durable is None or not replicas:
            return replicas
        return [_owner(roster, replicas, route.durable)]

    def _candidates(self, pool: str) -> list[NodeId]:
        roster = self._membership.roster
        if (known := self._known.get(pool)) is None or known[1] is not roster:
            known = self._known[pool] = best_nodes(roster, pool), roster
        return known[0]


def waiting_room_of(pool: str) -> NodeId:
    """Return what stands in for the node of a call that waits for its pool's first replica."""
    return NodeId(f"{pool}#")


def is_waiting_room(node_id: NodeId) -> bool:
    return node_id.endswith("#")


def best_nodes(roster: Roster, pool: str) -> list[NodeId]:
    node_ids = [roster.nodes[name] for name in roster.pools[pool]]
    living = [node_id for node_id in node_ids if node_id not in roster.dead]
    return [node_id for node_id in living if node_id not in roster.starting] or living or node_ids


def _owner(roster: Roster, replicas: list[str], name: str) -> str:
    """Return the replica that serves a durable name. Every node finds the same one.

    This is rendezvous hashing, so few names move when the pool gains or loses a replica.
    """
    lasting = [r for r in replicas if roster.nodes[r] not in roster.dead or r in roster.returning]
    return max(lasting or replicas, key=lambda r: hashlib.sha1(ascii((r, name)).encode()).digest())
