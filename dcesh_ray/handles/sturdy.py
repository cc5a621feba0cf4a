"""Handles that name their object by a key, and so go on working when its node is replaced.

A call through one is a REMOTE with a *subject*, and not an APPL, as no pointer is involved. What
must stay with one node, such as a `with` block or a stream, goes through a plain pointer.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol
from weakref import WeakValueDictionary

from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.handles.callables import RemoteCallable, awaited
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.methods import BLOCK_METHODS, Method, name_of_call
from dcesh_ray.handles.objects import ref
from dcesh_ray.handles.refs import FarRef, Ref, RefBase, make_ref
from dcesh_ray.node import Node
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.serialize import protocols
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import FunctionInfo, ObjectInfo, Sturdy, address_of

#: These two methods are the handle's own. `OPEN` makes or loads the object, and gives its info.
#: `POINT` gives a plain pointer to it.
OPEN, POINT = ".open", ".point"

_WITH_A_POINTER = frozenset((*BLOCK_METHODS, *protocols.FILLING))
_CLOSING = (*protocols.EXITING, "release")


class HandleSource(Protocol):
    """Says which object a sturdy handle names, and how a call reaches it. It can cross."""

    node: Node
    key: str
    locus: str

    def is_here(self, is_branch: bool, method: str | None = None) -> bool:
        """Say whether a call of that method from here is a plain call on `value()`."""

    def value(self) -> Any: ...

    def watched(self, method: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return what such a plain call is to run in place of the method's `function`."""

    def request(self, name: str, method: str | None, args: Args, kwargs: Kwargs) -> RemoteRequest:
        """Describe a call of a method, or with None of the object itself. `name` is for errors."""


def make_handle(source: HandleSource, info: ObjectInfo | FunctionInfo) -> Any:
    if isinstance(info, FunctionInfo):
        return SturdyFunction(source, info)
    return make_ref(SturdyRef, info.shape, source, info)


class _Kin:
    """What one node's refs to one object share: the parts of the latest of them."""

    parts: tuple[HandleSource, ObjectInfo]


_kin: WeakValueDictionary[tuple[Node, str], _Kin] = WeakValueDictionary()


class Itself:
    """The result of a method that returns `self`. It arrives as the caller's sturdy handle."""

    def __init__(self, key: str, pointer: Any) -> None:
        """`pointer` is for a caller that has dropped its handle."""
        self._fields = key, pointer

    def __reduce__(self) -> tuple[Any, ...]:
        return _handle_or_pointer, self._fields


def _handle_or_pointer(key: str, pointer: Any) -> Any:
    kin = _kin.get((current_node(), key))
    return pointer if kin is None else make_handle(*kin.parts)


def parts_of(handle: Any) -> tuple[HandleSource, ObjectInfo | FunctionInfo]:
    """Return the arguments from which `make_handle` has made this handle."""
    return handle._source, handle._info


def apply(
    source: HandleSource,
    name: str,
    method: str,
    args: Args = (),
    kwargs: Kwargs = {},  # noqa: B006
) -> Any:
    return source.node.outgoing.call(partial(source.request, name, method), args, kwargs)


def _identity(source: HandleSource) -> tuple[object, ...]:
    return type(source), source.node, source.locus, source.key


class SturdyRef(FarRef, Sturdy):
    __slots__ = ("__weakref__", "_anchor", "_hash", "_info", "_kin", "_node", "_source")

    def __init__(self, source: HandleSource, info: ObjectInfo) -> None:
        self._source, self._info, self._node = source, info, source.node
        self._hash = hash(source.key)
        #: The pointer through which blocks are entered and left, so that both reach one node.
        self._anchor: RefBase | None = None
        self._kin = _kin.setdefault((source.node, source.key), _Kin())
        self._kin.parts = source, info

    def _pointer(self) -> RefBase:
        source = self._source
        pointer: RefBase = ref(source.value() if source.is_here(False) else self._apply(POINT))
        return pointer

    def _method(self, name: str) -> Callable[..., Any]:
        if name not in _WITH_A_POINTER:
            return (_AwaitedMethod if name in protocols.AWAITED else _Method)(self, name)
        anchor = self._anchor
        is_lost = isinstance(anchor, Ref) and address_of(anchor).node_id in self._node.roster.dead
        if anchor is None or (is_lost and name not in _CLOSING):
            anchor = self._anchor = self._pointer()
        return anchor._method(name)

    def _apply(self, operation: str, *args: Any) -> Any:
        if self._source.is_here(False, operation):
            return self._source.watched(operation, partial(self._pointer()._apply, operation))(
                *args
            )
        name = name_of_call(self._info.shape.type_name, operation, args)
        return apply(self._source, name, operation, args)

    def _home(self) -> str:
        return self._source.locus

    def _is_for(self, other: object) -> bool:
        return isinstance(other, SturdyRef) and _identity(other._source) == _identity(self._source)

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return make_handle, parts_of(self)


class _Method(Method):
    def _runs_here(self, is_branch: bool) -> bool:
        return bool(self.__self__._source.is_here(is_branch, self.__name__))

    def _function(self) -> Any:
        handle = self.__self__
        return handle._source.watched(self.__name__, handle._pointer()._method(self.__name__))

    def _request(self, args: Args, kwargs: Kwargs) -> Any:
        name = f"{self._shape.type_name}.{self.__name__}"
        return self.__self__._source.request(name, self.__name__, args, kwargs)


class _AwaitedMethod(_Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return awaited(self, args, kwargs)


class SturdyFunction(RemoteCallable, Sturdy):
    # Its docstring is that of the function which it names.

    def __init__(self, source: HandleSource, info: FunctionInfo) -> None:
        self._source, self._info = source, info
        self.__name__, self.__qualname__, self.__doc__, self._is_async = info

    def _sender(self) -> Node:
        return self._source.node

    def _runs_here(self, is_branch: bool) -> bool:
        return self._source.is_here(is_branch)

    def _function(self) -> Any:
        return self._source.watched("__call__", self._source.value())

    def _request(self, args: Args, kwargs: Kwargs) -> RemoteRequest:
        return self._source.request(self.__name__, None, args, kwargs)

    @property
    @hiding_our_frames
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(apply(self._source, self.__name__, POINT))

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, SturdyFunction)
        return is_alike and _identity(parts_of(other)[0]) == _identity(self._source)

    def __hash__(self) -> int:
        return hash(self._source.key)

    def __copy__(self) -> SturdyFunction:
        return self

    def __deepcopy__(self, memo: object) -> SturdyFunction:
        return self

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return make_handle, parts_of(self)

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {self._source.locus}>"
