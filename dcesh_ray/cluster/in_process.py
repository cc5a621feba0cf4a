"""The driver of a network whose nodes all run in its own process. Ray is never imported."""

from __future__ import annotations

import os
import sys
from functools import partial
from typing import cast

from dcesh_ray._errors import TopologyError
from dcesh_ray.cluster.applying import Proposal
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.cluster.storage import storage_for
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.node import DRIVER
from dcesh_ray.process import ending
from dcesh_ray.process.shared import SharedProcess
from dcesh_ray.transports.memory import MemoryCluster

#: The sets of loci whose `runtime_env` has had its notice, as tests make many networks alike.
_noticed: set[tuple[str, ...]] = set()


class InProcessDriver:
    name, is_in_process = None, True

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._is_closed = False
        storage = self.propose(topology).storage
        cluster = MemoryCluster()
        self._keeper = KeeperLoop(cluster, partial(cluster.make_keepers_node, DRIVER))
        self.node = self._keeper.node
        self.surroundings = cast(SharedProcess, self.node.surroundings)
        try:
            self._keeper.start(topology, has_own_threads=True, is_own_machine=True, storage=storage)
        except BaseException:
            self.close()
            raise

    def propose(self, topology: Topology) -> Proposal:
        for name in [name for name, locus in topology.loci.items() if locus.is_group]:
            raise TopologyError(
                f"`{name}` is a group, and each rank needs a process of its own. Use local=True, "
                "which runs all ranks on this machine, in place of running in one process"
            )
        _say_what_is_left_out(topology)
        # The variable runs a program that was written for its real stores, as a test does.
        is_trial = os.environ.get("DCESH_IN_PROCESS", "0") not in ("", "0")
        return Proposal(topology, topology, storage_for(topology, is_trial=is_trial))

    def is_usable(self) -> bool:
        return not self._is_closed

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        try:
            if not self.node.is_closed:
                ending.report_late(self._keeper.unwind())
        finally:
            self.surroundings.close()
            self._keeper.close()

    def stop(self) -> None:
        self.close()


def _say_what_is_left_out(topology: Topology) -> None:
    loci = tuple(name for name, locus in topology.loci.items() if "runtime_env" in locus.options)
    if (loci or topology.runtime_env) and loci not in _noticed:
        _noticed.add(loci)
        whose = ", ".join(f"`{name}`" for name in loci) or "the topology"
        print(
            f"dcesh: in one process the `runtime_env` of {whose} is left out; every locus has this "
            "process's packages, files and environment",
            file=sys.stderr,
        )
