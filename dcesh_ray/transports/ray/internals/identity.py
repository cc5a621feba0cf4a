"""Where this process is, and how it is connected to Ray."""

from __future__ import annotations

import os
import socket
import sys

import ray

from dcesh_ray.transports.ray.internals.parts import ask, find

_CLIENT = "ray.util.client:ray"


def place() -> tuple[str, int, str, int | None]:
    """Return this process's host, id, IP address and port: the first fields of a `NodePlace`."""
    return socket.gethostname(), os.getpid(), ray.util.get_node_ip_address(), own_port()


def own_port() -> int | None:
    try:
        owner = find("ray._private.worker:global_worker").core_worker.get_owner_address(
            ray.put(None)
        )
        return int(find("ray.core.generated.common_pb2:Address").FromString(owner).port)
    except Exception:  # Without the port, an outage is only noticed by the calls that fail.
        return None


def is_draining(machine: str) -> bool:
    """Say whether Ray has given notice that the machine with this id is about to go."""
    return machine in ask("ray._private.state:state.get_draining_nodes", otherwise=())


def collects_metrics() -> bool:
    return bool(ask("ray:_config.enable_metrics_collection", otherwise=True))


def is_client() -> bool:
    """Say whether this process is connected through Ray Client."""
    known = ask(f"{_CLIENT}.is_connected")
    if type(known) is bool:
        return known
    return bool(ray.is_initialized()) and type(ray.put(None)) is not ray.ObjectRef


def connection() -> object:
    """Return a value that is equal while this connection lasts, and differs for the next."""
    try:
        client = find(_CLIENT).get_context().client_worker
        node = find("ray._private.worker")._global_node
        return client or node or ()
    except Exception:
        if not ray.is_initialized():
            return ()
        context = ray.get_runtime_context()
        return context.get_node_id(), context.get_job_id()


def handle_types() -> tuple[type, ...]:
    """Return the types that only Ray itself can carry."""
    # Ray Client has its own, in a module that needs grpc and that it alone imports.
    client = sys.modules.get("ray.util.client.common")
    own = (getattr(client, name, None) for name in ("ClientObjectRef", "ClientActorHandle"))
    return ray.ObjectRef, ray.actor.ActorHandle, *filter(None, own)
