"""The keeper's side of devices: which one may serve which locus.

Each such locus always has a node, whose actor is a mailbox. Until a device comes, that node is
`starting`, so calls wait for it. When the device is lost or replaced, so is the node.
"""

from __future__ import annotations

import itertools
import threading
import time
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, TopologyError, did_you_mean
from dcesh_ray.cluster.events import Away, GuestCame, Resize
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


class Admission(NamedTuple):
    #: None if the run's node has been declared lost.
    node_id: NodeId | None
    max_concurrency: int | None = None


class Devices(Step):
    def __init__(self, keeper: KeeperLoop) -> None:
        self._keeper = keeper
        self._door = threading.Lock()
        self._runs: dict[str, NodeId] = {}
        #: The host that last served each locus or replica. Its durable objects are there.
        self._hosts: dict[str, str] = {}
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

    def admit(self, hello: Hello) -> Admission:
        from dcesh_ray.transports.ray.mailbox import expect_device

        keeper = self._keeper
        self._check(hello.locus)
        threads = keeper.topology.loci[hello.locus].max_concurrency
        dead = keeper.node.roster.dead
        if (known := self._runs.get(hello.run)) is not None and known not in dead:
            return Admission(known, threads)
        if hello.is_back:
            return Admission(None)
        with self._door:
            node_id = self._await_vacancy(self._make_room(hello))
            self._runs = {run: own for run, own in self._runs.items() if own not in dead}
            self._runs[hello.run], self._hosts[locus_in(node_id)] = node_id, hello.host
            mailbox = keeper.node.roster.addresses[node_id]
            expect_device(mailbox)
            keeper.request(GuestCame(node_id, NodePlace(hello.host, hello.pid, "", None)))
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
        from dcesh_ray.transports.ray.mailbox import silences_of

        keeper, roster = self._keeper, self._keeper.node.roster
        names = roster.pools.get(hello.locus, [hello.locus])
        serving = set(roster.loci())
        taken = [name for name in names if roster.nodes[name] in serving]
        vacant = [name for name in names if name not in taken]
        own = [name for name in names if self._hosts.get(name) == hello.host]
        has_room = len(names) < (keeper.topology.loci[hello.locus].max_replicas or 1)
        for name in set(own) & set(vacant):
            return name
        # A device that is away keeps its place for as long as another place can be found.
        rivals = own if vacant or has_room else sorted(taken, key=lambda name: name not in own)
        mailboxes = [roster.addresses[roster.nodes[name]] for name in rivals]
        for name, silence in zip(rivals, silences_of(mailboxes, _ANSWER_SECONDS), strict=True):
            if silence:
                keeper.lose(roster.nodes[name], f"its device has started again, on {hello.host}")
                return name
        if vacant:
            return vacant[0]
        if has_room:
            keeper.request(Resize(hello.locus, len(names) + 1, len(names) + 1))
            return f"{hello.locus}/{len(names)}"
        hosts = ", ".join(sorted({self._hosts[name] for name in taken}))
        raise DceshError(
            f"`{hello.locus}` is already served, from {hosts}. Stop that `dcesh serve` first, or "
            "give the locus more `max_replicas`"
        )

    def _await_vacancy(self, name: str) -> NodeId:
        """Wait until the locus has a node with no device, and that node's mailbox is up."""
        deadline = time.monotonic() + _MAILBOX_SECONDS
        while time.monotonic() < deadline:
            roster = self._keeper.node.roster
            node_id = roster.nodes[name]
            if node_id in roster.starting and not self._keeper.is_being_placed(node_id):
                return node_id
            time.sleep(_POLL_SECONDS)
        raise TimeoutError(f"the cluster has not started the mailbox of `{name}`")
