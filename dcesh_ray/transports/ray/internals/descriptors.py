"""Keeping Ray alive in a process that has run out of file descriptors.

Ray opens /dev/urandom when a thread first needs a random id. If that fails, its report of the
failure needs an id too, and it recurses for ever, often with the GIL. So each thread gets its first
id while there is a descriptor to be had.
"""

from __future__ import annotations

import _thread
import errno
import os
from contextlib import suppress

import ray

from dcesh_ray.transports.ray.internals.parts import ask

#: It has an attribute `is_seeded` on the threads that have had their first id.
this_thread = _thread._local()
_spares: list[int] = []


def keep_spare() -> None:
    """Hold a descriptor back, for threads that start when there is no other."""
    with suppress(OSError):
        _spares.append(os.open(os.devnull, os.O_RDONLY))


def seed_this_thread() -> None:
    this_thread.is_seeded = True
    with suppress(IndexError):  # only a node keeps a spare
        os.close(_spares.pop())
        ask("ray._private.worker:global_worker.core_worker.get_current_task_id")
        keep_spare()


def seed_actor_threads(count: int) -> None:
    """From a call of this actor, call it until each of its other free threads has had a call."""
    seen: set[int] = set()
    with suppress(ray.exceptions.RayError):
        actor = ray.get_runtime_context().current_actor
        while len(seen) < count - 1:
            threads = ray.get([actor.occupy.remote() for _ in range(count - 1)], timeout=10)
            if seen.issuperset(threads):
                break  # the rest are holding calls open
            seen.update(threads)


def has_run_out() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False
