"""Sending the roster's changes from the keeper, and what a node does with each.

A death costs each survivor three messages, all to or from the keeper: the change, DEATHS SEEN and
DEATHS SETTLED. `heap.py` says what the last two are for.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from threading import RLock
from typing import Any, Protocol

from dcesh_ray.node import messages as m
from dcesh_ray.node.code import CodeCache, Lender
from dcesh_ray.node.heap import ClosureHeap, Collector
from dcesh_ray.node.incoming import IncomingCalls
from dcesh_ray.node.membership import DRIVER, Change, Membership, Roster, is_driver, naming
from dcesh_ray.node.outgoing import OutgoingCalls
from dcesh_ray.node.output import Outlet
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.stamps import OutputOrder
from dcesh_ray.node.steps import Steps
from dcesh_ray.node.store import Store
from dcesh_ray.node.transport import Transport
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import Endpoint, NodeId
from dcesh_ray.serialize.parcels import unpack


class Node(Protocol):
    """The parts of a node that a change of roster touches. `node.py` puts them together."""

    node_id: NodeId
    lock: RLock
    membership: Membership
    endpoint: Endpoint
    transport: Transport
    post: Post
    steps: Steps
    recorder: Recorder
    closures: ClosureHeap
    collector: Collector
    incoming: IncomingCalls
    outgoing: OutgoingCalls
    lender: Lender
    code_cache: CodeCache
    updates: DriverUpdates
    outlet: Outlet
    order: OutputOrder
    store: Store | None

    @property
    def roster(self) -> Roster: ...
    def on_home_thread(self, action: Callable[[], object]) -> None: ...
    def on_housekeeper(self, action: Callable[[], object]) -> None: ...


class Rosters:
    """The node's lock is held around every method but `publish` and `belong_to`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        #: On the keeper: the nodes that have the latest roster, and so need only its changes.
        self._readers: set[NodeId] = set()
        #: On the keeper: the nodes whose DEATHS SEEN is awaited, and for each node that is owed
        #: DEATHS SETTLED, its claimants.
        self._behind: set[NodeId] = set()
        self._claimants: defaultdict[NodeId, dict[NodeId, int]] = defaultdict(dict)
        #: What each of its messages does.
        self.handlers: dict[type, Callable[[NodeId, Any], None]] = {
            m.NewRoster: lambda _, new: self.adopt(unpack(node.endpoint, new.payload)),
            m.Claimed: lambda sender, claimed: node.closures.note_claim(sender, claimed.deaths),
            m.DeathsSeen: self._gather,
            m.DeathsSettled: lambda _, settled: node.closures.note_settled(*settled),
        }

    # On the keeper

    def publish(self, change: Change) -> None:
        """Make a change to everyone's roster. Only the keeper's thread calls this."""
        node = self._node
        roster = change.result = node.roster.changed(change)
        others = [node_id for node_id in roster.present() if node_id != node.node_id]
        newcomers, self._readers = set(others) - self._readers, set(others)
        news = self._packed(change)
        whole = self._packed(roster.as_change()) if newcomers else news
        with node.lock:
            if self._behind:
                self._behind |= newcomers
            for node_id in others:
                node.post.send(node_id, whole if node_id in newcomers else news)
            self.adopt(change)

    def _packed(self, change: Change) -> m.NewRoster:
        return m.NewRoster(Packer(self._node.endpoint, change).pack_whole())

    def _gather(self, sender: NodeId, seen: m.DeathsSeen) -> None:
        dead = self._node.roster.dead
        self._claimants.setdefault(sender, {})
        for owner in seen.owners:
            self._claimants[owner][sender] = seen.deaths
        if seen.deaths == dead.count:
            self._behind.discard(sender)
        if not self._behind:
            owed, self._claimants = self._claimants, defaultdict(dict)
            for node_id, claimants in owed.items():
                if node_id not in dead:
                    self._node.post.send(node_id, m.DeathsSettled(dead.count, claimants))

    # On every node

    def belong_to(self, keeper: NodeId) -> None:
        """Tell a new locus who its keeper is, as a call can overtake its first roster."""
        if keeper != DRIVER:
            self._node.membership.roster = Roster().changed(naming(keeper))

    def adopt(self, change: Change) -> None:
        node, before = self._node, self._node.roster
        roster = node.membership.roster = change.result or before.changed(change)
        lost = roster.dead.keys() - before.dead.keys()
        node.recorder.trace(roster.is_tracing)
        if lost or roster.returning != before.returning:
            node.incoming.cancel_calls_from(lost)
            node.incoming.close_blocks_of(lost)
            node.outgoing.settle_deaths(lost)
        for step in node.steps.on_roster:
            step(roster)
        changed = lost.union(row.node_id for row in change.rows.values() if row and row.node_id)
        node.transport.adopt(roster, changed)
        if gone := set(filter(roster.is_gone, lost | before.drivers_with_wills)):
            node.collector.discard((node.code_cache.unload_from(gone), node.updates.forget(gone)))
            node.on_home_thread(partial(node.code_cache.forget, set(filter(is_driver, gone))))
        if lost:
            self._forget(lost)
            self._claim_from(lost)

    def _forget(self, lost: set[NodeId]) -> None:
        node = self._node
        if node.store is not None:
            node.on_housekeeper(node.store.releases.tidy)
        for node_id in lost:
            node.post.discard(node_id)
            node.outlet.forget(node_id)
            node.order.forget(node_id)

    def _claim_from(self, lost: set[NodeId]) -> None:
        node, roster = self._node, self._node.roster
        owners = node.closures.note_deaths(lost, roster.dead)
        for owner in owners:
            node.post.send(owner, m.Claimed(roster.dead.count))
        if node.node_id == roster.keeper:
            self._behind = set(roster.present())
        if roster.keeper in roster.dead:  # The whole network has gone with it.
            node.closures.note_settled(roster.dead.count, {})
        else:
            node.post.send(roster.keeper, m.DeathsSeen(roster.dead.count, tuple(owners)))
