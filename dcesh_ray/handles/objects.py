"""`ref`, `fetch` and `live`, and the proxy that each kind of pointer gets."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.handles.callables import Pointer, RemoteCallable
from dcesh_ray.handles.context import here
from dcesh_ray.handles.methods import Method
from dcesh_ray.handles.refs import FarRef, LocalRef, Ref, RefBase, local_ref, make_ref
from dcesh_ray.node import Node
from dcesh_ray.node.request import Request
from dcesh_ray.serialize import copies, operations
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import FUNCTIONS, Container
from dcesh_ray.serialize.payloads import Args, Kwargs, cannot_fetch
from dcesh_ray.serialize.pointers import (
    GIVEN,
    LIVE,
    Address,
    ByReference,
    FunctionInfo,
    ObjectInfo,
    Proxy,
    Sturdy,
    address_of,
    export_of,
    is_async,
)

T = TypeVar("T")


def make_proxy(node: Node, address: Address) -> Proxy:
    info = address.info
    if isinstance(info, ObjectInfo):
        return cast(Proxy, make_ref(Ref, info.shape, node, address))
    return Pointer(node, address) if isinstance(info, FunctionInfo) else Proxy(address)


def ref(obj: T) -> T:
    """Keep `obj` on this node. Elsewhere its public attributes and methods can be used."""
    return obj if isinstance(obj, Proxy | ByReference | Sturdy) else cast(T, local_ref(obj, GIVEN))


@hiding_our_frames
def fetch(r: T) -> T:
    """A copy of the object behind a ref. Any other value is given as it is."""
    if isinstance(r, FarRef):
        return cast(T, r.__dcesh_fetch__())
    if not isinstance(r, LocalRef):
        return r
    memo: dict[Any, Any] = {copies.KEEPS_REFS: True}
    try:
        return cast(T, copy.deepcopy(export_of(r).value, memo))
    except Exception as error:
        raise cannot_fetch(export_of(r).value, here(), error) from None


@hiding_our_frames
def live(obj: T) -> T:
    """A ref, or a function, whose calls take objects by reference too.

    What it does to a trainer or a trial that it is handed is real. Numbers, text, arrays, tensors,
    frames and built-in containers are still copied.
    """
    if isinstance(obj, RefBase) and obj._info.ref_mode == LIVE:
        return obj
    if isinstance(obj, FarRef):
        return cast(T, obj._apply(operations.MAKE_LIVE))
    if issubclass(type(obj), (RemoteCallable, *FUNCTIONS)):
        return obj if isinstance(obj, Live) else cast(T, Live(obj))
    return cast(T, local_ref(export_of(obj).value if isinstance(obj, ByReference) else obj, LIVE))


class Live(RemoteCallable, Container):
    # A function whose calls take objects by reference. Its docstring is that function's.

    def __init__(self, function: Any) -> None:
        self._inner = function
        self._is_async = is_async(function)
        self._is_sent = isinstance(function, RemoteCallable)
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self.__doc__ = function.__doc__

    def _sender(self) -> Node:
        return cast(Node, self._inner._sender())

    def _runs_here(self, is_branch: bool) -> bool:
        return not self._is_sent or bool(self._inner._runs_here(is_branch))

    def _function(self) -> Callable[..., Any]:
        return cast(Callable[..., Any], self._inner._function() if self._is_sent else self._inner)

    def _request(self, args: Args, kwargs: Kwargs) -> Request:
        request: Request = self._inner._request(args, kwargs)
        return request._replace(by_reference=(args, kwargs))

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._inner)

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return Live, (self._inner,)

    def __repr__(self) -> str:
        return f"<live {self._inner!r}>"


def locus_of(function: object) -> str:
    """Return the locus where a function runs when it is called from here."""
    function = function._inner if isinstance(function, Live) else function
    owner = function.__self__ if isinstance(function, Method) else function
    if isinstance(owner, FarRef):
        return owner._home()
    if isinstance(owner, Proxy):
        return locus_in(address_of(owner).node_id)
    return owner._locus if isinstance(owner, RemoteCallable) and owner._locus else here()
