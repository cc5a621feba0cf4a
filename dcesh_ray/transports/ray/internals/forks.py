"""Ray in a forked child, which has its sockets and its exit hook, and none of its threads.

Ray knows that a process is dead when its port and its socket to the raylet close, so a child
that kept those would hide its parent's death for as long as it ran.
"""

from __future__ import annotations

import atexit
import os
import socket
import stat
import sys
from collections.abc import Callable
from contextlib import suppress

from dcesh_ray.transports.ray.internals.identity import own_port

_INTERNET = (socket.AF_INET, socket.AF_INET6)

_ports: dict[object, int | None] = {}


def keep_ray_from_forks() -> Callable[[], object]:
    """For a process that is connected. Gives a function that ends this."""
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
    socket.setdefaulttimeout(None)  # or a look at a socket would make the parent's stop blocking
    with suppress(OSError), open(os.devnull, "r+b", buffering=0) as nothing:
        for number in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if _is_rays(number):
                    # Not closed: Ray's code in the child must never find another file there.
                    os.dup2(nothing.fileno(), number, inheritable=False)
    socket.setdefaulttimeout(timeout)
    _ports.clear()
    atexit.register(_refuse_to_shut_down)


def _refuse_to_shut_down() -> None:
    """Ray's own hook would wait for threads that the child lacks, and its destructors crash."""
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
