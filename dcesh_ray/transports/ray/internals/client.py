"""The gRPC channel under this process's Ray Client session."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from dcesh_ray.transports.ray.internals.parts import ask, find, replaced


def _worker() -> Any:
    return getattr(ask("ray.util.client:ray.get_context"), "client_worker", None)


def watch() -> Callable[[], bool]:
    """Give a test of whether Ray Client has given up its present session for good.

    Ray may go on saying that it is initialized until the next call fails.
    """
    worker = _worker()
    stream = getattr(worker, "data_client", None)
    return lambda: any(getattr(part, "_in_shutdown", False) for part in (worker, stream))


def watch_link() -> Callable[[], bool]:
    """Give a test of whether an error has ended the present session, and not `ray.shutdown`."""
    stream = getattr(_worker(), "data_client", None)
    return lambda: getattr(stream, "_last_exception", None) is not None


def ping(seconds: float) -> bool | None:
    """Say whether the server answers in that time. Return None if Ray knows that it cannot."""
    import grpc

    try:
        return _worker().ping_server(timeout=seconds) or None
    except grpc.RpcError as error:
        return False if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED else None
    except Exception:  # There is no session, or Ray is replacing the channel itself.
        return None


def no_local_ray() -> AbstractContextManager[None]:
    """Keep a use of Ray from starting a local one while there is no session, as it would."""
    return replaced(find("ray._private.auto_init_hook"), enable_auto_connect=False)


def reset(servers: set[tuple[str, int]]) -> None:
    """Shut this process's connections to these IP addresses and ports, as a reset by NAT would.

    Ray takes ten minutes to give up a silent connection, and gRPC cannot close one that it is
    writing to. After a reset, Ray dials again and goes on, or finds that its session has expired.
    """
    with suppress(Exception):  # On Windows, psutil does not give the descriptors.
        for each in find("psutil:Process")().net_connections("tcp"):  # Ray brings psutil.
            if each.raddr and (each.raddr.ip.removeprefix("::ffff:"), each.raddr.port) in servers:
                with suppress(OSError), socket.socket(fileno=os.dup(each.fd)) as connection:
                    connection.shutdown(socket.SHUT_RDWR)


def is_known(item: Any) -> bool:
    """Say whether the present session's server knows this reference or actor handle."""
    try:
        # Python must not be asked for an attribute that a handle lacks, as that calls the server.
        key = vars(item).get("actor_ref", item).id
        return bool(_worker().reference_count.get(key))
    except Exception:
        return False
