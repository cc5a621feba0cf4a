"""What a named network needs of Ray: its keeper is a detached actor, which is found by name."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

import ray

from dcesh_ray._errors import PlacementError
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.transports import hashing
from dcesh_ray.transports.ray import bootstrap, spawner
from dcesh_ray.transports.ray.links import NAMED_THREADS

_NAMESPACE = "dcesh"
_HEAD = "node:__internal_head__"
_QUIET_SECONDS = _DEATH_SECONDS = 10.0


def is_connected() -> bool:
    return bool(ray.is_initialized())


def own_address() -> str | None:
    """Return the address of the Ray that this process is in. Ray Client does not say."""
    with suppress(Exception):
        return str(ray.get_runtime_context().gcs_address)
    return None


def own_ip() -> str:
    return str(ray.util.get_node_ip_address())


def own_actor() -> Any:
    return ray.get_runtime_context().current_actor


def names() -> list[str]:
    """Return the names of the networks on the Ray that this process is connected to."""
    return _names_in(_NAMESPACE)


def has_wardens() -> bool:
    """Say whether any network on this Ray still has nodes, even one whose keeper has died."""
    return bool(_names_in(spawner.WARDENS))


def _names_in(namespace: str) -> list[str]:
    actors = ray.util.list_named_actors(all_namespaces=True)
    return sorted(actor["name"] for actor in actors if actor["namespace"] == namespace)


def find_keeper(name: str) -> Any:
    """Return the handle of that network's keeper, or None."""
    try:
        return ray.get_actor(name, namespace=_NAMESPACE)
    except ValueError:
        return None


def start_keeper(name: str, runtime_env: dict[str, Any]) -> Any:
    """Return a new keeper's handle, or that of one which another driver has just started."""
    options = {
        "name": name,
        "namespace": _NAMESPACE,
        "lifetime": "detached",
        "get_if_exists": True,
        "max_concurrency": NAMED_THREADS,
        "num_cpus": 0,
    }
    # The cluster cannot outlive its head anyway, so only there is the keeper no new risk.
    options |= {"resources": {_HEAD: 0.001}} if _HEAD in ray.cluster_resources() else {}
    options |= {"runtime_env": runtime_env} if runtime_env else {}
    # The keeper passes its own seed on to its nodes.
    options = spawner.with_hash_seed(options, hashing.seed_of_network(name))
    return spawner.spawn(KEEPER, options, bootstrap.KEEPER, name, network=name)


def knock(name: str, keeper: Any, message: bytes, token: Any) -> bytes | str | None:
    """Return the keeper's pickled answer, its version if that differs, or None if it has ended."""
    asked = keeper.welcome.remote(spawner.version(), message, [token])
    try:
        if not ray.wait([asked], timeout=_QUIET_SECONDS)[0]:
            spawner.say(f"Ray is still starting the network `{name}`")
        answer: bytes | str = ray.get(asked)
    except ray.exceptions.RayActorError:
        return None
    except ray.exceptions.RayError as error:
        raise PlacementError(f"the keeper did not start: {spawner.gist(error)}") from None
    return answer


def kill_keeper(name: str, keeper: Any) -> None:
    """Kill it, and wait until its name is free."""
    ray.kill(keeper)
    deadline = time.monotonic() + _DEATH_SECONDS
    while find_keeper(name) is not None and time.monotonic() < deadline:
        time.sleep(0.05)


def make_token() -> Any:
    """Return an object that Ray drops when this process dies, which tells the keeper so."""
    return ray.put(None)


def has_died(token: Any) -> bool:
    try:
        ray.get(token, timeout=0.2)
    except ray.exceptions.GetTimeoutError:
        return False  # A driver that is only out of reach may come back.
    except ray.exceptions.RayError:
        return True
    return False
