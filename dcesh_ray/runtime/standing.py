"""A local Ray that outlives the process which asked for it, and ends with its named network.

`python -m dcesh_ray.runtime.standing NAME` is that Ray's own process.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import ray

from dcesh_ray._errors import PlacementError
from dcesh_ray._frames import is_installed
from dcesh_ray.runtime import records
from dcesh_ray.runtime.ray_internals import loading
from dcesh_ray.runtime.session import open_session
from dcesh_ray.topology import Topology

NAMESPACE = "dcesh"

_LOOK_SECONDS = 0.25
_FIRST_KNOCK_SECONDS = 60.0
# Drivers must hear of the keeper's end from a Ray that is still there.
_LAST_SECONDS = 1.5
_END_SECONDS = 30.0


def address_for(name: str) -> str:
    """Of that network's Ray, which is started if it does not run."""
    if not loading.has_tokens():
        raise PlacementError(
            f"Ray {ray.__version__} has no token authentication, so any user of this machine could "
            "join a named network on it. Install Ray 2.52 or later, or use a cluster"
        )
    loading.turn_tokens_on()
    with records.lock_of(name, "starting"):
        if (address := records.address_of(name)) is not None:
            return address
        await_end(name)
        records.remove(name)
        home = str(Path(__file__).parents[2])
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
        log = records.path_of(name, "log")
        with open(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, name],
                stdin=subprocess.DEVNULL,
                stdout=errors,
                stderr=errors,
                env=os.environ
                | {loading.CLUSTER_SWITCH: "0"}
                | ({} if is_installed(home) else {"PYTHONPATH": path}),
                start_new_session=True,
                creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            )
        threading.Thread(target=process.wait, daemon=True).start()
        while (address := records.address_of(name)) is None:
            if process.poll() is not None:
                why = log.read_text(errors="replace").strip().splitlines()[-1:]
                raise PlacementError(f"cannot start Ray on this machine: {''.join(why)}")
            time.sleep(0.05)
        return address


def await_end(name: str) -> None:
    deadline = time.monotonic() + _END_SECONDS
    while records.is_running(name) and time.monotonic() < deadline:
        time.sleep(0.05)


def find_keeper(name: str) -> object | None:
    try:
        keeper: object = ray.get_actor(name, namespace=NAMESPACE)
    except ValueError:
        return None
    return keeper


def _serve(name: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with records.lock_of(name, "running"):
        session = open_session(Topology(local=True))
        try:
            records.write(name, ray.get_runtime_context().gcs_address)
            deadline = time.monotonic() + _FIRST_KNOCK_SECONDS
            while find_keeper(name) is None and time.monotonic() < deadline:
                time.sleep(_LOOK_SECONDS)
            while find_keeper(name) is not None:
                time.sleep(_LOOK_SECONDS)
            records.remove(name)
            time.sleep(_LAST_SECONDS)
        finally:
            records.remove(name)
            session.close()


if __name__ == "__main__":
    _serve(sys.argv[1])
