"""What users hold in place of a function or an object that lives on another node."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dcesh_ray._errors import did_you_mean
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.calls.context import here
from dcesh_ray.calls.targets import Target
from dcesh_ray.node import Continuation, Node
from dcesh_ray.tasks.waiting import WAITABLE, shared
from dcesh_ray.values.endpoint import locus_in
from dcesh_ray.values.kinds import is_plain
from dcesh_ray.values.payloads import Args, Kwargs
from dcesh_ray.values.pointers import (
    PROTOCOLS,
    Address,
    Export,
    FunctionInfo,
    Kept,
    ObjectInfo,
    Proxy,
    address_of,
    object_info,
)

T = TypeVar("T")


class Pointer(Proxy, Target):
    """A function that lives on another node."""

    def __init__(self, node: Node, address: Address) -> None:
        super().__init__(address)
        self._node = node
        self.__name__, self.__qualname__, self.__doc__, self._is_async = address.info

    def _sender(self) -> Node:
        return self._node

    def _send(self, call: Continuation, node: Node, args: Args, kwargs: Kwargs) -> None:
        node.send_appl(call, self, None, self.__name__, args, kwargs)

    @functools.cached_property
    def __signature__(self) -> inspect.Signature | None:
        signature: inspect.Signature | None = self._node.ask(self._address.life, _signature, self)
        return signature

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {locus_of(self)}>"


class Method(Target):
    # A public method of an object that lives on another node. It has no docstring, as users
    # would see that as the method's.

    def __init__(self, owner: Ref, name: str) -> None:
        self.__self__ = owner
        self.__name__ = name
        self._is_async = name in owner._info.async_methods

    def _sender(self) -> Node:
        return self.__self__._node

    def _send(self, call: Continuation, node: Node, args: Args, kwargs: Kwargs) -> None:
        owner, name = self.__self__, self.__name__
        node.send_appl(call, owner, name, f"{owner._info.type_name}.{name}", args, kwargs)

    @property
    def __signature__(self) -> Any:
        return self._sender().ask(address_of(self.__self__).life, _signature, self)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Method) and other.__name__ == self.__name__
        return is_alike and cast(Method, other).__self__ is self.__self__

    def __hash__(self) -> int:
        return hash((id(self.__self__), self.__name__))

    def __repr__(self) -> str:
        return f"<method {self.__name__} of {self.__self__!r}>"

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.__name__)


class _Face:
    """The public methods of an object, and nothing else of it."""

    __slots__ = ()
    _info: ObjectInfo

    def _method(self, name: str) -> Callable[..., Any]:
        raise NotImplementedError

    @hiding_our_frames
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"a ref has no `{name}`: it reaches public methods only")
        if name not in self._info.methods:
            hint = did_you_mean(name, self._info.methods) or "; a ref reaches public methods only"
            raise AttributeError(f"{self!r} has no public method `{name}`{hint}")
        return self._method(name)

    def __dir__(self) -> list[str]:
        return list(self._info.methods)

    def __repr__(self) -> str:
        return f"<ref to {self._info.type_name} at {locus_of(self)}>"


class Ref(_Face, Proxy):
    """An object that lives on another node."""

    __slots__ = ("_info", "_node")

    def __init__(self, node: Node, address: Address) -> None:
        super().__init__(address)
        self._node = node
        self._info = address.info

    def _method(self, name: str) -> Callable[..., Any]:
        return Method(self, name)


class LocalRef(_Face, Kept):
    """What `ref` gives at home: the same methods as elsewhere, with no message behind them."""

    __slots__ = ("_info", "_target")

    def __init__(self, value: Any, info: ObjectInfo) -> None:
        super().__init__(Export(value, info))
        self._info = info
        self._target = shared(value) if isinstance(value, WAITABLE) else value

    def _method(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(self._target, name)
        return method


@functools.lru_cache(maxsize=1024)
def _class_with(base: type, methods: tuple[str, ...]) -> type:
    # Python looks protocols up on the type, and `collections.abc` looks there for the others.
    bound = [name for name in methods if name in (*PROTOCOLS, "send", "throw", "close")]
    members = {name: property(functools.partial(_bind, name)) for name in bound}
    return type(base.__name__, (base,), {"__slots__": (), **members})


def _bind(name: str, face: _Face) -> Callable[..., Any]:
    return face._method(name)


def make_proxy(node: Node, address: Address) -> Proxy:
    info = address.info
    if isinstance(info, ObjectInfo):
        return cast(Proxy, _class_with(Ref, info.methods)(node, address))
    return Pointer(node, address) if isinstance(info, FunctionInfo) else Proxy(address)


def ref(obj: T) -> T:
    """Keep `obj` on this node. Elsewhere its public methods can be called, and they run here."""
    if isinstance(obj, Proxy | Kept):
        return obj
    info = object_info(obj)
    return cast(T, _class_with(LocalRef, info.methods)(obj, info))


def locus_of(function: object) -> str:
    """Where a function runs when it is called from here."""
    owner = function.__self__ if isinstance(function, Method) else function
    if isinstance(owner, Proxy):
        return locus_in(address_of(owner).life)
    return owner._locus if isinstance(owner, Target) and owner._locus else here()


def _signature(_: Node, function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    # Annotations and defaults may be anything, and need not be able to cross.
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or is_plain(p.default) else ...,
        )
        for p in signature.parameters.values()
    ]
    return inspect.Signature(parameters)
