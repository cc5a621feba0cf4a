"""One ref, or one function, for what every rank of a group has made and keeps.

A call through it is a call on the group. On each rank, the handle arrives as that rank's own value.
"""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import FarRef, RemoteCallable, current_node
from dcesh_ray.handles.callables import Pointer, awaited
from dcesh_ray.handles.methods import Method, name_of_call
from dcesh_ray.handles.refs import Ref, RefBase, make_ref
from dcesh_ray.node import Node
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import invoke
from dcesh_ray.serialize import copies, operations, protocols
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import INNER, Proxy, Sturdy, address_of, keep
from dcesh_ray.shipping.pinned import Mark, pin

#: The method that calls the value itself, and the one that makes a deep copy of it.
_CALL, _DEEP_COPY = ".call", ".own deepcopy"


def for_all_ranks(node: Node, group: str, results: dict[str, Any]) -> Any:
    """Return rank 0's result, or one handle if each rank has given a pointer to its own."""
    members = list(results.values())
    are_own = all(
        issubclass(type(each), Ref | Pointer) and locus_in(address_of(each).node_id) == name
        for name, each in results.items()
    )
    return _handle_for(group, members) if are_own else members[0]


def _handle_for(group: str, members: list[Any]) -> Any:
    for each in members:
        if not issubclass(type(each), Proxy):  # It has come home.
            return each
    if issubclass(type(members[0]), Pointer):
        return GroupFunction(group, members)
    return make_ref(GroupRef, members[0]._info.shape, group, members)


@calls_user_code
def _on_own(obj: Any, method: str, mode: int, /, *args: Any, **kwargs: Any) -> Any:
    if method == _CALL:
        return obj(*args, **kwargs)
    if method == _DEEP_COPY:
        return keep(copies.as_homebound(obj, copy.deepcopy(obj)), mode)
    value = invoke(operations.find(obj, method), args, kwargs)
    return operations.as_result(value, obj, method, mode, current_node().endpoint.opaque)


@functools.lru_cache(maxsize=64)
def _caller(group: str) -> Mark:
    return Mark(pin(_on_own, group, sys._getframe(), current_node))


def _request(handle: Any, name: str, method: str, mode: int, args: Args, kwargs: Kwargs) -> Any:
    if method in protocols.EXITING:
        args = (args[1],)
    request = _caller(handle._group).request((handle, method, mode, *args), kwargs)
    return request._replace(name=name, parameters=())


class _OfGroup(Sturdy):
    __slots__ = ()
    _is_on_every_rank = True
    _group: str
    _members: list[Any]

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return _handle_for, (self._group, self._members)


class GroupRef(_OfGroup, FarRef):
    __slots__ = ("__weakref__", "_group", "_hash", "_info", "_members", "_node")

    def __init__(self, group: str, members: list[Ref]) -> None:
        object.__setattr__(self, "_group", group)
        object.__setattr__(self, "_members", members)
        self._info, self._node, self._hash = members[0]._info, members[0]._node, members[0]._hash

    def _pointer(self) -> RefBase:
        first: Ref = self._members[0]
        return first

    def _method(self, name: str) -> Callable[..., Any]:
        if name == "__aiter__" and self._info.shape.type_name == "async_generator":
            return lambda: self
        is_awaited = name in (*protocols.AWAITED, *protocols.AWAITED_OF_GENERATORS)
        return (_AwaitedMethod if is_awaited else _Method)(self, name)

    def _describe_call(self, method: str, args: Args, kwargs: Kwargs) -> Any:
        name = name_of_call(self._info.shape.type_name, method, args)
        return _request(self, name, method, self._info.ref_mode, args, kwargs)

    def _apply(self, operation: str, *args: Any) -> Any:
        build = functools.partial(self._describe_call, operation)
        return self._node.outgoing.call(build, args, {})

    def _home(self) -> str:
        return self._group

    def _is_for(self, other: object) -> bool:
        return isinstance(other, GroupRef) and self._members[0]._is_for(other._members[0])

    def _shallow_copy(self) -> Any:
        return self._apply(operations.COPY, self._info.ref_mode)

    def _deep_copy(self, memo: dict[Any, Any]) -> Any:
        return self._apply(_DEEP_COPY)

    def __copy__(self) -> Any:
        return self.__dcesh_fetch__() if self._info.ref_mode == INNER else self._shallow_copy()

    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        if copies.KEEPS_REFS in memo:
            return self
        return self.__dcesh_fetch__() if self._info.ref_mode == INNER else self._deep_copy(memo)


class _Method(Method):
    def _request(self, args: Args, kwargs: Kwargs) -> Any:
        return self.__self__._describe_call(self.__name__, args, kwargs)


class _AwaitedMethod(_Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return awaited(self, args, kwargs)


class GroupFunction(_OfGroup, RemoteCallable):
    # Its docstring is that of the function which it stands for.

    def __init__(self, group: str, members: list[Pointer]) -> None:
        self._group, self._members, self._locus = group, members, group
        self.__name__, self.__doc__ = members[0].__name__, members[0].__doc__
        self._is_async = members[0]._is_async

    def _sender(self) -> Node:
        node: Node = self._members[0]._sender()
        return node

    def _request(self, args: Args, kwargs: Kwargs) -> RemoteRequest:
        request: RemoteRequest = _request(self, self.__name__, _CALL, 0, args, kwargs)
        return request

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {self._group}>"
