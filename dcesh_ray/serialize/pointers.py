"""What stays on its node, and what other nodes are told about it. `calls/` adds how it is used."""

from __future__ import annotations

import functools
import inspect
import sys
import weakref
from collections.abc import Callable
from operator import attrgetter
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn

from cloudpickle import cloudpickle

from dcesh_ray._errors import TransferError
from dcesh_ray.serialize.protocols import is_public

#: How far a ref reaches. A `GIVEN` one copies its items. An `INNER` one is inside another object,
#: and its items are refs. A `LIVE` one's calls also take objects by reference.
GIVEN, INNER, LIVE = range(3)

_PATTERNS = {"Sequence": 1 << 5, "Mapping": 1 << 6}  # Py_TPFLAGS_SEQUENCE and _MAPPING


class FunctionInfo(NamedTuple):
    name: str
    qualified_name: str
    doc: str | None
    is_async: bool


class ClassName(NamedTuple):
    module: str
    qualified_name: str
    #: For a class that crosses by value, what it is known by in every process.
    tracking_id: str | None


class Shape(NamedTuple):
    type_name: str
    #: Its class and that one's bases, but for `object`.
    lineage: tuple[ClassName, ...]
    #: Name -> the place in `lineage` of the class that has it, or -1 if that is not Python code.
    methods: dict[str, int]
    async_methods: tuple[str, ...]
    #: Whether it never leaves its node, like an instance of a pinned class.
    is_homebound: bool
    #: The patterns of `match` that it fits: `Sequence`, `Mapping` or neither.
    pattern: str


class ObjectInfo(NamedTuple):
    shape: Shape
    ref_mode: int
    #: Its `id` at home, which refs of different reach share.
    identity: int


class CodeInfo(NamedTuple):
    number: int


Info = FunctionInfo | ObjectInfo | CodeInfo


class Homebound:
    """Instances of subclasses never leave their node: they cross as if given to `ref`."""

    __slots__ = ()


#: Classes of the user's with the same effect: those that have `at` as a decorator.
homebound_classes: weakref.WeakSet[type] = weakref.WeakSet()
#: Single objects with the same effect, by id: those made by calling any other pinned class.
homebound_objects: dict[int, weakref.ref[Any]] = {}


def is_homebound(obj: Any) -> bool:
    return id(obj) in homebound_objects or _is_homebound_class(type(obj))


def _is_homebound_class(kind: type) -> bool:
    return issubclass(kind, Homebound) or kind in homebound_classes


def bind_to_home(obj: Any) -> bool:
    """Make this one object cross as a ref from now on. Give False if it cannot be marked."""
    if type(obj) is set or not type(obj).__weakrefoffset__:  # pickle copies a set unasked
        return False
    forget = functools.partial(homebound_objects.pop, id(obj))
    homebound_objects[id(obj)] = weakref.ref(obj, forget)
    return True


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


_shapes: weakref.WeakKeyDictionary[type, Shape] = weakref.WeakKeyDictionary()


def object_info(obj: Any, ref_mode: int = GIVEN) -> ObjectInfo:
    cls = type(obj)
    shape = _shapes.get(cls) or _shapes.setdefault(cls, _shape_of(cls))
    own = {} if issubclass(cls, type) else _own_attributes(obj)
    if issubclass(cls, ModuleType):
        added = {n: m for n, m in list(own.items()) if is_public(n) and inspect.isroutine(m)}
        shape = shape._replace(
            methods=shape.methods | dict.fromkeys(added, -1),
            async_methods=tuple(name for name, member in added.items() if is_async(member)),
        )
    elif not shape.methods.keys().isdisjoint(own):  # those are attributes, and may be anything
        shape = shape._replace(methods={n: at for n, at in shape.methods.items() if n not in own})
    if id(obj) in homebound_objects:
        shape = shape._replace(is_homebound=True)
    return ObjectInfo(shape, ref_mode, id(obj))


def _own_attributes(obj: Any) -> Any:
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
    return name._replace(tracking_id=cloudpickle._get_or_create_tracker_id(cls))


def is_made_in_python(cls: type) -> bool:
    return bool(cls.__flags__ & 1 << 9)  # Py_TPFLAGS_HEAPTYPE


def known_class(name: ClassName) -> type | None:
    """That class, if this process has it already."""
    if name.tracking_id is None:
        return _by_name(name)
    found: type | None = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get(name.tracking_id)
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

    #: Its number on its home node, given when it is first used.
    number = 0
    has_lost_changes = False
    #: The lives and pools that it has been sent to ahead of a call, or was too large for.
    offered: frozenset[str] = frozenset()
    #: Whether the keeper of a named network has said that it holds this code.
    is_deposited = False
    #: Whether `part` gives the same for every locus.
    is_one_part = False

    def part(self, locus: str, have: Any) -> Any:
        """What `locus` loads: a function, called there, that gives fragment number -> function.

        `have` is what that node has already. What the part brings is added to it.
        """
        raise NotImplementedError

    def small_part(self, locus: str, have: Any, most: int) -> tuple[Any, dict[Any, int]]:
        """`part`, and the entries of `have` that it counts on. It may raise `TooLarge`."""
        return self.part(locus, have), {}

    def describe(self, fragment: int) -> str:
        return "block"


class Export:
    """A value of this node's that is about to leave as a pointer."""

    __slots__ = ("info", "value")

    def __init__(self, value: Any, info: Info) -> None:
        self.value = value
        self.info = info


class ByReference:
    """Wraps a value of this node's, so that it crosses as a pointer."""

    __slots__ = ("_export",)

    def __init__(self, export: Export) -> None:
        self._export = export


class Address(NamedTuple):
    """A remote pointer is (`ptr`, `node_id`)."""

    #: The endpoint of the node that holds this copy. It means nothing in another network.
    holder: object
    node_id: str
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
        raise TransferError(
            f"{self!r} is a pointer: only a call in its own network can carry it. "
            "To use a function in another process, make it dc.anywhere(...)"
        )


export_of: Callable[[ByReference], Export] = attrgetter("_export")
address_of: Callable[[Proxy], Address] = attrgetter("_address")
trail_of: Callable[[Proxy], Any] = attrgetter("_trail")


def remember_trail(arrived: list[Any], trail: Any) -> None:
    for item in arrived:
        if issubclass(type(item), Proxy):
            item._trail = trail


def keep(value: Any, ref_mode: int = GIVEN) -> Any:
    """`value`, such that it crosses as a pointer."""
    is_pointer = issubclass(type(value), Proxy | ByReference)
    return value if is_pointer else ByReference(Export(value, object_info(value, ref_mode)))
