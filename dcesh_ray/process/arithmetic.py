"""How many threads BLAS and OpenMP get on a locus. They read that when they are first imported."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from dcesh_ray.node import Roster
from dcesh_ray.serialize.endpoint import locus_in

VARIABLE = "OMP_NUM_THREADS"


def is_set_on_this_machine() -> bool:
    """Ray gives every actor a value, but its own process has only the user's."""
    with suppress(OSError):
        variables = Path(f"/proc/{os.getppid()}/environ").read_bytes().split(b"\0")
        return any(variable.startswith(f"{VARIABLE}=".encode()) for variable in variables)
    return False


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # a container may have fewer
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores or 1, -(-quota // period))
    return cores or 1


def share_cores(node_id: str, cpus: float, roster: Roster) -> None:
    names = roster.pools.get(locus_in(node_id).partition("/")[0], [])
    places = [roster.places.get(roster.nodes[name]) for name in names]
    own = roster.places.get(node_id)
    beside = sum(bool(place and own and place.ip == own.ip) for place in places)
    os.environ[VARIABLE] = str(max(1, int(cpus) if cpus else _cores() // max(beside, 1)))
