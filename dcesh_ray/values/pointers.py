"""What stays on its node, and what other nodes are told about it. `calls/` adds how it is used."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Callable
from operator import attrgetter
from types import FunctionType
from typing import Any, NamedTuple, NoReturn

from dcesh_ray._errors import TransferError

PROTOCOLS = (
    *("__call__", "__bool__", "__len__", "__iter__", "__next__", "__reversed__", "__contains__"),
    *("__getitem__", "__setitem__", "__delitem__", "__enter__", "__exit__"),
)


class FunctionInfo(NamedTuple):
    name: str
    qualified_name: str
    doc: str | None
    is_async: bool


class ObjectInfo(NamedTuple):
    type_name: str
    methods: tuple[str, ...]
    async_methods: tuple[str, ...]


class CodeInfo(NamedTuple):
    number: int


Info = FunctionInfo | ObjectInfo | CodeInfo


class Homebound:
    """Instances of subclasses never leave their node: they cross as if given to `ref`."""

    __slots__ = ()


#: Classes of the user's with the same effect: those pinned with `at`.
homebound_classes: weakref.WeakSet[type] = weakref.WeakSet()


class Code:
    """Code that lives where it was made, and that other nodes load once, when they first need it.

    It crosses as a pointer, and is unloaded everywhere when nobody holds it.
    """

    #: Its number on its home node, given when it is first used.
    number = 0

    def part(self, locus: str, have: Any) -> Any:
        """What `locus` loads: a function, called there, that gives fragment number -> function."""
        raise NotImplementedError

    def describe(self, fragment: int) -> str:
        return "block"


class Export:
    """A value of this node's that is about to leave as a pointer."""

    __slots__ = ("info", "value")

    def __init__(self, value: Any, info: Info) -> None:
        self.value = value
        self.info = info


class Kept:
    """Wraps a value of this node's, so that it crosses as a pointer."""

    __slots__ = ("_export",)

    def __init__(self, export: Export) -> None:
        self._export = export


class Address(NamedTuple):
    """A remote pointer is (`ptr`, `life`)."""

    #: The endpoint of the node that holds this copy. It means nothing in another network.
    holder: object
    life: str
    ptr: int
    info: Any


class Proxy:
    """Stands for a value of another node's. Its public names are left to that value."""

    __slots__ = ("__weakref__", "_address", "_trail")

    def __init__(self, address: Address) -> None:
        self._address = address
        #: The trail of the last call that had this proxy among its arguments.
        self._trail: Any = ()

    def __copy__(self) -> Proxy:
        return self

    def __deepcopy__(self, memo: object) -> Proxy:
        return self

    def __reduce__(self) -> NoReturn:
        raise TransferError(f"{self!r} is a pointer: only a call in its own network can carry it")


class StandIn:
    """A callable that stands for a function elsewhere, and knows if that is an `async def`."""

    __slots__ = ()
    _is_async = False


export_of: Callable[[Kept], Export] = attrgetter("_export")
address_of: Callable[[Proxy], Address] = attrgetter("_address")
trail_of: Callable[[Proxy], Any] = attrgetter("_trail")


def remember_trail(arrived: list[Any], trail: Any) -> None:
    for item in arrived:
        if issubclass(type(item), Proxy):
            item._trail = trail


def keep(value: Any) -> Any:
    """`value`, such that it crosses as a pointer."""
    return value if isinstance(value, Proxy | Kept) else Kept(Export(value, object_info(value)))


def is_public(method: str) -> bool:
    return method in PROTOCOLS or not method.startswith("_")


def function_info(function: Any) -> FunctionInfo:
    named = function.func if isinstance(function, functools.partial) else function
    name = str(getattr(named, "__name__", type(named).__name__))
    doc = getattr(named, "__doc__", None)
    qualified = str(getattr(named, "__qualname__", name))
    return FunctionInfo(name, qualified, doc if type(doc) is str else None, is_async(function))


def is_async(function: Any) -> bool:
    """Whether it is an `async def`, perhaps under decorators that pass its coroutine on."""
    if type(function) is FunctionType and not vars(function):  # five calls fewer than `inspect`
        return bool(function.__code__.co_flags & inspect.CO_COROUTINE)
    if isinstance(function, StandIn):
        return function._is_async
    if isinstance(function, functools.partial):
        return is_async(function.func)
    says_so = inspect.iscoroutinefunction
    return says_so(
        inspect.unwrap(function, stop=says_so) if inspect.isroutine(function) else function
    )


_class_infos: weakref.WeakKeyDictionary[type, ObjectInfo] = weakref.WeakKeyDictionary()


def object_info(obj: Any) -> ObjectInfo:
    cls = type(obj)
    info = _class_infos.get(cls)
    if info is None:
        members = {name: m for base in reversed(cls.__mro__) for name, m in vars(base).items()}
        info = _class_infos[cls] = ObjectInfo(cls.__name__, *_methods_among(members))
    # A module's functions are its own attributes, and so are an instance's stored callbacks.
    methods, awaited = _methods_among(getattr(obj, "__dict__", {}))
    if not methods:
        return info
    return info._replace(methods=info.methods + methods, async_methods=info.async_methods + awaited)


def _methods_among(members: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    methods = {
        name: getattr(member, "__func__", member)
        for name, member in list(members.items())
        if is_public(name)
        and (callable(member) or isinstance(member, classmethod | functools.partialmethod))
    }
    awaited = tuple(name for name, m in methods.items() if is_async(m))
    return tuple(methods), awaited
