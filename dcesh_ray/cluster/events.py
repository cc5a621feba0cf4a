"""The events and the actions of the keeper's `step`. All are plain data."""

from __future__ import annotations

from typing import Any, NamedTuple

from dcesh_ray.cluster.topology import Locus
from dcesh_ray.node.membership import Change, NodePlace, Progress
from dcesh_ray.node.request import Question
from dcesh_ray.serialize.endpoint import NodeId

# Events that say what is wanted


class Found(NamedTuple):
    """Start a network. Its first nodes are placed all together, or not at all."""

    loci: dict[str, Locus]
    #: How long a node may wait for resources, unless it is one that a pool has grown by.
    patience: float


class Declare(NamedTuple):
    """Add these loci. For one that exists, this is what its later nodes ask for."""

    loci: dict[str, Locus]
    #: As in `Found`, if it changes.
    patience: float | None = None


class Withdraw(NamedTuple):
    """End the nodes of a locus, and forget it."""

    name: str
    why: str


class Resize(NamedTuple):
    pool: str
    least: int
    most: int


class Revive(NamedTuple):
    """Start a lost locus again, with all its restarts."""

    name: str


class Renew(NamedTuple):
    """Give a group new nodes, as a call is stuck in its present ones."""

    group: str


class AddGuest(NamedTuple):
    """Give a pool of devices a replica with that name."""

    name: str


class Configure(NamedTuple):
    """Give these fields of the roster new values."""

    settings: dict[str, Any]


class Closing(NamedTuple):
    """The network is ending, so start no node, and declare no locus dead."""


# Events that say what has happened


class Tick(NamedTuple):
    seconds: float


class ClusterGone(NamedTuple):
    """The cluster can no longer be asked for anything."""


class Spawned(NamedTuple):
    addresses: dict[NodeId, Any]


class Placed(NamedTuple):
    places: dict[NodeId, NodePlace]


class NotPlaced(NamedTuple):
    node_ids: tuple[NodeId, ...]
    error: Exception


class Died(NamedTuple):
    """A node has ended, or is to be taken for dead. If it `has_exited`, its journal is final."""

    node_id: NodeId
    why: str
    has_exited: bool = False
    #: A pre-emption uses up no restart.
    is_preempted: bool = False
    #: Nor does a renewal, which is followed by a new node even if the locus may not restart.
    is_renewal: bool = False


class JournalRead(NamedTuple):
    node_id: NodeId
    progress: Progress | None


class Answered(NamedTuple):
    """A node has answered an `Ask`. The answer is None if the question has failed."""

    node_id: NodeId
    question: Question
    answer: Any


class Waiting(NamedTuple):
    """So many of a node's calls wait for a pool that has no replica."""

    pool: str
    sender: NodeId
    calls: int


class DriverCame(NamedTuple):
    """A driver joins a named network."""

    is_outside: bool


class GuestCame(NamedTuple):
    node_id: NodeId
    place: NodePlace


class Away(NamedTuple):
    node_id: NodeId
    is_away: bool


Event = (
    (Found | Declare | Withdraw | Resize | Revive | Renew | AddGuest | Configure | Closing)
    | (Tick | ClusterGone | Spawned | Placed | NotPlaced | Died | JournalRead | Answered)
    | (Waiting | DriverCame | GuestCame | Away)
)


# Actions


class Start(NamedTuple):
    """Ask for these nodes. `Spawned` and then `Placed` follow, or `NotPlaced` for either."""

    nodes: dict[NodeId, Locus]
    patience: float


class Ask(NamedTuple):
    node_id: NodeId
    question: Question


class Finish(NamedTuple):
    """End these replicas as they would end with their network. `Died` follows for each."""

    node_ids: list[NodeId]


class ReadJournal(NamedTuple):
    node_id: NodeId
    place: NodePlace


class Kill(NamedTuple):
    """End these nodes at once, and remove the files that are left at these places."""

    addresses: list[Any]
    places: list[NodePlace]


class Founded(NamedTuple):
    """Tell whoever starts the network that it is up, or why it is not."""

    error: Exception | None


#: A `Change` is to be published.
Action = Start | Change | Ask | Finish | ReadJournal | Kill | Founded
