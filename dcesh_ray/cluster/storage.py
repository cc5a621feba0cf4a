"""Where a network's loci save their durable objects. The driver that makes it decides."""

from __future__ import annotations

import os
import socket
import time

from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.node.membership import Storage, StorageSettings
from dcesh_ray.sturdy.stores import is_url

#: If this is set, as the pytest plugin does, it takes the place of every `storage_path`.
only_path: str | None = None


def storage_for(topology: Topology, name: str | None = None) -> Storage:
    default = ".dcesh" if name is None else f"~/.dcesh/storage/{name}"

    def settings(locus: Locus) -> StorageSettings:
        given = only_path or locus.storage_path or topology.storage_path
        path = given or default
        if locus.dial_in:
            # The devices of a pool could not see each other's disks, and names move among them.
            path = path if given or not locus.max_replicas else ""
            return StorageSettings(path, locus.checkpoint_interval)
        if not (is_url(path) or path.startswith("~")):
            path = os.path.abspath(path)
        may_move = (
            given is None and not topology.local and bool(locus.max_restarts or locus.max_replicas)
        )
        return StorageSettings(path, locus.checkpoint_interval, may_move)

    loci = {name: settings(locus) for name, locus in {"": Locus(), **topology.loci}.items()}
    return Storage(f"{time.time_ns():020}-{os.urandom(4).hex()}", socket.gethostname(), loci)
