"""Sending the roster from the keeper, and what a node does when its roster changes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from threading import RLock
from typing import Any, Protocol

from dcesh_ray.node import messages as m
from dcesh_ray.node.code import CodeCache, Lender
from dcesh_ray.node.heap import ClosureHeap, Collector
from dcesh_ray.node.incoming import IncomingCalls
from dcesh_ray.node.membership import DRIVER, Membership, Roster, is_driver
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
    def __init__(self, node: Node) -> None:
        self._node = node
        #: What each of its messages does.
        self.handlers: dict[type, Callable[[NodeId, Any], None]] = {
            m.DeathsSeen: lambda sender, seen: node.closures.deaths_seen(sender, seen.deaths),
            m.NewRoster: lambda _, new: self.adopt(unpack(node.endpoint, new.payload)),
        }

    def publish(self, roster: Roster) -> None:
        """Make `roster` everyone's. Only the keeper calls this."""
        node = self._node
        message = m.NewRoster(Packer(node.endpoint, roster).pack_whole())
        with node.lock:
            for node_id in roster.present():
                if node_id != node.node_id:
                    node.post.send(node_id, message)
            self.adopt(roster)

    def belong_to(self, keeper: NodeId) -> None:
        """Tell a new locus who its keeper is, as a call can overtake its first roster."""
        if keeper != DRIVER:
            self._node.membership.roster = Roster(nodes={}, keeper=keeper)

    def adopt(self, roster: Roster) -> None:
        node = self._node
        changed = {*roster.living(), *roster.dead}
        lost = roster.dead.keys() - node.roster.dead.keys()
        gone = set(filter(roster.is_gone, lost | node.roster.drivers_with_kept_code))
        has_news = lost or roster.returning != node.roster.returning
        node.membership.roster = roster
        node.recorder.trace(roster.is_tracing)
        if has_news:
            node.incoming.cancel_calls_from(lost)
            node.incoming.close_blocks_of(lost)
            node.outgoing.settle_deaths(lost)
        for step in node.steps.on_roster:
            step(roster)
        node.transport.adopt(roster, changed)
        if gone:
            node.collector.discard((node.code_cache.unload_from(gone), node.updates.forget(gone)))
            node.on_home_thread(partial(node.code_cache.forget, set(filter(is_driver, gone))))
        if not lost:
            return
        if node.store is not None:
            node.on_housekeeper(node.store.tidy)
        survivors = [node_id for node_id in roster.present() if node_id != node.node_id]
        node.closures.note_deaths(lost, roster.dead, roster.dead.count, survivors)
        for node_id in lost:
            node.post.discard(node_id)
            node.outlet.forget(node_id)
            node.order.forget(node_id)
            node.lender.guesses.pop(node_id, None)
        for node_id in survivors:
            node.post.send(node_id, m.DeathsSeen(roster.dead.count))
