"""Who serves each locus: one table of members, each with a kind and a state.

The keeper alone writes it, as a series of `Change`s, so all nodes see one history.

    PENDING --> UP <--> RETIRING --> SHED           a replica of an elastic pool
    STARTING --> UP <--> AWAY                       any locus, or a driver
    death --> STARTING, RETURNING or LOST           with a new node, none yet, or none to come
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, TopologyError, did_you_mean
from dcesh_ray.serialize.endpoint import NodeId, locus_in, number_in
from dcesh_ray.serialize.parcels import Parcel

#: The one driver of a network that has no name, which is also its keeper.
DRIVER = NodeId("driver#0")
#: The keeper of a named network.
KEEPER = NodeId("keeper#0")
_MOST_LISTED = 64
#: The reason for a death starts with this if the node was ended because another rank had died.
LOST_WITH_ITS_GROUP = "its group has lost"


class NodePlace(NamedTuple):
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
    #: Whether the node gave this account itself, as it retired.
    is_own_account: bool = False

    def has_started(self, sender: NodeId, serial: int) -> bool:
        # A node that dies before its first call may be dying of that call's very arrival.
        if not (self.started or self.is_own_account):
            return True
        return serial <= self.started.get(number_in(sender), 0)

    def payload_of(self, key: tuple[int, int]) -> Any:
        """Turn one of `results` back into what its RET would have carried."""
        result = self.results[key]
        return Parcel(result[0], [], len(result[0])) if type(result) is list else result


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
    #: The nodes up to this number were those of earlier keepers.
    _earlier = 0
    RESTARTED = "the network has been restarted since"

    def __missing__(self, node_id: NodeId) -> str:
        return self.RESTARTED if number_in(node_id) <= self._earlier else "it ended a long time ago"

    @staticmethod
    def up_to(number: int) -> Deaths:
        """Return the deaths that a keeper starts from, if earlier ones have had so many nodes."""
        deaths = _AbridgedDeaths()
        deaths._horizon = deaths._earlier = number
        deaths._alive = frozenset([KEEPER])
        return deaths

    def adding(self, ended: Mapping[NodeId, str], alive: Iterable[NodeId]) -> Deaths:
        """Return a copy with these deaths too. `alive` has all nodes that may still take part."""
        is_abridged = self._horizon >= 0 or len(self) > _MOST_LISTED
        deaths = (_AbridgedDeaths if is_abridged else Deaths)({**self, **ended})
        deaths.count, deaths._horizon = self.count + len(ended), self._horizon
        deaths._alive, deaths._earlier = frozenset(alive).difference(ended), self._earlier
        for node_id in list(self)[:-_MOST_LISTED]:
            deaths._horizon = max(deaths._horizon, number_in(node_id))
            del deaths[node_id]
        return deaths


class _AbridgedDeaths(Deaths):
    """Deaths of which some are no longer listed. Only these pay for a slower `in`."""

    def __contains__(self, node_id: Any) -> bool:
        is_old = node_id not in self._alive and number_in(node_id) <= self._horizon
        return is_old or dict.__contains__(self, node_id)


class Kind(Enum):
    #: A node that the keeper starts, and one that dials in from outside the cluster.
    LOCUS = auto()
    GUEST = auto()
    DRIVER = auto()
    KEEPER = auto()


class State(Enum):
    #: A node has been asked for, and joins only once it is placed.
    PENDING = auto()
    #: Its node cannot take calls yet. Calls wait for it, and pools avoid it.
    STARTING = auto()
    UP = auto()
    #: It has lost its link to the cluster and may come back, or it is about to be replaced.
    AWAY = auto()
    #: It has left its pool, and ends once nothing needs it.
    RETIRING = auto()
    #: Its node is dead, and another is being asked for. Calls fail meanwhile.
    RETURNING = auto()
    LOST = auto()
    #: Its node is dead, and its pool goes on without it.
    SHED = auto()


ALIVE = (State.STARTING, State.UP, State.AWAY, State.RETIRING)
_OUT_OF_POOL = (State.PENDING, State.RETIRING, State.SHED)
_SERVING = (Kind.LOCUS, Kind.GUEST)


class RosterRow(NamedTuple):
    """One row of the roster: a locus, a replica, a driver or the keeper."""

    #: Its latest node, which may be dead. It is empty until it has had one.
    node_id: NodeId
    kind: Kind
    state: State
    #: What the transport needs to reach its node, and where that is. A dead node has neither.
    address: Any = None
    place: NodePlace | None = None
    #: How many of its nodes have been lost and replaced.
    restarts: int = 0
    #: The seconds of silence after which its node is lost.
    lost_after: float | None = None
    #: Whether it is a driver outside the cluster, and so shares no memory with it.
    is_outside: bool = False
    #: While it is RETURNING: why the last try has failed.
    failure: str = ""


def _only_the_driver() -> dict[str, RosterRow]:
    return {"driver": RosterRow(DRIVER, Kind.DRIVER, State.UP)}


@dataclass
class Change:
    """What turns one roster into the next."""

    #: The rows that are new or different, or None for one that goes.
    rows: dict[str, RosterRow | None] = field(default_factory=dict)
    #: The nodes that have died, each with the reason.
    ended: dict[NodeId, str] = field(default_factory=dict)
    #: With deaths: the nodes that have been asked for, and may join later.
    unjoined: tuple[NodeId, ...] = ()
    #: New values for the roster's other fields.
    settings: dict[str, Any] = field(default_factory=dict)
    #: The next roster itself. It is never pickled, but the nodes of one process share it.
    result: Roster | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"result": None}


def naming(keeper: NodeId, address: Any = None) -> Change:
    """Return the change that makes a new node's roster that of a named network."""
    row = RosterRow(keeper, Kind.KEEPER, State.UP, address)
    return Change({"driver": None, keeper: row}, settings={"keeper": keeper})


@dataclass
class Roster:
    """It never changes once it is made. `changed` returns the next one."""

    #: A named network's drivers and keeper are under their ids, and all else under its name.
    members: dict[str, RosterRow] = field(default_factory=_only_the_driver)
    dead: Deaths = field(default_factory=Deaths)
    keeper: NodeId = DRIVER
    #: The loci that are pools, those whose size follows their load, and those that guests serve.
    pooled: tuple[str, ...] = ()
    elastic: frozenset[str] = frozenset()
    dialled: frozenset[str] = frozenset()
    #: The pools whose nodes start, run each call, and end together.
    groups: frozenset[str] = frozenset()
    #: The drivers whose code the keeper holds for the network: see `releases.py`.
    drivers_with_wills: frozenset[NodeId] = frozenset()
    #: What a node must know to be let in over a direct link.
    secret: bytes = b""
    is_tracing: bool = False
    #: What the layers above the core need on every node, by their own keys.
    extras: dict[str, Any] = field(default_factory=dict)
    #: Only in the roster that announces them: how far each dead node had got, if that is known,
    #: and why a replica of each of these pools could not start.
    progress: dict[NodeId, Progress] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Index the table, so that a call needs only one look-up."""
        rows = self.members.items()
        living = [row for _, row in rows if row.state in ALIVE]
        #: The latest node of each locus or replica. That node may be dead.
        self.nodes = {name: row.node_id for name, row in rows if row.node_id not in ("", name)}
        #: The names of each pool's replicas that take its calls, in the order of their numbers.
        self.pools: dict[str, list[str]] = {pool: [] for pool in self.pooled}
        for name in sorted(self.nodes, key=lambda name: (len(name), name)):
            if "/" in name and self.members[name].state not in _OUT_OF_POOL:
                self.pools[name.partition("/")[0]].append(name)
        self.returning = frozenset(name for name, row in rows if row.state is State.RETURNING)
        self.starting = frozenset(row.node_id for row in living if row.state is State.STARTING)
        self.away = frozenset(row.node_id for row in living if row.state is State.AWAY)
        self.outside = frozenset(row.node_id for row in living if row.is_outside)
        #: The drivers of a named network.
        self.drivers = frozenset(
            row.node_id for row in living if row.kind is Kind.DRIVER and self.is_named
        )
        self.addresses = {row.node_id: row.address for row in living if row.address is not None}
        self.places = {row.node_id: row.place for row in living if row.place is not None}

    def changed(self, change: Change) -> Roster:
        rows = self.members | change.rows
        members = {name: row for name, row in rows.items() if row is not None}
        settings: dict[str, Any] = {"progress": {}, "failures": {}, **change.settings}
        if change.ended:
            living = [row.node_id for row in members.values() if row.state in ALIVE]
            settings["dead"] = self.dead.adding(change.ended, [*living, *change.unjoined])
        return replace(self, members=members, **settings)

    def as_change(self) -> Change:
        """Return the change that gives all of this roster to a node that has just joined."""
        settings = {each.name: getattr(self, each.name) for each in fields(self)}
        return Change(settings.pop("members"), settings=settings, result=self)

    @property
    def is_named(self) -> bool:
        return self.keeper != DRIVER

    def living(self) -> list[NodeId]:
        return [row.node_id for row in self.members.values() if row.state in ALIVE]

    def present(self) -> list[NodeId]:
        """Return the living nodes, except the guests that have yet to come, as they never may."""
        return [n for n in self.living() if not (n in self.starting and self.is_guest(n))]

    def loci(self) -> list[NodeId]:
        """Return the nodes of the loci that can take calls now."""
        rows = (row for row in self.members.values() if row.kind in _SERVING)
        return [r.node_id for r in rows if r.state in ALIVE and r.state is not State.STARTING]

    def listed(self) -> dict[str, NodeId]:
        """Return the latest node of each locus and replica, without those that a pool has shed."""
        return {
            name: row.node_id
            for name, row in self.members.items()
            if row.kind in _SERVING and row.state not in (State.PENDING, State.SHED)
        }

    def is_guest(self, node_id: NodeId) -> bool:
        return bool(self.dialled) and locus_in(node_id).partition("/")[0] in self.dialled

    def lost_after(self, node_id: NodeId) -> float | None:
        row = self.members.get(locus_in(node_id))
        return None if row is None else row.lost_after

    def has_address(self, node_id: NodeId) -> bool:
        """Say whether other nodes can call that node. One that has no address must call them."""
        return node_id in self.addresses or not is_driver(node_id)

    def is_gone(self, node_id: NodeId) -> bool:
        """Say whether that node has ended, and nobody can need its code any more."""
        return node_id in self.dead and node_id not in self.drivers_with_wills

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


#: A sentence for each thing other than the user's own code that has closed a network here.
closers: set[str] = set()


def closed() -> DceshError:
    usual = (
        "the network is closed, and its pointers with it; call dc.connect() again. In a forked "
        "process, such as a DataLoader's worker, it always is: make the function dc.anywhere(...)"
    )
    return DceshError(". ".join([usual, *closers]))


def is_driver(node_id: NodeId) -> bool:
    """Say whether that node is in a process of the user's, which we watch and never change."""
    return node_id.startswith("driver#")
