"""All that the keeper knows: what is wanted, and what is there. Only `step` changes it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from dcesh_ray.cluster.events import Action, Died, Kill
from dcesh_ray.cluster.replicas import Load
from dcesh_ray.cluster.topology import Locus
from dcesh_ray.node.membership import ALIVE, Change, RosterRow, State, is_driver
from dcesh_ray.serialize.endpoint import NodeId, locus_in, number_in

#: After a node has failed to start, no other is asked for in its place during this time.
RETRY_SECONDS = 3.0


@dataclass
class Candidate:
    """A node that has been asked for, and has yet to be placed."""

    node_id: NodeId
    #: The state in which it joins as soon as it has an address. With None it joins when placed.
    joins_as: State | None
    address: Any = None


@dataclass
class NodeWatch:
    """What the keeper knows of one node. A new node gets a new one."""

    #: The first report of its death, which is not yet published.
    death: Died | None = None
    #: Whether its journal is being read, and whether a question to it is unanswered.
    is_being_read: bool = False
    is_asked: bool = False
    #: Its latest load, and when it last had work.
    load: Load = field(default_factory=Load)
    busy_at: float | None = None
    #: While it retires: when to ask whether it may end, and whether it has been told to stop.
    ask_at: float = 0
    is_stopping: bool = False
    #: Once it has stopped: the callers that could not say that they were done with it.
    unheard: tuple[NodeId, ...] | None = None
    is_finishing: bool = False


@dataclass
class Slot:
    """One row of the roster, and what only the keeper knows of it."""

    name: str
    row: RosterRow
    candidate: Candidate | None = None
    watch: NodeWatch = field(default_factory=NodeWatch)
    #: How many of its nodes have died, not counting those that were pre-empted or retired.
    deaths: int = 0
    has_had_guest: bool = False
    #: While it has no node: when to ask for one, and how that is to join.
    start_at: float = math.inf
    joins_as: State | None = None


@dataclass
class Want:
    """What is wanted of one locus or pool."""

    name: str
    locus: Locus
    #: How many nodes it should have now.
    size: int
    #: The least and the most replicas of an elastic pool.
    bounds: tuple[int, int] | None = None
    slots: dict[str, Slot] = field(default_factory=dict)
    #: How many calls of each node wait for its first replica.
    waiting: dict[NodeId, int] = field(default_factory=dict)
    #: When it last had no queue, when it last had one, and when it may next grow.
    clear_at: float = 0
    queued_at: float = -math.inf
    grow_at: float = 0

    def having(self, *states: State) -> list[Slot]:
        return [slot for slot in self.slots.values() if slot.row.state in states]


@dataclass
class KeeperState:
    wanted: dict[str, Want] = field(default_factory=dict)
    slots: dict[str, Slot] = field(default_factory=dict)
    #: The sum of all ticks, and the number in the latest node's id.
    now: float = 0
    last_number: int = 0
    #: How long a node may wait for resources.
    patience: float = 0
    is_founding: bool = False
    is_closing: bool = False
    has_cluster: bool = True
    #: What has changed since the last roster, and the actions that must follow the next one.
    change: Change = field(default_factory=Change)
    actions: list[Action] = field(default_factory=list)
    kill: Kill = field(default_factory=lambda: Kill([], []))

    def new_node_id(self, name: str) -> NodeId:
        self.last_number += 1
        return NodeId(f"{name}#{self.last_number}")

    def want_of(self, slot: Slot) -> Want:
        return self.wanted[slot.name.partition("/")[0]]

    def having(self, name: str, state: State) -> list[Slot]:
        """List a locus's slots in that state. The locus may have been withdrawn."""
        return self.wanted[name].having(state) if name in self.wanted else []

    def living(self, node_id: NodeId) -> Slot | None:
        """Return the slot whose living node that is."""
        slot = self.slots.get(node_id if is_driver(node_id) else locus_in(node_id))
        return slot if slot and slot.row.node_id == node_id and slot.row.state in ALIVE else None

    def is_dead(self, node_id: NodeId) -> bool:
        # The keeper's own node has the number 0, and no slot.
        return number_in(node_id) != 0 and self.living(node_id) is None

    def awaiting(self, node_id: NodeId) -> Slot | None:
        """Return the slot whose candidate that node is."""
        slot = self.slots.get(locus_in(node_id))
        return slot if slot and slot.candidate and slot.candidate.node_id == node_id else None

    def addresses(self) -> list[Any]:
        """Return the address of every node that has been asked for, and not yet killed."""
        slots = self.slots.values()
        found = [slot.candidate.address if slot.candidate else slot.row.address for slot in slots]
        return [address for address in found + self.kill.addresses if address is not None]

    def write(self, slot: Slot, **changes: Any) -> None:
        """Change a slot's row, for the next roster."""
        slot.row = self.change.rows[slot.name] = slot.row._replace(**changes)

    def remove(self, slot: Slot) -> None:
        del self.slots[slot.name]
        if not is_driver(slot.row.node_id):
            del self.want_of(slot).slots[slot.name]
        self.change.rows[slot.name] = None

    def shed(self, slot: Slot) -> None:
        """Take a replica with no living node out of its pool. Its name may be used again."""
        slot.candidate, slot.start_at = None, math.inf
        if slot.row.node_id:
            self.write(slot, state=State.SHED)
        else:
            self.remove(slot)
