"""A named network's keeper in its detached actor: drivers come and go, and the network stays."""

from __future__ import annotations

import pickle
import shlex
import threading
from functools import partial
from typing import Any, NamedTuple, cast

from dcesh_ray._errors import DceshError, TopologyError
from dcesh_ray.cluster.attendance import Attendance, Farewell, Return
from dcesh_ray.cluster.devices import Devices, Hello
from dcesh_ray.cluster.driver import keeper_on_ray
from dcesh_ray.cluster.keeper import KeeperLoop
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
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.internals.upload import keep_uploads
from dcesh_ray.transports.ray.links import NAMED_THREADS, RayTransport

_KEEPING_SECONDS = 120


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


class Welcome(NamedTuple):
    node_id: NodeId
    topology: Topology


class NeverStarted(NamedTuple):
    """The network could not be made, so this keeper holds nothing."""

    error: DceshError


class KeeperActor:
    def __init__(self, node_id: NodeId, name: str) -> None:
        self._keeper = keeper = keeper_on_ray(node_id, lambda _: Step(), NAMED_THREADS, name=name)
        keeper.commands_for = partial(_commands_for, name)
        links = cast(RayTransport, keeper.node.transport)
        self.exchange, self.listen, self.relay = links.exchange, links.listen, links.relay
        self.hold, self.held_for = links.hold, links.held_for
        self._door, self._devices = threading.Lock(), Devices(keeper)
        self._has_started = False
        with keeper.node.lock:
            keeper.node.rosters.adopt(naming(KEEPER, named.own_actor()))
        set_process_node(keeper.node)
        self._attendance = Attendance(keeper)
        exit_on_sigterm(keeper.unwind_to_be_killed, 2 * UNWIND_SECONDS + ENDING_SECONDS)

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
                return pickle.dumps(self._admit(hello, token[0]))
            except DceshError as error:
                return pickle.dumps(error if self._has_started else NeverStarted(error))

    def _admit_device(self, hello: Hello) -> tuple[bytes, Any]:
        """Return the answer, and the device's mailbox if it is let in."""
        with self._door:  # The network may be starting.
            if not self._has_started:
                raise TimeoutError("the network has yet to start")
        try:
            admission = self._devices.admit(hello)
        except DceshError as error:
            return pickle.dumps(error), None
        addresses = self._keeper.node.roster.addresses
        return pickle.dumps(admission), admission.node_id and addresses[admission.node_id]

    def _admit(self, knock: Knock, token: Any) -> Welcome | None:
        """Return None if the driver that is making the network has yet to knock."""
        keeper = self._keeper
        if not self._has_started:
            if knock.uploaded is None or knock.topology is None:
                return None
            keeper.start(
                knock.uploaded,
                knock.has_own_threads,
                knock.is_own_machine,
                storage=knock.storage,
                commands=keeper.commands_for(knock.uploaded),
            )
            keeper.declared, self._has_started = knock.topology, True
            keeper.node.start_thread(self._keep_files)
        if knock.topology is not None:
            check_same(knock.name, keeper.declared, knock.topology)
        node_id = self._attendance.admit(knock.name, token, knock.is_client, knock.ticket)
        return Welcome(node_id, keeper.declared)

    def _keep_files(self) -> None:
        """Ray deletes uploaded files after ten minutes, and a later restart needs them."""
        while True:
            for locus in self._keeper.topology.loci.values():
                keep_uploads(locus.options.get("runtime_env", {}), 5 * _KEEPING_SECONDS)
            if self._keeper.closing.wait(_KEEPING_SECONDS):
                return


def _commands_for(network: str, topology: Topology) -> dict[str, str]:
    address = f"ray://{named.own_ip()}:10001"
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


def unwind(node: Node, driver: NodeId) -> list[str]:
    assert isinstance(node.keeper, KeeperLoop)
    return node.keeper.unwind_to_be_killed(driver)


def greet(node: Node) -> None:
    """Do nothing. The answer shows that all which the keeper sent before it has come."""
