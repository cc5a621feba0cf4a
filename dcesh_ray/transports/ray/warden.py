"""The actor that owns a network's nodes, so that they can save after their keeper has been killed.

Ray kills an actor as soon as its owner dies, even one that is stopped, stuck in C or not yet
placed. A detached node would have no such end. So the nodes keep an owner, and only that owner is
detached. It runs none of the user's code, and exits a bounded time after the keeper's death. In a
named network, its last act is to start the next keeper.

This module is pickled by value, so it may import only Ray and the standard library.
"""

from __future__ import annotations

import functools
import os
import threading
import time
from contextlib import suppress
from typing import Any

import ray

_POLL_SECONDS, _SUCCESSION_SECONDS = 0.25, 120.0


def actor_class(node_class: type, title: str) -> Any:
    """Give the class another name, as Ray makes a process's title from that."""
    return ray.remote(type(title, (node_class,), {}))


class DceshWarden:
    def __init__(self, node_class: type, token: list[Any], saving_seconds: float) -> None:
        """The keeper owns the one object in `token`. Ray would fetch it if it came bare."""
        self._class_for = functools.cache(functools.partial(actor_class, node_class))
        self._saving_seconds = saving_seconds
        #: The latest actor of each locus, after a call that ends once that actor has started.
        self._actors: dict[str, tuple[Any, Any]] = {}
        #: The title, the options and the arguments of the next keeper.
        self._successor: list[Any] | None = None
        threading.Thread(target=self._outlive, args=token, name="dcesh-warden", daemon=True).start()

    def pid(self) -> int:
        return os.getpid()

    def spawn(self, locus: str, title: str, options: dict[str, Any], arguments: list[Any]) -> Any:
        actor = self._class_for(title).options(**options).remote(*arguments)
        self._actors[locus] = actor.__ray_ready__.remote(), actor
        return actor

    def appoint(self, successor: list[Any] | None) -> None:
        self._successor = successor

    def _start_successor(self) -> None:
        """Ray may still have the dead keeper under its name, and then gives that one."""
        deadline = time.monotonic() + _SUCCESSION_SECONDS
        while (successor := self._successor) is not None and time.monotonic() < deadline:
            title, options, arguments = successor
            with suppress(ray.exceptions.RayError, ValueError):
                keeper = self._class_for(title).options(**options).remote(*arguments)
                # This process owns the arguments, so it must last until they have been read.
                ray.get(keeper.__ray_ready__.remote(), timeout=_SUCCESSION_SECONDS)
                return
            time.sleep(_POLL_SECONDS)

    def _outlive(self, token: Any) -> None:
        try:
            while not _is_lost(token):
                time.sleep(_POLL_SECONDS)
            self._have_nodes_save()
            self._start_successor()
        finally:
            os._exit(0)

    def _have_nodes_save(self) -> None:
        """Wait only for the nodes that have started, as the others may never be placed."""
        actors = dict(self._actors.copy().values())
        saves = [actors[start].save.remote() for start in _done(list(actors), 0)]
        _done(saves, self._saving_seconds)
        for actor in actors.values() if self._successor else ():
            ray.kill(actor)  # Its successor must not find it still at work.


def _is_lost(token: Any) -> bool:
    """Say whether Ray has dropped the token with its owner. A suspended owner keeps it."""
    with suppress(ray.exceptions.RayError):
        try:
            # With a timeout, each try could end just before Ray had found the owner dead.
            ray.get(token)
        except ray.exceptions.ObjectLostError:
            return True
    return False


def _done(calls: list[Any], seconds: float) -> list[Any]:
    """Return the calls that have returned or failed within that time."""
    return ray.wait(calls, num_returns=len(calls), timeout=seconds)[0] if calls else []
