"""The driver of a network that has no name. It is its keeper too, and the network ends with it."""

from __future__ import annotations

import os
from typing import cast

import ray

from dcesh_ray.cluster.keeper import Keeper, in_background
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.node import DRIVER
from dcesh_ray.process import arithmetic, ending
from dcesh_ray.process.of_driver import DriversSurroundings
from dcesh_ray.transports.ray.internals.identity import watch_client
from dcesh_ray.transports.ray.session import open_session

WATCH_SECONDS = 0.5
CLIENT_LOST = "this process has lost its connection to Ray Client's server"


class Driver:
    name = None

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._is_orphan = self._is_closed = False
        self._session = session = open_session(topology)
        self._has_lost_client = watch_client()
        self._keeper = Keeper(DRIVER, DriversSurroundings)
        self.node = self._keeper.node
        self.surroundings = cast(DriversSurroundings, self.node.surroundings)
        in_background(self._watch_ray)
        try:
            self.surroundings.open()
            has_own_threads = session.is_local and arithmetic.VARIABLE in os.environ
            outside = frozenset([DRIVER] if session.is_client else [])
            self._keeper.start(topology, has_own_threads, outside=outside)
        except BaseException:
            self.close()
            raise

    def is_usable(self) -> bool:
        return not (self._is_orphan or self._has_lost_client()) and bool(ray.is_initialized())

    def _watch_ray(self) -> None:
        # If the user shuts Ray down, open calls neither return nor fail.
        while not self._keeper.closing.wait(WATCH_SECONDS):
            if self._has_lost_client():
                self._lose_all(
                    f"{CLIENT_LOST}, and a network that has no name ends with that connection. "
                    "Call dc.connect(...) again for a new one; with `name=` it would live on"
                )
            elif not ray.is_initialized():
                self._lose_all("Ray was shut down")

    def _lose_all(self, why: str) -> None:
        self._is_orphan = True
        for node_id in list(self.node.roster.addresses):
            self._keeper.lose(node_id, why)

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if self.is_usable():
                ending.report_late(self._keeper.unwind())
        finally:
            self.surroundings.close()
            try:
                self._keeper.close()
            finally:
                self._session.close()

    stop = close
