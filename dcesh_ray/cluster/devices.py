"""The keeper's side of devices: which one may serve which locus.

Each such locus always has a node, whose actor is a mailbox. Until a device comes, that node is
`starting`, so calls wait for it. When the device is lost or replaced, so is the node.
"""

from __future__ import annotations

import itertools
import threading
import time
from typing import Any, NamedTuple

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, TopologyError, did_you_mean
from dcesh_ray.cluster.events import Away, GuestCame
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.node import Roster
from dcesh_ray.node.membership import NodePlace
from dcesh_ray.node.steps import Step
from dcesh_ray.serialize.endpoint import NodeId, locus_in

#: A device that does not answer in this time may be replaced.
_ANSWER_SECONDS = 6.0
_MAILBOX_SECONDS, _POLL_SECONDS = 120.0, 0.05


class Hello(NamedTuple):
    """What a device says at the start of each session."""

    locus: str
    #: Tells this run of `dcesh serve` from any other.
    run: str
    host: str
    pid: int
    #: Whether this run has been let in before, and so has a node with state.
    is_back: bool
    #: Tells its machine from any other, also from one with the same host name.
    machine: str = ""
    #: Its name in its pool, if the user has given it one.
    name: str = ""
    #: The number of the node that it has, if it `is_back`.
    number: int = 0


class Admission(NamedTuple):
    #: None if the run's node has been declared lost.
    node_id: NodeId | None
    max_concurrency: int | None = None
    #: Whether that is only because the network has been restarted, so that the node is to save.
    is_after_restart: bool = False


class Devices(Step):
    def __init__(self, keeper: KeeperLoop) -> None:
        self._keeper = keeper
        self._door = threading.Lock()
        self._runs: dict[str, NodeId] = {}
        #: The device that last served each locus or replica. Its durable objects are there.
        self._latest: dict[str, Hello] = {}
        self._numbers = itertools.count(1)
        keeper.node.steps.add(self)

    def on_roster(self, roster: Roster) -> None:
        if roster.dialled:
            self._keeper.node.on_housekeeper(self._tell_mailboxes)

    def _tell_mailboxes(self) -> None:
        from dcesh_ray.transports.ray.mailbox import tell_roster

        roster, number = self._keeper.node.roster, next(self._numbers)
        for node_id in filter(roster.is_guest, roster.loci()):
            if node_id in roster.addresses:
                tell_roster(roster.addresses[node_id], number, roster.addresses, roster.living())

    def admit(self, hello: Hello, earlier_numbers: int) -> Admission:
        """The nodes up to `earlier_numbers` were those of earlier keepers."""
        from dcesh_ray.transports.ray.mailbox import expect_device

        keeper = self._keeper
        self._check(hello.locus)
        threads = keeper.topology.loci[hello.locus].max_concurrency
        dead = keeper.node.roster.dead
        if (known := self._runs.get(hello.run)) is not None and known not in dead:
            return Admission(known, threads)
        if hello.is_back:
            return Admission(None, is_after_restart=hello.number <= earlier_numbers)
        with self._door:
            node_id = self._await_vacancy(self._make_room(hello))
            self._runs = {run: own for run, own in self._runs.items() if own not in dead}
            self._runs[hello.run], self._latest[locus_in(node_id)] = node_id, hello
            mailbox = keeper.node.roster.addresses[node_id]
            expect_device(mailbox)
            place = NodePlace(hello.host, hello.pid, "", None, machine=hello.machine)
            keeper.request(GuestCame(node_id, place))
        keeper.node.start_thread(self._watch, node_id, mailbox)
        return Admission(node_id, threads)

    def _watch(self, node_id: NodeId, mailbox: Any) -> None:
        """Keep the roster saying whether that device is away, so that pools can avoid it."""
        from dcesh_ray.transports.ray.mailbox import await_change

        keeper = self._keeper
        while node_id not in keeper.node.roster.dead and not keeper.closing.is_set():
            is_away = await_change(mailbox, node_id in keeper.node.roster.away)
            if is_away is None:
                keeper.closing.wait(_ANSWER_SECONDS)
            else:
                keeper.request(Away(node_id, is_away))

    def _check(self, locus: str) -> None:
        roster = self._keeper.node.roster
        if locus not in roster.dialled:
            if not roster.has(locus):
                raise roster.unknown(locus)
            hint = did_you_mean(locus, roster.dialled)
            raise TopologyError(
                f"the cluster itself runs `{locus}`. For a device to serve it, give it "
                f"`dial_in: true` in the topology{hint}"
            )

    def _make_room(self, hello: Hello) -> str:
        """Return the locus or replica that this device gets, and free it if need be."""
        keeper, roster = self._keeper, self._keeper.node.roster
        names = roster.pools.get(hello.locus, [hello.locus])
        used = [name for name in names if name in self._latest]
        has_room = len(used) < (keeper.topology.loci[hello.locus].max_replicas or 1)
        if hello.name:
            return self._make_room_by_name(hello, has_room)
        # A device with no name never takes the place of one that has a name.
        names = [name for name in names if name.partition("/")[2].isdigit() or "/" not in name]
        serving = set(roster.loci())
        taken = [name for name in names if roster.nodes[name] in serving]
        vacant = [name for name in names if name not in taken and (has_room or name in used)]
        own = [
            name for name in used if name in names and self._latest[name].machine == hello.machine
        ]
        for name in set(own) & set(vacant):
            return name
        # A device that is away keeps its place for as long as another place can be found.
        rivals = own if vacant or has_room else sorted(taken, key=lambda name: name not in own)
        if (found := self._take_from_silent(rivals, hello) or next(iter(vacant), None)) is not None:
            return found
        if not has_room:
            raise self._full(hello.locus, used)
        numbered = (f"{hello.locus}/{index}" for index in itertools.count())
        keeper.expect_device(name := next(each for each in numbered if each not in names))
        return name

    def _make_room_by_name(self, hello: Hello, has_room: bool) -> str:
        name, roster = f"{hello.locus}/{hello.name}", self._keeper.node.roster
        if hello.locus in roster.pools and not (has_room or name in self._latest):
            used = [each for each in roster.pools[hello.locus] if each in self._latest]
            raise self._full(hello.locus, used)
        self._keeper.expect_device(name)
        is_taken = roster.nodes.get(name) in roster.loci()
        if is_taken and self._take_from_silent([name], hello) is None:
            raise DceshError(
                f"`{name}` is already served, from {self._latest[name].host}. Stop that "
                "`dcesh serve` first, or give this device another name"
            )
        return name

    def _take_from_silent(self, names: list[str], hello: Hello) -> str | None:
        """Free the first of these whose device does not answer, and return its name."""
        from dcesh_ray.transports.ray.mailbox import silences_of

        roster = self._keeper.node.roster
        mailboxes = [roster.addresses[roster.nodes[name]] for name in names]
        for name, silence in zip(names, silences_of(mailboxes, _ANSWER_SECONDS), strict=True):
            if silence:
                why = f"its device has started again, on {hello.host}"
                self._keeper.lose(roster.nodes[name], why)
                return name
        return None

    def _full(self, locus: str, names: list[str]) -> DceshError:
        hosts = ", ".join(sorted({self._latest[name].host for name in names}))
        return DceshError(
            f"`{locus}` is already served, from {hosts}. Stop that `dcesh serve` first, or "
            "give the locus more `max_replicas`"
        )

    def _await_vacancy(self, name: str) -> NodeId:
        """Wait until the locus has a node with no device, and that node's mailbox is up."""
        deadline = monotonic() + _MAILBOX_SECONDS
        while monotonic() < deadline:
            roster = self._keeper.node.roster
            node_id = roster.nodes[name]
            if node_id in roster.starting and not self._keeper.is_being_placed(node_id):
                return node_id
            time.sleep(_POLL_SECONDS)
        raise TimeoutError(f"the cluster has not started the mailbox of `{name}`")
