"""A Ray cluster of three machines on this one, which fits every topology in this folder.

    python cluster/local.py start
    dcesh run FILE -t cluster/gpu-edge.yaml
    python cluster/local.py stop

It listens on loopback only. Its GPU is logical: Ray counts it, and no hardware is needed.
"""

from __future__ import annotations

import argparse
import contextlib
import fcntl
import importlib.util
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, Any

MACHINES: dict[str, dict[str, Any]] = {
    "head": {"num_cpus": 2, "labels": {"role": "db"}},
    "gpu": {"num_cpus": 2, "num_gpus": 1, "resources": {"accelerator_type:A100": 1}},
    "edge": {"num_cpus": 1, "resources": {"camera": 1}, "labels": {"site": "factory"}},
}
# With these on every machine, one that drops off the network for two minutes is not declared dead.
PATIENCE = {
    "RAY_health_check_timeout_ms": "2000",
    "RAY_health_check_failure_threshold": "70",
    "RAY_grpc_keepalive_timeout_ms": "300000",
    "RAY_grpc_client_keepalive_timeout_ms": "300000",
    "RAY_gcs_rpc_server_reconnect_timeout_s": "360",
}
# Each device or notebook holds two of the threads of Ray Client's server, which has 100.
ROOM = {"RAY_CLIENT_SERVER_MAX_THREADS": "1000"}
FOLDER = Path(os.environ.get("RAY_TMPDIR") or Path.home() / ".ray")
# The serving process locks this file for as long as it lives, so the id in it is never stale.
RECORD = FOLDER / "dcesh-local-cluster.pid"
LOG = FOLDER / "dcesh-local-cluster.log"


def start(port: int, client_port: int, dashboard_port: int) -> None:
    if not all(map(importlib.util.find_spec, ("grpc", "aiohttp"))):
        sys.exit("It needs Ray Client and Ray's dashboard: pip install 'ray[client,default]'")
    with RECORD.open("a+") as record, LOG.open("a") as log:
        if not _lock(record):
            sys.exit("The local cluster is already running.")
        log.truncate(0)
        ports = [f"--port={port}", f"--client-port={client_port}", f"--jobs-port={dashboard_port}"]
        server = subprocess.Popen(
            [sys.executable, __file__, "serve", *ports],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            pass_fds=[record.fileno()],  # and with it, the lock
            start_new_session=True,
            text=True,
        )
        record.truncate(0)
        record.write(str(server.pid))
    assert server.stdout
    for line in server.stdout:
        if line.startswith("ready"):
            break
    else:
        sys.exit(f"The cluster did not start; are its ports free? See {LOG}")
    print(f"Started the machines {', '.join(MACHINES)}.")
    print(f"  address     auto, or 127.0.0.1:{port}")
    print(f"  Ray Client  ray://127.0.0.1:{client_port}")
    print(f"  Ray jobs    http://127.0.0.1:{dashboard_port}")


def stop() -> None:
    with RECORD.open("a+") as record:
        if _lock(record):
            print("The local cluster is not running.")
            return
        pid = int(RECORD.read_text())
        os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + 30
        while not _lock(record):
            if time.monotonic() > deadline:
                os.killpg(pid, signal.SIGKILL)
            time.sleep(0.1)
    # The agents of a raylet that had to be killed would spend a minute trying to report it.
    with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS refuses zombies
        os.killpg(pid, signal.SIGKILL)
    print("Stopped.")


def _await_port(port: int) -> None:
    deadline = time.monotonic() + 150
    while True:
        try:
            return socket.create_connection(("127.0.0.1", port)).close()
        except ConnectionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def _start_client_server(head: Any, port: int) -> None:
    # Ray would start it before the dashboard, and it exits if the head is not up 30 s later.
    head._ray_params.ray_client_server_port = port
    head.start_ray_client_server()


def serve(port: int, client_port: int, dashboard_port: int) -> None:
    """Run the cluster in this process's group, until SIGTERM or Ctrl-C."""
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
    # gRPC's fork handlers now and then kill the server that Ray Client starts for a client.
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    # The dashboard starts nine processes, which takes a busy machine more than Ray's 30 s.
    os.environ.setdefault("RAY_DASHBOARD_SUBPROCESS_MODULE_WAIT_READY_TIMEOUT", "150")
    os.environ.update(PATIENCE | ROOM | dict(os.environ))
    from ray.cluster_utils import Cluster

    head = {
        "gcs_server_port": port,
        "dashboard_port": dashboard_port,
        # Any free port. If another Ray here had the usual one, this cluster could take no job.
        "dashboard_agent_listen_port": None,
        # With True, an older Ray gives up on a dashboard that takes over 20 s to start.
        "include_dashboard": None,
    }
    cluster = Cluster()
    try:
        for name, machine in MACHINES.items():
            # Machines that share a folder delete each other's copy of a working_dir.
            folder = cluster.head_node and cluster.head_node.get_temp_dir_path()
            own = head if name == "head" else {"temp_dir": f"{folder}/{name}"}
            cluster.add_node(node_name=name, **machine, **own)
        _start_client_server(cluster.head_node, client_port)
        _await_port(client_port)
        _await_port(dashboard_port)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        print("ready", flush=True)
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        while True:
            signal.pause()
    finally:
        if cluster.head_node:  # shutdown() forgets the current address, even another cluster's
            cluster.shutdown()


def _lock(record: IO[str]) -> bool:
    try:
        fcntl.flock(record, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "action", choices=["start", "stop", "serve"], help="serve: in the foreground"
    )
    parser.add_argument("--port", type=int, default=6379)
    parser.add_argument("--client-port", type=int, default=10001)
    parser.add_argument("--jobs-port", type=int, default=8265)
    given = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    if given.action == "stop":
        stop()
    else:
        (start if given.action == "start" else serve)(
            given.port, given.client_port, given.jobs_port
        )


if __name__ == "__main__":
    main()
