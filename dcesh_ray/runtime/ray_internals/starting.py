"""Starting and joining Ray, quietly and quickly, where Ray has no argument for that."""

from __future__ import annotations

import importlib.util
import logging
import sys
import time
from collections.abc import Callable
from typing import Any

import ray
from ray._private import ray_constants, services, utils, worker
from ray._private.authentication import authentication_token_setup
from ray._private.node import Node

from dcesh_ray.runtime.ray_internals.overrides import environment, replaced, stderr_muted

_CLIENT_TRIES = 4


def connection() -> object:
    """What tells this connection to Ray from any later one."""
    return ray.util.client.ray.get_context().client_worker or worker._global_node


def start_local(joining: Callable[[Any], Any]) -> None:
    """`joining` wraps the function that Ray runs in each of its new processes."""
    tie = joining(utils.set_kill_on_parent_death_linux)
    with (
        environment(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0"),
        # Ray read its environment when it was imported, which may have been long ago.
        replaced(ray_constants, ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False),
        # Ray has no switch for these three processes. Even with no dashboard and no statistics,
        # the first asks cloud metadata addresses where it is.
        replaced(Node, start_api_server=_skip, start_monitor=_skip, start_log_monitor=_skip),
        # Ray then treats itself as its minimal install, and imports far less.
        replaced(utils, get_dashboard_dependency_error=ImportError),
        replaced(utils, set_kill_on_parent_death_linux=tie),
        replaced(services, get_node=_promptly(services.get_node)),
    ):
        with stderr_muted():  # the first start announces its new token
            authentication_token_setup.ensure_token_if_auth_enabled()
        _init("local", include_dashboard=False, _system_config={"enable_metrics_collection": False})


def join(address: str, is_loopback: bool) -> None:
    # Ray would turn a loopback address into this machine's outer one, where nothing may listen.
    stay = {"ENABLE_RAY_CLUSTER": False} if is_loopback else {}
    with replaced(ray_constants, NUM_REDIS_GET_RETRIES=2, **stay), environment():
        # Ray Client forks a server for each client, and now and then that dies in the fork
        # (ray-project/ray#63202). Nothing of the user's has run by then.
        for tries_left in reversed(range(_CLIENT_TRIES)):
            try:
                return _init(address)
            except ConnectionError as error:
                if not tries_left or "Starting Ray client server failed" not in str(error):
                    raise
                print("dcesh: Ray Client's server did not start; trying again", file=sys.stderr)


def _init(address: str, **options: Any) -> None:
    # The listener prints the cluster's complaints to stdout; ours arrive as exceptions.
    with replaced(worker, listen_error_messages=_skip):
        ray.init(address, log_to_driver=False, logging_level=logging.CRITICAL, **options)


def _skip(*args: object, **kwargs: object) -> None:
    """Stands in for a part of Ray that a network has no use for."""


def _promptly(get_node: Callable[[str, str], Any]) -> Callable[[str, str], Any]:
    """Ray looks for its new machine once a second; look fifty times as often."""

    def get_node_promptly(gcs_address: str, node_id: str) -> Any:
        gcs, deadline = ray._raylet.GcsClient(address=gcs_address), time.monotonic() + 10
        while not gcs.get_all_node_info(timeout=10) and time.monotonic() < deadline:
            time.sleep(0.02)
        return get_node(gcs_address, node_id)

    return get_node_promptly


def has_tokens() -> bool:
    return importlib.util.find_spec("ray._private.authentication") is not None
