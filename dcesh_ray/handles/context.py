"""Which node the calling code is on."""

from __future__ import annotations

import os

from dcesh_ray._errors import TopologyError
from dcesh_ray.node import Node, closed
from dcesh_ray.scheduler import current_task

#: An actor's node, or the driver's in the current network.
_process_node: Node | None = None


def set_process_node(node: Node | None) -> None:
    global _process_node
    _process_node = node


def find_node() -> Node | None:
    task = current_task()
    return _process_node if task is None else task.scheduler.owner


def current_node() -> Node:
    node = find_node()
    if node is None:
        raise closed()
    return node


def _disown() -> None:
    if _process_node is not None:
        _process_node.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)


def here() -> str:
    """The name of the locus that runs the calling code. The user's own process is `"driver"`."""
    node = find_node()
    return "driver" if node is None else node.locus


def is_here(locus: object, is_branch: bool) -> bool:
    """Whether work for `locus` is a plain call. Parallel work for our own pool spreads."""
    task = current_task()
    node = _process_node if task is None else task.scheduler.owner
    name = "driver" if node is None else node.locus
    if type(locus) is not str:
        locus = _named(locus)
    return locus == name or ("/" in name and not is_branch and locus == name.partition("/")[0])


def _named(locus: object) -> str:
    if not isinstance(locus, str):
        raise TopologyError(f"a locus is named by a string, and this is {locus!r}")
    return locus


def replicas(node: Node, pool: str) -> list[str]:
    return [pool] if node.locate(_named(pool)) else list(node.roster.pools[pool])
