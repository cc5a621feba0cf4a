"""Which node the calling code is on."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcesh_ray._errors import TopologyError
from dcesh_ray.node.frames import hiding_our_frames
from dcesh_ray.node.worker import current_task

if TYPE_CHECKING:
    from dcesh_ray.node.node import Node


@dataclass
class _Process:
    #: An actor's node, or the driver's in the current network.
    node: Node | None = None
    #: Makes a network current when code needs one and there is none.
    connect: Callable[[], object] | None = None


process = _Process()


def _disown() -> None:
    """A forked child has none of the node's threads, so a call from it could only hang."""
    if process.node is not None:
        process.node.lock = threading.RLock()
        process.node.is_closed = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


def current_node() -> Node:
    task = current_task()
    if task is not None:
        return task.node
    if process.node is None and process.connect is not None:
        process.connect()
    assert process.node is not None
    return process.node


def here() -> str:
    """The name of the locus that runs the calling code. The user's own process is `"driver"`."""
    task = current_task()
    node = process.node if task is None else task.node
    return "driver" if node is None else node.locus


def is_here(locus: object, is_branch: bool) -> bool:
    """Whether work for `locus` is a plain call. Parallel work for our own pool spreads."""
    name = here()
    if type(locus) is not str:
        locus = _named(locus)
    return locus == name or ("/" in name and not is_branch and locus == name.partition("/")[0])


def _named(locus: object) -> str:
    if not isinstance(locus, str):
        raise TopologyError(f"a locus is named by a string, and this is {locus!r}")
    return locus


@hiding_our_frames
def loci(pool: str) -> list[str]:
    """The names of a pool's replicas. A locus that is no pool gives its own name."""
    node = current_node()
    return [pool] if node.locate(_named(pool)) else list(node.roster.pools[pool])
