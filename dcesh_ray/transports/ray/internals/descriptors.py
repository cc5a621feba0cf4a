"""Ray's file descriptors: in a process that has run out of them, and in a forked child.

Ray opens /dev/urandom when a thread first needs a random id. If that fails, its report of the
failure needs an id too, and it recurses for ever, often with the GIL. So each thread gets its first
id while there is a descriptor to be had.

Ray knows that a process is dead when its port and its socket to the raylet close. A forked child
that kept those would hide its parent's death, so it lets go of them.
"""

from __future__ import annotations

import _thread
import atexit
import errno
import os
import socket
import stat
import sys
from collections.abc import Callable
from contextlib import suppress

import ray

from dcesh_ray.transports.ray.internals.identity import own_port
from dcesh_ray.transports.ray.internals.parts import ask

#: It has an attribute `is_seeded` on the threads that have had their first id.
_this_thread = _thread._local()
_spares: list[int] = []


def keep_spare() -> None:
    """Hold a descriptor back, for threads that start when there is no other."""
    with suppress(OSError):
        _spares.append(os.open(os.devnull, os.O_RDONLY))


def seed_this_thread() -> None:
    """Have Ray make this thread's first id now, unless it has done so already."""
    if hasattr(_this_thread, "is_seeded"):
        return
    _this_thread.is_seeded = True
    with suppress(IndexError):  # Only a node keeps a spare.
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
                break  # The other threads are holding calls open.
            seen.update(threads)


def has_run_out() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False


_INTERNET = (socket.AF_INET, socket.AF_INET6)

_ports: dict[object, int | None] = {}


def keep_ray_from_forks() -> Callable[[], object]:
    """Have forked children let go of this connection's sockets.

    Return a function that ends this.
    """
    _ports[key := object()] = own_port()
    return lambda: _ports.pop(key, None)


def _is_rays(number: int) -> bool:
    if not stat.S_ISSOCK(os.fstat(number).st_mode):
        return False
    with socket.socket(fileno=os.dup(number)) as copy:
        if copy.family is socket.AF_UNIX:
            return os.path.basename(os.fsdecode(copy.getpeername())).startswith("raylet")
        is_tcp = copy.family in _INTERNET and copy.type is socket.SOCK_STREAM
        return is_tcp and copy.getsockname()[1] in _ports.values()


def _let_go() -> None:
    if not _ports:
        return
    timeout = socket.getdefaulttimeout()
    # Otherwise inspecting a socket would make it non-blocking for the parent too.
    socket.setdefaulttimeout(None)
    with suppress(OSError), open(os.devnull, "r+b", buffering=0) as nothing:
        for number in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if _is_rays(number):
                    # It is replaced and not closed, as Ray's code in the child must never find
                    # another file under that number.
                    os.dup2(nothing.fileno(), number, inheritable=False)
    socket.setdefaulttimeout(timeout)
    _ports.clear()
    atexit.register(_refuse_to_shut_down)


def _refuse_to_shut_down() -> None:
    """Exit a forked child at once.

    Ray's own hook would wait for threads that the child lacks, and its destructors crash.
    """
    try:
        print(
            "dcesh: Ray cannot be shut down in a forked process, so its exit status is 1. End it "
            "with os._exit(status), or use multiprocessing",
            file=sys.stderr,
            flush=True,
        )
        sys.stdout.flush()
    finally:
        os._exit(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
