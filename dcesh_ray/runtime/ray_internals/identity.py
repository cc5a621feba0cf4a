"""Where this process is, for errors and for reaching it."""

from __future__ import annotations

import os
import socket

import ray


def place() -> tuple[str, int, str, int | None]:
    """The fields of a `Place`."""
    return socket.gethostname(), os.getpid(), ray.util.get_node_ip_address(), _port()


def _port() -> int | None:
    try:
        from ray.core.generated.common_pb2 import Address

        owner = ray._private.worker.global_worker.core_worker.get_owner_address(ray.put(None))
        return int(Address.FromString(owner).port)
    except Exception:  # then an outage is only noticed by the calls that fail
        return None
