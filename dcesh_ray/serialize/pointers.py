"""Values that stay on their node, the pointers to them, and what other nodes are told about them.

A value leaves as an `Export` and arrives as a `Proxy`. Its *info* travels with the pointer, so that
the proxy can have the right name and methods. `handles/` adds the ways in which a proxy is used.
"""

from __future__ import annotations

import functools
import inspect
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn

from dcesh_ray._cpython import HEAP_TYPE_FLAG, MAPPING_FLAG, SEQUENCE_FLAG
from dcesh_ray._errors import TransferError
from dcesh_ray.serialize import internals
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.protocols import is_public

#: The modes of a ref. A `GIVEN` ref was made by `ref`, and gives copies of its items. An `INNER`
#: ref points inside another object, and gives refs. A `LIVE` ref's calls also pass their
#: arguments by reference.
GIVEN, INNER, LIVE = range(3)

_PATTERNS = {"Sequence": SEQUENCE_FLAG, "Mapping": MAPPING_FLAG}


class FunctionInfo(NamedTuple):
    name: str
    qualified_name: str
    doc: str | None
    is_async: bool


class ClassName(NamedTuple):
    module: str
    qualified_name: str
    #: For a class that crosses by value, the id that the class has in every process.
    tracking_id: str | None


class Shape(NamedTuple):
    """Describes an object's class to the nodes that hold refs to the object."""

    type_name: str
    #: The object's class and all of its bases, except `object`.
    lineage: tuple[ClassName, ...]
    #: For each method: where in `lineage` its class is, or -1 if the method is not Python code.
    methods: dict[str, int]
    async_methods: tuple[str, ...]
    #: Whether the object never leaves its node, like an instance of a pinned class.
    is_homebound: bool
    #: The patterns of `match` that the object fits: `Sequence`, `Mapping` or neither.
    pattern: str


class ObjectInfo(NamedTuple):
    shape: Shape
    ref_mode: int
    #: The object's `id` at home, by which refs in different modes are known to be equal.
    identity: int


class CodeInfo(NamedTuple):
    number: int


class StateInfo(NamedTuple):
    """Marks a pointer to what a call has left set for its caller: see `node/claims.py`."""


Info = FunctionInfo | ObjectInfo | CodeInfo | StateInfo


class Homebound:
    """Marks a class whose instances never leave their node: they cross as if given to `ref`."""

    __slots__ = ()


#: The user's classes that have `at` as a decorator. Their instances are homebound too.
homebound_classes: weakref.WeakSet[type] = weakref.WeakSet()
#: Single objects that are homebound, by id: those made by calling any other pinned class.
homebound_objects: dict[int, weakref.ref[Any]] = {}


def is_homebound(obj: Any) -> bool:
    return id(obj) in homebound_objects or _is_homebound_class(type(obj))


def _is_homebound_class(kind: type) -> bool:
    return issubclass(kind, Homebound) or kind in homebound_classes


def bind_to_home(obj: Any) -> bool:
    """Make this one object cross as a ref from now on. Return False if it cannot be marked."""
    if type(obj) is set or not type(obj).__weakrefoffset__:  # pickle copies a set unasked
        return False
    forget = functools.partial(homebound_objects.pop, id(obj))
    homebound_objects[id(obj)] = weakref.ref(obj, forget)
    return True


class Sturdy:
    """Marks a handle that is no pointer: it names its object, and crosses as that name."""

    __slots__ = ()


class StandIn:
    """A callable that stands for a function elsewhere, and knows if that is an `async def`."""

    __slots__ = ()
    _is_async = False


def function_info(function: Any) -> FunctionInfo:
    named = function.func if isinstance(function, functools.partial) else function
    name = str(getattr(named, "__name__", type(named).__name__))
    doc = getattr(named, "__doc__", None)
    qualified = str(getattr(named, "__qualname__", name))
    return FunctionInfo(name, qualified, doc if type(doc) is str else None, is_async(function))


def is_async(function: Any) -> bool:
    """Tell whether `function` is an `async def`, perhaps under decorators that pass it on."""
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


_shapes: weakref.WeakKeyDictionary[type, Shape] = weakref.WeakKeyDictionary()


def object_info(obj: Any, ref_mode: int = GIVEN) -> ObjectInfo:
    cls = type(obj)
    shape = _shapes.get(cls) or _shapes.setdefault(cls, _shape_of(cls))
    own = {} if issubclass(cls, type) else own_attributes(obj)
    if issubclass(cls, ModuleType):
        added = {n: m for n, m in list(own.items()) if is_public(n) and inspect.isroutine(m)}
        shape = shape._replace(
            methods=shape.methods | dict.fromkeys(added, -1),
            async_methods=tuple(name for name, member in added.items() if is_async(member)),
        )
    elif not shape.methods.keys().isdisjoint(own):  # attributes hide these methods
        shape = shape._replace(methods={n: at for n, at in shape.methods.items() if n not in own})
    if id(obj) in homebound_objects:
        shape = shape._replace(is_homebound=True)
    return ObjectInfo(shape, ref_mode, id(obj))


def own_attributes(obj: Any) -> Any:
    try:
        return object.__getattribute__(obj, "__dict__")
    except AttributeError:
        return {}


def _shape_of(cls: type) -> Shape:
    bases = cls.__mro__[:-1]
    members = {
        name: (index, member)
        for index, base in reversed(list(enumerate(bases)))
        for name, member in list(vars(base).items())
    }
    methods = {n: found for n, found in members.items() if is_public(n) and _is_method(n, found[1])}
    return Shape(
        cls.__name__,
        tuple(map(_name_of, bases)),
        {name: at if type(m) is FunctionType else -1 for name, (at, m) in methods.items()},
        tuple(n for n, (_, m) in methods.items() if is_async(getattr(m, "__func__", m))),
        _is_homebound_class(cls),
        next((name for name, flag in _PATTERNS.items() if cls.__flags__ & flag), ""),
    )


def _is_method(name: str, member: Any) -> bool:
    if isinstance(member, classmethod | functools.partialmethod | functools.singledispatchmethod):
        return True
    is_routine = hasattr(type(member), "__get__") or type(member) is BuiltinFunctionType
    return callable(member) and (is_routine or name.startswith("__"))


def _name_of(cls: type) -> ClassName:
    name = ClassName(str(cls.__module__), cls.__qualname__, None)
    is_imported = cls.__module__ != "__main__" and _by_name(name) is cls
    if is_imported or not is_made_in_python(cls):
        return name
    return name._replace(tracking_id=internals.tracking_id_of(cls))


def is_made_in_python(cls: type) -> bool:
    return bool(cls.__flags__ & HEAP_TYPE_FLAG)


def known_class(name: ClassName) -> type | None:
    """Return the class called `name`, if this process has it already."""
    if name.tracking_id is None:
        return _by_name(name)
    found: type | None = internals.tracked_class(name.tracking_id)
    return found


def _by_name(name: ClassName) -> type | None:
    found: Any = sys.modules.get(name.module)
    for part in name.qualified_name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if isinstance(found, StandIn):  # a pinned class
        found = getattr(found, "__wrapped__", None)
    return found if issubclass(type(found), type) else None


class Code:
    """Code that lives where it was made, and that other nodes load once, when they first need it.

    It crosses as a pointer, and is unloaded everywhere when nobody holds it.
    """

    #: The code's number on its home node, which it gets when it is first used.
    number = 0
    #: The nodes and pools to which it was sent ahead of a call, or was too large to be sent.
    offered: frozenset[str] = frozenset()
    #: Whether the keeper of a named network has said that it holds this code.
    is_deposited = False
    #: Whether `part` gives the same for every locus.
    is_one_part = False
    #: The release that is to have it, if any. It then crosses as `release.name(code)`.
    release: Any = None

    def part(self, locus: str) -> Any:
        """Return what `locus` must load: a function that, called there, gives the fragments.

        The fragments are functions, by number.
        """
        raise NotImplementedError

    def small_part(self, locus: str, most: int) -> Any:
        """Return `part`. It may raise `TooLarge` if that would take more than `most` bytes."""
        return self.part(locus)

    def describe(self, fragment: int) -> str:
        return "block"


class CodeName:
    """Names another node's code without being a pointer to it."""

    home: NodeId
    number: int


class Export:
    """A value of this node's that is about to leave as a pointer."""

    __slots__ = ("gates", "info", "modules", "value")

    def __init__(self, value: Any, info: Info) -> None:
        self.value = value
        self.info = info
        #: If set, each call through the pointer gets a gate from this: see `node/application.py`.
        self.gates: Any = None
        #: The table of modules that calls through the pointer are to have: see `ModuleTables`.
        self.modules: Any = None


class ByReference:
    """Wraps a value of this node's, so that it crosses as a pointer."""

    __slots__ = ("_export",)

    def __init__(self, export: Export) -> None:
        self._export = export


class Address(NamedTuple):
    """Locates a remote value. The paper's remote pointer is the pair (`ptr`, `node_id`)."""

    #: The endpoint of the node that holds this copy. It means nothing in another network.
    holder: object
    node_id: NodeId
    ptr: int
    info: Any


class Proxy:
    """Stands for a value on another node. It has no public names, as those are the value's."""

    __slots__ = ("__weakref__", "_address", "_held", "_origin")

    def __init__(self, address: Address) -> None:
        self._address = address
        #: The origin of the last call that had this proxy among its arguments.
        self._origin: Any = ()

    def __copy__(self) -> Proxy:
        return self

    def __deepcopy__(self, memo: dict[Any, Any]) -> Proxy:
        return self

    def __reduce__(self) -> NoReturn:
        raise TransferError(
            f"{self!r} is a pointer: only a call in its own network can carry it. "
            "To use a function in another process, make it dc.anywhere(...)"
        )


export_of: Callable[[ByReference], Export] = attrgetter("_export")
address_of: Callable[[Proxy], Address] = attrgetter("_address")
origin_of: Callable[[Proxy], Any] = attrgetter("_origin")


def remember_origin(arrived: list[Any], origin: Any) -> None:
    for item in arrived:
        if issubclass(type(item), Proxy):
            item._origin = origin


def hold_with(proxy: Proxy, value: Any) -> None:
    object.__setattr__(proxy, "_held", value)  # A ref would assign it on its object.


def held_with(proxy: Proxy) -> Any:
    with suppress(AttributeError):
        return object.__getattribute__(proxy, "_held")
    return None


def keep(value: Any, ref_mode: int = GIVEN) -> Any:
    """Wrap `value` so that it crosses as a pointer."""
    is_pointer = issubclass(type(value), Proxy | ByReference | Sturdy)
    return value if is_pointer else ByReference(Export(value, object_info(value, ref_mode)))
