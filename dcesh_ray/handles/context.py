"""Which node the calling code is on, and running a fragment of code there or on another locus."""

from __future__ import annotations

import os
from typing import Any

from dcesh_ray._errors import TopologyError
from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.node import Node, closed
from dcesh_ray.node.code import Fragments
from dcesh_ray.node.messages import Remote, Start
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.serialize.pointers import Code, CodeName, Proxy

#: The node of this actor, or in a driver the node of the current network.
_process_node: Node | None = None


def set_process_node(node: Node | None) -> None:
    global _process_node
    _process_node = node


def find_node() -> Node | None:
    task = this_thread.task
    if task is not None:
        return task.scheduler.owner  # type: ignore[no-any-return]
    # A thread may outlive the locus that started it, as that of a module's executor does.
    if this_thread.starter is None or (node := this_thread.starter()) is None or node.is_closed:
        return _process_node
    return node  # type: ignore[no-any-return]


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
    """Say whether work for `locus` is a plain call.

    Parallel work for our own pool is not, so that it spreads over the replicas.
    """
    task = this_thread.task
    if task is not None:
        node = task.scheduler.owner
    else:
        node = _process_node if this_thread.starter is None else find_node()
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


def load(code: Code | Proxy | CodeName) -> Fragments:
    """Return the fragments of `code` that belong on the current node."""
    node = current_node()
    return node.code_cache.load(*node.outgoing.name_code(code))


@calls_user_code
def remote(code: Code | Proxy, locus: str, fragment: int, *args: Any, kind: type = Remote) -> Any:
    """Run a fragment on `locus` and wait for its value, as the REMOTE instruction does."""
    try:
        if is_here(locus, current_caller().is_branch):
            return load(code)[fragment](*args)
        name = code.describe(fragment) if isinstance(code, Code) else f"@ {locus}"
        request = RemoteRequest(name, code, args, {}, locus, fragment, (), 0, kind)
        return current_node().outgoing.call(lambda *_: request, args, {})
    except BaseException as error:
        hide_our_frames(error)
        raise


def start(code: Code | Proxy, locus: str, fragment: int, *args: Any) -> Any:
    """Do as `remote` does for a program's first fragment, which counts as no message."""
    return remote(code, locus, fragment, *args, kind=Start)
