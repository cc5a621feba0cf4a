"""A network's connection to Ray: the user's own, one to a cluster, or a private local Ray."""

from __future__ import annotations

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import ray
from ray._private import ray_constants, services, utils, worker
from ray._private.authentication import authentication_token_setup
from ray._private.node import Node

from dcesh_ray._errors import PlacementError
from dcesh_ray.runtime.address import cannot_connect, find_cluster, is_loopback
from dcesh_ray.runtime.overrides import environment, replaced, stderr_muted
from dcesh_ray.runtime.sweeper import Sweeper
from dcesh_ray.runtime.topology import Topology

_CLIENT_TRIES = 4
_turn = threading.Lock()  # Ray is one per process, so sessions open and close one at a time


class Session:
    """The Ray that a network runs on. Closing it undoes what opening it did, and no more."""

    def __init__(self, undo: Callable[[], None] | None = None) -> None:
        self.is_client: bool = ray.util.client.ray.is_connected()
        self._undo = undo

    def close(self) -> None:
        with _turn:
            undo, self._undo = self._undo, None
            if undo:
                undo()


def open_session(topology: Topology) -> Session:
    """Use the Ray that is running in this process, else join a cluster, else start a local Ray."""
    with _turn:
        if ray.is_initialized():
            return Session()
    address = None if topology.local else find_cluster(topology.address)
    keeper = _Keeper(address)
    try:
        keeper.start()
        keeper.opened.wait()
    except BaseException:
        keeper.released.set()  # Ctrl-C: the keeper stops Ray as soon as it has started
        raise
    if keeper.failure:
        raise keeper.failure
    if keeper.borrowed:
        return Session()
    if threading.current_thread() is threading.main_thread():
        # Ray's C++ puts a handler under Python's, which prints a stack dump on SIGTERM.
        with contextlib.suppress(TypeError):  # a handler that Python did not set is None
            signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
    return Session(keeper.close)


class _Keeper(threading.Thread):
    """Calls `ray.init`, and lives as long as the session.

    On Linux, Ray's processes die with the *thread* that started them, and the caller's may be
    short-lived. Off the main thread, Ctrl-C also cannot leave Ray half started, and Ray sets no
    signal handler.
    """

    def __init__(self, address: str | None) -> None:
        super().__init__(name="dcesh-session", daemon=True)
        self.opened, self.released = threading.Event(), threading.Event()
        self.failure: PlacementError | None = None
        self.borrowed = False
        self._address = address
        self._connection: object = None
        self._sweeper: Sweeper | None = None
        self._log_level = logging.getLogger("ray").level

    def run(self) -> None:
        with _turn:
            try:
                self.borrowed = ray.is_initialized()  # another thread came first
                if not self.borrowed:
                    self._open()
                    self._connection = _connection()
            except Exception as error:
                self.failure = self._explain(error)
                self._connection = _connection()
                self.released.set()
            if self.released.is_set():
                self.close()
            self.opened.set()
        self.released.wait()
        if self._connection is not None:
            with _turn:
                self.close()

    def _open(self) -> None:
        if self._address is None:
            self._sweeper = Sweeper()
            _start(self._sweeper)
        else:
            _join(self._address)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        sweeper, self._sweeper = self._sweeper, None
        try:
            # The user may have stopped our Ray since, and started one of their own.
            if connection is not None and connection is _connection():
                ray.shutdown(wait_for_processes=True)
        finally:
            if sweeper:
                sweeper.sweep()
            logging.getLogger("ray").setLevel(self._log_level)
            self.released.set()

    def _explain(self, error: Exception) -> PlacementError:
        reason = (str(error).strip() or type(error).__name__).splitlines()
        # A Ray Client server sends its whole traceback.
        shown = reason[-1:] if any("Traceback" in line for line in reason) else reason
        if self._address is None:
            return PlacementError("cannot start Ray on this machine: " + "\n".join(shown))
        return cannot_connect(self._address, "\n".join(shown))


def _connection() -> object:
    """What tells this connection to Ray from any later one."""
    return ray.util.client.ray.get_context().client_worker or worker._global_node


def _start(sweeper: Sweeper) -> None:
    tie = sweeper.joining(utils.set_kill_on_parent_death_linux)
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


def _join(address: str) -> None:
    # Ray would turn a loopback address into this machine's outer one, where nothing may listen.
    stay = {"ENABLE_RAY_CLUSTER": False} if is_loopback(address) else {}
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
