"""A named network's keeper in its detached actor: drivers come and go, and the network stays."""

from __future__ import annotations

import os
import pickle
import shlex
import threading
import time
from functools import partial
from typing import Any, NamedTuple, cast

from dcesh_ray._errors import DceshError, PlacementError, TopologyError
from dcesh_ray.cluster.applying import check_whole_restart
from dcesh_ray.cluster.attendance import Attendance, Farewell, Return
from dcesh_ray.cluster.comeback import Life, NoRecord, uploads_in
from dcesh_ray.cluster.devices import Devices, Hello
from dcesh_ray.cluster.driver import keeper_on_ray
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.cluster.record.head import Head
from dcesh_ray.cluster.state import RETRY_SECONDS
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.cluster.topology.reading import differences
from dcesh_ray.handles import set_process_node
from dcesh_ray.node import Node
from dcesh_ray.node.membership import KEEPER, naming
from dcesh_ray.node.steps import Step
from dcesh_ray.process.ending import ENDING_SECONDS, UNWIND_SECONDS
from dcesh_ray.process.takeover import exit_on_sigterm
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.settings import Storage
from dcesh_ray.transports.ray import bootstrap, named
from dcesh_ray.transports.ray.internals.upload import keep_uploads
from dcesh_ray.transports.ray.links import NAMED_THREADS, RayTransport
from dcesh_ray.transports.ray.spawner import RaySpawner

_KEEPING_SECONDS, _EXIT_SECONDS = 120, 0.1
_lives: dict[Node, Life] = {}


class Knock(NamedTuple):
    """What a driver says as it asks to join."""

    name: str
    #: The topology that the driver expects, or None to join whatever is there.
    topology: Topology | None
    #: That topology, with its local files sent to the cluster.
    uploaded: Topology | None
    is_client: bool
    has_own_threads: bool
    is_own_machine: bool
    storage: Storage | None
    #: The secret with which it may come back in a new session, if it can do that.
    ticket: str | None
    #: Whether it would bring a network back that is down.
    may_start: bool


class Welcome(NamedTuple):
    node_id: NodeId
    topology: Topology


class NeverStarted(NamedTuple):
    """The network could not be started, so this keeper holds nothing."""

    error: DceshError


class Erase(NamedTuple):
    """Asks a keeper that has not started to delete its network's record."""


class KeeperActor:
    def __init__(
        self, node_id: NodeId, name: str, locators: str, is_successor: bool = False
    ) -> None:
        """One that `is_successor` to a killed keeper brings the network back unasked."""
        self._keeper = keeper = keeper_on_ray(node_id, lambda _: Step(), NAMED_THREADS, name=name)
        keeper.commands_for = partial(_commands_for, name)
        links = cast(RayTransport, keeper.node.transport)
        self.exchange, self.listen, self.relay = links.exchange, links.listen, links.relay
        self.hold, self.held_for = links.hold, links.held_for
        self._door, self._devices = threading.Lock(), Devices(keeper)
        self._name, self._locators, self._is_successor = name, locators, is_successor
        #: One that is void has told a driver to kill it, and so must let nobody else start it.
        self._has_started = self._is_void = False
        self._starting: Topology | None = None
        self.life = _lives[keeper.node] = Life(keeper, name, locators)
        with keeper.node.lock:
            keeper.node.rosters.adopt(naming(KEEPER, named.own_actor()))
        set_process_node(keeper.node)
        self._attendance = Attendance(keeper)
        exit_on_sigterm(self._unwind_to_come_back, 2 * UNWIND_SECONDS + ENDING_SECONDS)
        if is_successor:
            keeper.node.start_thread(self._come_back)

    def _come_back(self) -> None:
        """Try until there is room. Any other fault waits for a driver, who is then told of it."""
        while True:
            try:
                with self._door:
                    self._start(None)
                return
            except NoRecord:  # The network has been stopped meanwhile.
                os._exit(0)
            except PlacementError:
                time.sleep(RETRY_SECONDS)
            except DceshError:
                return

    def _start(self, given: Head | None) -> None:
        if self._has_started:
            return
        self.life.begin(given, self._before_nodes)
        self._has_started = True
        self._appoint(self._keeper.topology)

    def _before_nodes(self, topology: Topology) -> None:
        is_first, self._starting = self._starting is None, topology
        if is_first:  # The nodes may wait for room for longer than Ray keeps their files.
            self._keeper.node.start_thread(self._keep_files)
        # Any other keeper is killed if the network cannot start, and must then have no successor.
        if self._is_successor:
            self._appoint(topology)

    def _appoint(self, topology: Topology) -> None:
        options = named.keeper_options(self._name, topology.runtime_env)
        settings = bootstrap.KEEPER, self._name, self._locators, True
        cast(RaySpawner, self._keeper.spawner).appoint(KEEPER, options, *settings)

    def _unwind_to_come_back(self) -> None:
        self.life.pause()
        self._keeper.unwind()

    def step_down(self, force: bool) -> str | None:
        if self._has_started:
            try:
                if not force:
                    self._keeper.node.ask(KEEPER, check_whole_restart)
            except DceshError as error:
                return str(error)
            self.life.pause()
            self._keeper.unwind()
        self._keeper.spawner.abandon()
        # Drivers take a death by `ray.kill` for the network's end, so this process ends itself.
        threading.Timer(_EXIT_SECONDS, os._exit, [0]).start()
        return None

    def welcome(self, knock: bytes, token: list[Any]) -> Any:
        """Admit a driver or a device. It is pickled here, as Ray Client may lack this package."""
        if isinstance(hello := pickle.loads(knock), Hello):
            return self._admit_device(hello)
        if isinstance(hello, Return):
            return pickle.dumps(self._attendance.readmit(hello.ticket, token[0]))
        if isinstance(hello, Farewell):
            with self._door:  # A driver may have ended while it was being let in.
                self._attendance.dismiss_holder_of(hello.ticket)
            return b"", None  # A last will dials as a device does, and gets no mailbox.
        with self._door:
            try:
                if isinstance(hello, Erase):
                    self._is_void = True
                    return pickle.dumps(self.life.erase())  # type: ignore[func-returns-value]
                return pickle.dumps(None if self._is_void else self._admit(hello, token[0]))
            except NoRecord:
                return pickle.dumps(None)
            except DceshError as error:
                self._is_void = not (self._has_started or self._is_successor)
                return pickle.dumps(NeverStarted(error) if self._is_void else error)

    def _admit_device(self, hello: Hello) -> tuple[bytes, Any]:
        """Return the answer, and the device's mailbox if it is let in."""
        with self._door:  # The network may be starting.
            if not self._has_started:
                raise TimeoutError("the network has yet to start")
        try:
            admission = self._devices.admit(hello, self.life.earlier_numbers)
        except DceshError as error:
            return pickle.dumps(error), None
        addresses = self._keeper.node.roster.addresses
        return pickle.dumps(admission), admission.node_id and addresses[admission.node_id]

    def _admit(self, knock: Knock, token: Any) -> Welcome | None:
        """Return None if the driver that is starting the network has yet to knock."""
        keeper, given = self._keeper, None
        if not (self._has_started or knock.may_start or self._is_successor):
            return None
        if knock.topology and knock.uploaded and knock.storage:
            about = knock.has_own_threads, knock.is_own_machine
            given = Head(knock.topology, knock.uploaded, knock.storage, *about)
        self._start(given)
        self.life.note_number()
        if knock.topology is not None:
            check_same(knock.name, keeper.declared, knock.topology)
        node_id = self._attendance.admit(knock.name, token, knock.is_client, knock.ticket)
        return Welcome(node_id, keeper.declared)

    def _keep_files(self) -> None:
        """Ray deletes uploaded files after ten minutes, and a later restart needs them."""
        while True:
            topology = self._keeper.topology if self._has_started else self._starting
            assert topology is not None
            keep_uploads(uploads_in(topology), 5 * _KEEPING_SECONDS)
            if self._keeper.closing.wait(_KEEPING_SECONDS):
                return


def _commands_for(network: str, topology: Topology) -> dict[str, str]:
    # We know only the head's inner address, which is no way in from behind NAT.
    address = "ray://HEAD:10001"
    return {
        name: shlex.join(["dcesh", "serve", network, name, "--address", address])
        for name, locus in topology.loci.items()
        if locus.dial_in
    }


def check_same(name: str, has: Topology, wanted: Topology) -> None:
    if found := differences(has, wanted):
        raise TopologyError(
            f"the network `{name}` runs with another topology: {'; '.join(found)}. Join it as it "
            f"is with dc.connect(name={name!r}), change it with `dcesh apply {name} FILE`, end it "
            f"with `dcesh stop {name}`, or rename yours"
        )


def erase_record(node: Node) -> None:
    _lives[node].erase()


def unwind(node: Node, driver: NodeId) -> list[str]:
    assert isinstance(node.keeper, KeeperLoop)
    return node.keeper.unwind_to_be_killed(driver)


def greet(node: Node) -> None:
    """Do nothing. The answer shows that all which the keeper sent before it has come."""
