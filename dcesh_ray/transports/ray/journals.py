"""The files behind the nodes' journals: a node maps one, and the keeper reads it after a crash."""

from __future__ import annotations

import mmap
import os
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dcesh_ray.node.journal import JOURNAL_BYTES, Journal, read_progress
from dcesh_ray.node.membership import Place, Progress

_PREFIX = "dcesh-journal-"
_READ_SECONDS = 10.0
_STALE_SECONDS = 3600.0


def open_journal() -> tuple[Journal, str] | None:
    """Return a new journal and its file. A node with no room for the file does without."""
    with suppress(OSError):
        _remove_stale()
        descriptor, path = tempfile.mkstemp(prefix=f"{_PREFIX}{os.getpid()}-")
        with open(descriptor, "r+b") as file:
            # It is written out now, as a full disk would later end the process with SIGBUS.
            file.write(bytes(JOURNAL_BYTES))
            file.flush()
            return Journal(mmap.mmap(descriptor, JOURNAL_BYTES)), path
    return None


def _remove_stale() -> None:
    """Remove the files of nodes that were killed along with their keeper."""
    for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*") if os.name == "posix" else ():
        with suppress(OSError, ValueError):
            if time.time() - path.stat().st_mtime > _STALE_SECONDS:
                try:
                    os.kill(int(path.name.split("-")[2]), 0)
                except ProcessLookupError:
                    path.unlink()


def read_journal(place: Place) -> Progress | None:
    """Fetch and remove the journal of a process that has ended. None if it is out of reach."""

    def take(path: str) -> bytes:  # It is nested so that Ray sends it by value.
        with open(path, "rb") as file:
            content = file.read()
        os.unlink(path)
        return content

    if place.journal is None:
        return None
    with suppress(OSError):
        if place.host == socket.gethostname():
            return read_progress(take(place.journal))
    with suppress(OSError, ray.exceptions.RayError):
        if ray.is_initialized():
            there = NodeAffinitySchedulingStrategy(place.machine, soft=False)
            task = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)(take)
            return read_progress(ray.get(task.remote(place.journal), timeout=_READ_SECONDS))
    return None
