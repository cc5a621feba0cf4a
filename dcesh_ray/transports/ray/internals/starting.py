"""Starting and joining Ray, quietly and quickly, where Ray has no argument for that."""

from __future__ import annotations

import ipaddress
import logging
import os
import stat
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray

from dcesh_ray.transports import hashing
from dcesh_ray.transports.ray.internals import identity
from dcesh_ray.transports.ray.internals.loading import (
    CLUSTER_SWITCH,
    CONSTANTS,
    temporary_folder,
    turn_tokens_on,
)
from dcesh_ray.transports.ray.internals.losses import losses
from dcesh_ray.transports.ray.internals.parts import (
    accepted,
    ask,
    environment,
    find,
    replaced,
    stderr_muted,
)
from dcesh_ray.transports.ray.internals.survival import outliving_ray

_CLIENT_TRIES = 4
_THREADS, _SPARE_THREADS = "RAY_CLIENT_SERVER_MAX_THREADS", 4
#: The connection to the latest Ray that `start_local` has started.
_seeded: object = None
_TOKEN_SETUP = "ray._private.authentication.authentication_token_setup"


def start_local(tie: Callable[[], None]) -> None:
    """Start a private Ray.

    On Linux, each of its new processes runs `tie`, which must see that it ends with this one.
    """
    global _seeded
    seed = hashing.seed_for_nodes()
    node, utils = find("ray._private.node:Node"), find("ray._private.utils")
    services = find("ray._private.services")
    turn_tokens_on()
    with (
        environment(**{CLUSTER_SWITCH: "0"}, RAY_USAGE_STATS_ENABLED="0", PYTHONHASHSEED=seed),
        # Ray read its environment when it was imported, which may have been long ago.
        replaced(find(CONSTANTS), ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False),
        # Ray has no switch for these three processes. Even with no dashboard and no statistics,
        # the first asks cloud metadata addresses where it is.
        replaced(node, start_api_server=_skip, start_monitor=_skip, start_log_monitor=_skip),
        # Ray then treats itself as its minimal install, and imports far less.
        replaced(utils, get_dashboard_dependency_error=ImportError),
        replaced(utils, set_kill_on_parent_death_linux=tie),
        replaced(services, get_node=_promptly(getattr(services, "get_node", _skip))),
    ):
        _require_loopback()
        if getattr(node, "start_api_server", None) is not _skip:
            _say(f"Ray {ray.__version__} may ask cloud metadata addresses which machine this is")
        _ensure_token()
        _init(
            "local",
            include_dashboard=False,
            _temp_dir=_private_folder(),
            _system_config={"enable_metrics_collection": False},
        )
    _seeded = identity.connection()


def has_one_hash_seed() -> bool:
    """Tell whether this process is on the Ray that it started, whose workers agree on `hash`."""
    return _seeded == identity.connection()


def _private_folder() -> str | None:
    """Return a folder for Ray's spilled objects, logs and sockets, that no other user can reach.

    Ray opens its own folders to every user, so the private one is their parent. Its name is short,
    as the path of a socket has at most 107 bytes.
    """
    if os.name != "posix":
        return None  # On Windows each user has a temporary folder of their own.
    parent = temporary_folder() / f"ray-{os.getuid()}"
    parent.mkdir(0o700, parents=True, exist_ok=True)
    found = parent.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid():
        raise PermissionError(
            f"{parent} is a link or another user's, so Ray's files there would not be private. "
            "Remove it, or set RAY_TMPDIR to a folder of your own"
        )
    parent.chmod(0o700)
    return os.path.abspath(parent / "ray")


def _ensure_token() -> None:
    file = os.path.expanduser("~/.ray/auth_token")
    is_new = not os.path.exists(file)
    with stderr_muted():  # The first start would announce its new token.
        ask(f"{_TOKEN_SETUP}:ensure_token_if_auth_enabled")
    if is_new and os.path.exists(file):
        os.chmod(file, 0o600)  # Earlier releases of Ray let every user read the file.


def _require_loopback() -> None:
    if not ipaddress.ip_address(address := ray.util.get_node_ip_address()).is_loopback:
        raise RuntimeError(
            f"Ray {ray.__version__} would listen on {address}, and not on loopback alone. "
            f"Set {CLUSTER_SWITCH}=0 before Python starts"
        )


def join(address: str, is_loopback: bool) -> None:
    # Ray would turn a loopback address into this machine's outer one, where nothing may listen.
    stay = {"ENABLE_RAY_CLUSTER": False} if is_loopback else {}
    with replaced(find(CONSTANTS), NUM_REDIS_GET_RETRIES=2, **stay), environment():
        # Ray Client forks a server for each client, and now and then that dies in the fork
        # (ray-project/ray#63202). Nothing of the user's has run by then.
        for tries_left in reversed(range(_CLIENT_TRIES)):
            try:
                return _require_spare_threads(_init(address))
            except ConnectionError as error:
                if not tries_left or "Starting Ray client server failed" not in str(error):
                    raise
                _say("Ray Client's server did not start; trying again")


def _require_spare_threads(context: Any) -> None:
    """Refuse a session that would leave Ray Client's server unable to answer anyone."""
    if (sessions := getattr(context, "_num_clients", None)) is None or sessions < 2:
        return
    threads = int(float(ray.get(ray.put(_ServersThreads()))))
    # Each session holds two threads for as long as it lasts.
    if sessions > (most := (threads - _SPARE_THREADS) // 2):
        raise ConnectionRefusedError(
            f"Ray Client's server is full: it has room for {most} devices and notebooks. Start "
            f"the head with a {_THREADS} above {threads}"
        )


class _ServersThreads:
    """Ray Client's server unpickles what is put, so this becomes that server's own setting."""

    def __reduce__(self) -> tuple[Any, ...]:
        return os.getenv, (_THREADS, "100")


def stop() -> None:
    ray.shutdown(**accepted(ray.shutdown, wait_for_processes=True))


def _init(address: str, **options: Any) -> Any:
    # The listener prints the cluster's complaints to stdout; ours arrive as exceptions.
    with replaced(find("ray._private.worker"), listen_error_messages=_skip), outliving_ray():
        # Some releases warn of a coming change in which GPUs an actor sees.
        warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
        # Ray Client counts all the bytes that calls have ever carried, and ours carry everything.
        warnings.filterwarnings("ignore", "More than 10MB of messages", UserWarning)
        context = ray.init(address, log_to_driver=False, logging_level=logging.CRITICAL, **options)
    if lost := losses(identity.is_client()):
        _say(f"Ray {ray.__version__} lacks parts that this package uses, so {'; '.join(lost)}")
    return context


def _say(news: str) -> None:
    print(f"dcesh: {news}", file=sys.stderr)


def _skip(*args: object, **kwargs: object) -> None:
    """Stand in for a part of Ray that a network has no use for."""


def _promptly(get_node: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `get_node`, which polls for Ray's new machine once a second, to poll fifty times as
    often.
    """

    def get_node_promptly(*args: Any, **options: Any) -> Any:
        with suppress(Exception):
            gcs, deadline = find("ray._raylet:GcsClient")(address=args[0]), time.monotonic() + 10
            while not gcs.get_all_node_info(timeout=10) and time.monotonic() < deadline:
                time.sleep(0.02)
        return get_node(*args, **options)

    return get_node_promptly
