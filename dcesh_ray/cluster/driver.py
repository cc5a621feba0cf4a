"""The driver of a network that has no name. It is its keeper too, and the network ends with it."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import cast

from dcesh_ray._errors import TopologyError
from dcesh_ray.cluster import orphans
from dcesh_ray.cluster.applying import Proposal
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.cluster.storage import storage_for
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.node import DRIVER, Node
from dcesh_ray.node.membership import Change
from dcesh_ray.node.steps import Step
from dcesh_ray.process import ending
from dcesh_ray.process.environment import THREADS_VARIABLE
from dcesh_ray.process.surroundings import DriversSurroundings
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.links import THREADS, RayTransport
from dcesh_ray.transports.ray.session import open_session
from dcesh_ray.transports.ray.spawner import RaySpawner

WATCH_SECONDS = 0.5
CLIENT_LOST = "this process has lost its connection to Ray Client's server"


def keeper_on_ray(
    node_id: NodeId,
    make_surroundings: Callable[[Node], Step],
    threads: int = THREADS,
    make_transport: Callable[..., RayTransport] = RayTransport,
    name: str | None = None,
) -> KeeperLoop:
    """Return a keeper whose nodes are Ray actors with so many `threads`."""
    return KeeperLoop(
        RaySpawner(threads, name),
        lambda keeper: make_transport(node_id, make_surroundings, keeper, keeper.lose).node,
    )


class Driver:
    name, is_in_process = None, False

    def __init__(self, topology: Topology) -> None:
        storage = self.propose(topology).storage
        self.topology = topology
        self._is_orphan = self._is_closed = False
        self._session = session = open_session(topology.address, topology.local)
        transport = partial(orphans.DriversTransport, session)
        self._keeper = keeper_on_ray(DRIVER, DriversSurroundings, make_transport=transport)
        self.node = self._keeper.node
        self.surroundings = cast(DriversSurroundings, self.node.surroundings)
        self.node.start_thread(self._watch_ray)
        try:
            self.surroundings.open()
            has_own_threads = session.is_local and THREADS_VARIABLE in os.environ
            if session.is_client:
                row = self.node.roster.members["driver"]._replace(is_outside=True)
                with self.node.lock:
                    self.node.rosters.adopt(Change({"driver": row}))
            self._keeper.start(topology, has_own_threads, session.is_local, storage=storage)
        except BaseException:
            self.close()
            raise

    def propose(self, topology: Topology) -> Proposal:
        for name, locus in topology.loci.items():
            if locus.dial_in:
                raise TopologyError(
                    f"`{name}` has `dial_in`, and a device finds its network by name. Give one, as "
                    'in dc.connect(topology, name="lab"), or run it all here with local=True'
                )
        return Proposal(topology, topology, storage_for(topology))

    def is_usable(self) -> bool:
        return not self._is_orphan and self._session.is_up()

    def _watch_ray(self) -> None:
        """Lose every node when Ray goes, as open calls would then neither return nor fail."""
        while not self._keeper.closing.wait(WATCH_SECONDS):
            if self._session.has_lost_client():
                self._lose_all(
                    f"{CLIENT_LOST}, and a network that has no name ends with that connection. "
                    "Call dc.connect(...) again for a new one; with `name=` it would live on"
                )
            elif self._session.has_lost_ray():
                self._end_with_ray()
            elif not self._session.is_up():
                self._lose_all("Ray was shut down")

    def _end_with_ray(self) -> None:
        """Stop the keeper first, as killing or restarting a node would wait for the dead Ray."""
        self._is_orphan = True
        self._keeper.closing.set()
        orphans.lose_all(self.node, f"{orphans.RAY_LOST}. Call dc.connect(...) for a new network")
        self._session.close()

    def _lose_all(self, why: str) -> None:
        self._is_orphan = True
        for node_id in list(self.node.roster.addresses):
            self._keeper.lose(node_id, why)

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if self.is_usable() and not self.node.is_closed:
                ending.report_late(self._keeper.unwind())
        finally:
            self.surroundings.close()
            try:
                self._keeper.close()
            finally:
                self._session.close()

    def stop(self) -> None:
        self.close()
