"""What a named network needs of Ray: its keeper is a detached actor, which is found by name."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

import ray

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, PlacementError
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.transports import hashing
from dcesh_ray.transports.ray import bootstrap, spawner, survivors
from dcesh_ray.transports.ray.links import NAMED_THREADS

_NAMESPACE = "dcesh"
_HEAD = "node:__internal_head__"
_QUIET_SECONDS = _DEATH_SECONDS = 10.0
#: A keeper that steps down has this long for its nodes' last saves, and then this long to exit.
_STEPPING_SECONDS, _EXIT_SECONDS = 90.0, 3.0


def is_connected() -> bool:
    return bool(ray.is_initialized())


def own_address() -> str | None:
    """Return the address of the Ray that this process is in. Ray Client does not say."""
    with suppress(Exception):
        return str(ray.get_runtime_context().gcs_address)
    return None


def own_actor() -> Any:
    return ray.get_runtime_context().current_actor


def names() -> list[str]:
    """Return the names of the networks on the Ray that this process is connected to."""
    return _names_in(_NAMESPACE)


def has_wardens() -> bool:
    """Say whether any network on this Ray still has nodes, even one whose keeper has died."""
    return bool(_names_in(spawner.WARDENS))


def wardens_of(name: str) -> list[str]:
    return [each for each in _names_in(spawner.WARDENS) if each.startswith(f"{name}/")]


def _names_in(namespace: str) -> list[str]:
    actors = ray.util.list_named_actors(all_namespaces=True)
    return sorted(actor["name"] for actor in actors if actor["namespace"] == namespace)


def find_keeper(name: str) -> Any:
    """Return the handle of that network's keeper, or None."""
    try:
        return ray.get_actor(name, namespace=_NAMESPACE)
    except ValueError:
        return None


def _on_the_head() -> dict[str, Any]:
    # The cluster cannot outlive its head anyway, so only there is the keeper no new risk.
    return {"num_cpus": 0} | (
        {"resources": {_HEAD: 0.001}} if _HEAD in ray.cluster_resources() else {}
    )


def keeper_options(name: str, runtime_env: dict[str, Any]) -> dict[str, Any]:
    options = _on_the_head() | {
        "name": name,
        "namespace": _NAMESPACE,
        "lifetime": "detached",
        "get_if_exists": True,
        "max_concurrency": NAMED_THREADS,
    }
    options |= {"runtime_env": runtime_env} if runtime_env else {}
    # The keeper passes its own seed on to its nodes.
    return spawner.with_hash_seed(options, hashing.seed_of_network(name))


def start_keeper(name: str, runtime_env: dict[str, Any], locators: str) -> Any:
    """Return a new keeper's handle, or that of one which another driver has just started."""
    options = keeper_options(name, runtime_env)
    return spawner.spawn(KEEPER, options, bootstrap.KEEPER, name, locators, network=name)


def read_locators(folder: str) -> dict[str, bytes]:
    """Read the files on the cluster's head that say where each network has its record."""
    task = ray.remote(**_on_the_head())(survivors.read_locators)
    try:
        found: dict[str, bytes] = ray.get(task.remote(folder))
    except ray.exceptions.RayError as error:
        raise PlacementError(
            f"the cluster's head cannot read {folder}: {spawner.gist(error)}"
        ) from None
    return found


def has_other_version(keeper: Any) -> bool:
    """A keeper answers a driver that has no version with its own, and lets nobody in."""
    with suppress(ray.exceptions.RayError):
        asked = keeper.welcome.remote("", b"", [])
        return bool(ray.get(asked, timeout=_QUIET_SECONDS) != spawner.version())
    return False


def step_down(name: str, keeper: Any, force: bool) -> None:
    """Have a keeper of any version unwind and exit, or raise its reason not to."""
    if not hasattr(keeper, "step_down"):
        raise DceshError(
            f"`{name}` was started by a version of dcesh-ray that keeps no record of it, so it "
            f"cannot be restarted. End it with `dcesh stop {name}`, and make it anew"
        )
    try:
        why = ray.get(keeper.step_down.remote(force), timeout=_STEPPING_SECONDS)
    except ray.exceptions.RayActorError:
        why = None
    except ray.exceptions.GetTimeoutError:
        why = None if force else f"the keeper of `{name}` does not answer. To end it, give --force"
    if why is not None:
        raise DceshError(why)
    if not _await_end(name, _EXIT_SECONDS):
        kill_keeper(name)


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


def kill_keeper(name: str) -> None:
    """Kill a network's keeper, and any that its wardens have started or were about to."""
    deadline, told = monotonic() + 3 * _DEATH_SECONDS, set[str]()
    while True:
        wardens = wardens_of(name)
        for each in set(wardens) - told:
            with suppress(ValueError, ray.exceptions.RayError):  # It may have ended since.
                warden = ray.get_actor(each, namespace=spawner.WARDENS)
                ray.get(warden.appoint.remote(None), timeout=_DEATH_SECONDS)
        told.update(wardens)
        if (keeper := find_keeper(name)) is not None:
            ray.kill(keeper)
        elif not wardens:
            return
        if monotonic() > deadline:
            raise DceshError(f"Ray has not ended the actors of `{name}`; stop it again")
        time.sleep(0.05)


def _await_end(name: str, seconds: float) -> bool:
    deadline = monotonic() + seconds
    while (is_there := find_keeper(name) is not None) and monotonic() < deadline:
        time.sleep(0.05)
    return not is_there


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
