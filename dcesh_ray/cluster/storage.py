"""Where a network's loci save their durable objects. The driver that makes it decides."""

from __future__ import annotations

import functools
import os
import socket
import tempfile
import time

from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.sturdy.settings import Storage, StorageSettings
from dcesh_ray.sturdy.stores import is_url


def storage_for(topology: Topology, name: str | None = None, is_trial: bool = False) -> Storage:
    """Place each locus's store. A network that `is_trial` must leave the real stores alone."""
    root = os.environ.get("DCESH_STORAGE_ROOT") or (_temporary_root().name if is_trial else None)
    default = ".dcesh" if name is None else f"~/.dcesh/storage/{name}"

    def settings(locus: Locus) -> StorageSettings:
        given = locus.storage_path or topology.storage_path
        path = given or default
        if root is not None:
            path = _under(root, path)
        if locus.dial_in:
            # The devices of a pool could not see each other's disks, and names move among them.
            path = path if given or not locus.max_replicas else ""
            return StorageSettings(path, locus.checkpoint_interval)
        if not (is_url(path) or path.startswith("~")):
            path = os.path.abspath(path)
        may_move = (
            given is None and not topology.local and bool(locus.max_restarts or locus.max_replicas)
        )
        return StorageSettings(path, locus.checkpoint_interval, may_move, not (given or root))

    loci = {name: settings(locus) for name, locus in {"": Locus(), **topology.loci}.items()}
    return Storage(f"{time.time_ns():020}-{os.urandom(4).hex()}", socket.gethostname(), loci)


@functools.cache
def _temporary_root() -> tempfile.TemporaryDirectory[str]:
    """Return a folder that lasts as long as this process, so a later network finds the saves."""
    return tempfile.TemporaryDirectory(prefix="dcesh-saves-", ignore_cleanup_errors=True)


def _under(root: str, path: str) -> str:
    """Return the folder under `root` that stands in for a store. Different stores stay apart."""
    whole = "/" + path.replace("://", "/") if is_url(path) else os.path.expanduser(path)
    return os.path.join(root, os.path.splitdrive(os.path.abspath(whole))[1].lstrip(os.sep))
