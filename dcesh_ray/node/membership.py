"""Who serves each locus. The keeper alone writes the roster, so all nodes see one history."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, TopologyError, did_you_mean
from dcesh_ray.serialize.endpoint import NodeId, locus_in, number_in
from dcesh_ray.serialize.parcels import Parcel

#: The one driver of a network that has no name, which is also its keeper.
DRIVER = NodeId("driver#0")
#: The keeper of a named network.
KEEPER = NodeId("keeper#0")
_MOST_LISTED = 64


class Place(NamedTuple):
    """Where a node's process is."""

    host: str
    pid: int
    ip: str
    #: The port on which its transport listens, if that is known.
    port: int | None
    #: The path of its socket for direct links.
    socket: str | None = None
    #: The file of its `Journal`, and the id by which Ray knows its machine.
    journal: str | None = None
    machine: str = ""


class Progress(NamedTuple):
    """What a dead node's journal says. A sender is known by the number in its id."""

    #: For each sender, the highest serial among its calls that had started.
    started: dict[int, int]
    #: By sender and `k`, the result of each call that had ended: a plain value, or a pickle in a
    #: list.
    results: dict[tuple[int, int], Any]
    #: The sender and the `k` of the only call that was under way, if there was just one.
    running: tuple[int, int] | None
    #: The function that was started last, if its call had not ended.
    function: str

    def has_started(self, sender: NodeId, serial: int) -> bool:
        # A node that dies before its first call may be dying of that call's very arrival.
        return not self.started or serial <= self.started.get(number_in(sender), 0)

    def payload_of(self, key: tuple[int, int]) -> Any:
        """Turn one of `results` back into what its RET would have carried."""
        result = self.results[key]
        return Parcel(result[0], [], len(result[0])) if type(result) is list else result


class StorageSettings(NamedTuple):
    """Where and how often one locus saves its durable objects."""

    #: An absolute folder, one that starts with `~`, or a URL. It is empty if none would be safe.
    path: str
    interval: float = 0
    #: Whether the user gave no path, though the locus may restart on another machine.
    may_lose_sight: bool = False


class Storage(NamedTuple):
    """What a network's nodes must know to save objects."""

    #: Tells this network from all others. A later network's id sorts after an earlier one's.
    network: str
    #: The machine on which the network was made.
    host: str
    #: The settings of each declared locus or pool, and under "" those of any other locus.
    loci: dict[str, StorageSettings]

    def of(self, locus: str) -> StorageSettings:
        return self.loci.get(locus.partition("/")[0]) or self.loci[""]


class Deaths(dict[NodeId, str]):
    """The nodes that have ended, each with the reason. It never changes once it is published.

    Only the latest are listed, or a network that runs for months would grow with each driver. `in`
    still knows them all: nodes are numbered, and one with an old number that is not alive is dead.
    """

    #: How many nodes have ever ended.
    count = 0
    #: Every node up to this number has ended, unless it is in `_alive`.
    _horizon = -1
    _alive: frozenset[NodeId] = frozenset()

    def __missing__(self, node_id: NodeId) -> str:
        return "it ended a long time ago"

    def adding(self, ended: Mapping[NodeId, str], alive: Iterable[NodeId]) -> Deaths:
        """Return a copy with these deaths too. `alive` has all nodes that may still take part."""
        is_abridged = self._horizon >= 0 or len(self) > _MOST_LISTED
        deaths = (_AbridgedDeaths if is_abridged else Deaths)({**self, **ended})
        deaths.count, deaths._horizon = self.count + len(ended), self._horizon
        deaths._alive = frozenset(alive).difference(ended)
        for node_id in list(self)[:-_MOST_LISTED]:
            deaths._horizon = max(deaths._horizon, number_in(node_id))
            del deaths[node_id]
        return deaths


class _AbridgedDeaths(Deaths):
    """Deaths of which some are no longer listed. Only these pay for a slower `in`."""

    def __contains__(self, node_id: Any) -> bool:
        is_old = node_id not in self._alive and number_in(node_id) <= self._horizon
        return is_old or dict.__contains__(self, node_id)


@dataclass(frozen=True)
class Roster:
    #: The latest node of each locus or replica. That node may be dead.
    nodes: dict[str, NodeId] = field(default_factory=lambda: {"driver": DRIVER})
    #: The names of each pool's replicas that take its calls.
    pools: dict[str, list[str]] = field(default_factory=dict)
    #: The pools whose size the keeper minds. Their calls wait while they have no replica.
    elastic: frozenset[str] = frozenset()
    #: For each locus or pool that devices serve, the command that a device must run.
    devices: dict[str, str] = field(default_factory=dict)
    #: The replicas that have been asked for, and the nodes that have left their pools to end.
    pending: frozenset[str] = frozenset()
    retiring: frozenset[NodeId] = frozenset()
    #: In the roster that announces it: a pool whose replica could not start, and why.
    last_failure: tuple[str, str] | None = None
    #: Why the last try to bring back each `returning` locus has failed.
    failures: dict[str, str] = field(default_factory=dict)
    #: How many nodes of each locus or replica have been lost and replaced.
    restarts: dict[str, int] = field(default_factory=dict)
    dead: Deaths = field(default_factory=Deaths)
    #: In the roster that announces a death: how far that node had got, if that is known.
    last_progress: Progress | None = None
    #: The nodes that cannot take calls yet. Calls wait for them, and pools avoid them.
    starting: frozenset[NodeId] = frozenset()
    #: What the transport needs to reach each node.
    addresses: dict[NodeId, Any] = field(default_factory=dict)
    places: dict[NodeId, Place] = field(default_factory=dict)
    #: The loci that are lost, and for which a new node is still being asked.
    returning: frozenset[str] = frozenset()
    #: The seconds of silence after which each locus or replica is lost.
    lost_after: dict[str, float] = field(default_factory=dict)
    #: The drivers that are outside the cluster, and so share no memory with it.
    outside: frozenset[NodeId] = frozenset()
    keeper: NodeId = DRIVER
    #: In a named network: the drivers that are there, and those that have a job running.
    drivers: frozenset[NodeId] = frozenset()
    drivers_with_jobs: frozenset[NodeId] = frozenset()
    #: The nodes outside the cluster that have lost their link to it, and may come back.
    away: frozenset[NodeId] = frozenset()
    #: The drivers whose code the keeper holds, so that their jobs and values outlast them.
    drivers_with_kept_code: frozenset[NodeId] = frozenset()
    #: What a node must know to be let in over a direct link.
    secret: bytes = b""
    is_tracing: bool = False
    storage: Storage | None = None

    @property
    def is_named(self) -> bool:
        return self.keeper != DRIVER

    def living(self) -> list[NodeId]:
        others = (self.keeper, *sorted(self.drivers)) if self.is_named else ()
        return [node_id for node_id in (*self.nodes.values(), *others) if node_id not in self.dead]

    def loci(self) -> list[NodeId]:
        """Return the nodes of the loci that can take calls now."""
        away = (self.dead, self.starting, (DRIVER,))
        return [
            node_id for node_id in self.nodes.values() if not any(node_id in each for each in away)
        ]

    def listed(self) -> dict[str, NodeId]:
        """Return the latest node of each locus and replica, without those that a pool has shed."""
        members = {name for names in self.pools.values() for name in names}
        return {
            name: node_id
            for name, node_id in self.nodes.items()
            if node_id != DRIVER
            and ("/" not in name or name in members or node_id in self.retiring)
        }

    def is_device(self, node_id: NodeId) -> bool:
        return bool(self.devices) and locus_in(node_id).partition("/")[0] in self.devices

    def present(self) -> list[NodeId]:
        """Return the living nodes, except those whose device has yet to come, as it never may."""
        return [n for n in self.living() if not (n in self.starting and self.is_device(n))]

    def has_address(self, node_id: NodeId) -> bool:
        """Say whether other nodes can call that node. One that has no address must call them."""
        return node_id in self.addresses or not is_driver(node_id)

    def is_gone(self, node_id: NodeId) -> bool:
        """Say whether that node has ended, and nobody can need its code any more."""
        return node_id in self.dead and node_id not in self.drivers_with_kept_code

    def with_deaths(self, ended: Mapping[NodeId, str], unlisted: Iterable[NodeId] = ()) -> Deaths:
        """Return `dead` with these too. The `unlisted` nodes have begun, and may join later."""
        return self.dead.adding(ended, [*self.living(), *unlisted])

    def has(self, locus: str) -> bool:
        return locus in self.nodes or locus in self.pools

    def unknown(self, locus: str) -> TopologyError:
        names = [name for name in [*self.nodes, *self.pools] if name != "driver"]
        listed = ", ".join(name for name in names if "/" not in name)
        return TopologyError(
            f"unknown locus `{locus}`{did_you_mean(locus, names) or f'; the loci are {listed}'}"
        )


class Membership:
    """One node's place in its network, which all of the node's parts share."""

    def __init__(self, node_id: NodeId) -> None:
        self.node_id = node_id
        self.roster = Roster()
        self.is_closed = False
        #: Guards the node's heaps and outboxes. No user code runs under it.
        self.lock = threading.RLock()


def closed() -> DceshError:
    return DceshError(
        "the network is closed, and its pointers with it; call dc.connect() again. In a forked "
        "process, such as a DataLoader's worker, it always is: make the function dc.anywhere(...)"
    )


def is_driver(node_id: NodeId) -> bool:
    """Say whether that node is in a process of the user's, which we watch and never change."""
    return node_id.startswith("driver#")
