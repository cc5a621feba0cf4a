"""A request says which call to make. It is a value: building one sends nothing.

A handle builds a request, and `outgoing.py` packs it into a message and sends that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dcesh_ray.node.messages import Remote
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Code, CodeName, Proxy


class RemoteRequest(NamedTuple):
    """Run a fragment of some code on a locus, or on any replica of a pool."""

    #: What errors and traces call it.
    name: str
    target: Code | Proxy | CodeName
    args: Args
    kwargs: Kwargs
    locus: str
    fragment: int
    #: The names of the arguments, for the error if one cannot cross.
    parameters: Sequence[str] = ()
    retries: int = 0
    kind: type[Remote] = Remote
    #: For a `live` call: the arguments whose objects stay here, and cross as refs.
    by_reference: Any = None
    #: See `Remote.subject`.
    subject: Any = None
    #: Selects those of a pool's nodes that should get the call. It runs under the node's lock.
    among: Callable[[frozenset[NodeId]], frozenset[NodeId]] | None = None
    #: The globals that the code names, if it names any: see `Loans`.
    wants: Any = None

    @property
    def is_for_all(self) -> bool:
        """Say whether every node of the locus is to get the call. Its `among` then says so."""
        return getattr(self.among, "selects_all", False)


class ApplRequest(NamedTuple):
    """Call the closure that a pointer names, or a method of the object that it names."""

    name: str
    target: Proxy
    args: Args
    kwargs: Kwargs
    method: str | None = None
    by_reference: Any = None
    #: The exception that the call carries into an `__exit__` or a generator, and may get back.
    thrown: BaseException | None = None
    #: Whether it leaves a block or releases a lock, and so must run even if its caller is stopped.
    is_closing: bool = False


#: Housekeeping: a function of this package that takes the node that it is sent to.
Question = Callable[..., Any]


class AskRequest(NamedTuple):
    """Call `question(node, *args)` on a node."""

    name: str
    target: None
    args: Args
    node_id: NodeId
    question: Question


Request = RemoteRequest | ApplRequest
