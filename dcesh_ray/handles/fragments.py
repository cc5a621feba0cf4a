"""Running the fragments of a piece of code, here or on another locus."""

from __future__ import annotations

from typing import Any

from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.context import current_node, is_here
from dcesh_ray.node.code import Fragments
from dcesh_ray.node.messages import Remote, Start
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import current_caller
from dcesh_ray.serialize.pointers import Code, Proxy


def load(code: Code | Proxy) -> Fragments:
    """The fragments of `code` that belong on the current node."""
    node = current_node()
    return node.code_cache.load(*node.envelopes.name_code(code))


@calls_user_code
def remote(code: Code | Proxy, locus: str, fragment: int, *args: Any, kind: type = Remote) -> Any:
    """The REMOTE instruction: run a fragment on `locus`, and wait for its value."""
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
    """As `remote`, for a program's first fragment: this is not one of the program's messages."""
    return remote(code, locus, fragment, *args, kind=Start)
