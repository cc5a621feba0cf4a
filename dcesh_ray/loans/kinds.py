"""Gives each type its form, or says how to pass through it. This mirrors how values are packed."""

from __future__ import annotations

import array
import collections
import copyreg
import enum
import functools
import gc
import io
import operator
import weakref
from collections.abc import Callable, Iterable
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MappingProxyType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from dcesh_ray._cpython import LruCacheWrapper
from dcesh_ray.handles import Live, RemoteCallable
from dcesh_ray.integrations import LoadedIntegrations, loaded_integrations
from dcesh_ray.loans import forms, functions, standard, variables
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.forms import ByValue, Form
from dcesh_ray.loans.reduced import AsAWhole, Reduced
from dcesh_ray.serialize import identities
from dcesh_ray.serialize.crossing import has_own_way
from dcesh_ray.serialize.gradients import Joined
from dcesh_ray.serialize.kinds import never_changes
from dcesh_ray.serialize.pointers import Proxy, Sturdy, is_made_in_python, own_attributes


class Way(enum.Enum):
    #: Nothing in it can change for the caller: it is a value, or it crosses by name.
    LEAF = enum.auto()
    #: It leads to code or data that some node keeps.
    POINTER = enum.auto()
    MODULE = enum.auto()
    #: Its position cannot be written back, so it is lent as a ref.
    REF = enum.auto()


#: Lists the parts of an object that cannot change, and so needs no identity.
Through = Callable[[Any], Iterable[Any]]
Treatment = Form | Way | Through

_SEQUENCES: list[Any] = [
    [],
    (),
    "",
    "é",
    b"",
    bytearray(),
    range(0),
    range(2**64),
    collections.deque(),
]
_TABLE = {0: 0}
_REVERSIBLE: list[Any] = [[], (), _TABLE, _TABLE.values(), _TABLE.items()]
_ITERATORS = [
    *map(iter, [*_SEQUENCES, set(), _TABLE, _TABLE.values(), _TABLE.items()]),
    *map(reversed, _REVERSIBLE),
]
_VIEWS = (MappingProxyType, *map(type, (_TABLE.keys(), _TABLE.values(), _TABLE.items())))


def _held_by_partial(wrapper: Any) -> Iterable[Any]:
    return wrapper.func, *wrapper.args, *wrapper.keywords.values(), *vars(wrapper).values()


def _bound_to(method: Any) -> Iterable[Any]:
    owner = method.__self__
    if type(owner) is ModuleType or identities.name_of_method(method):
        return ()
    return owner, getattr(method, "__func__", None)


def _items_and_class(items: Any) -> Iterable[Any]:
    base = tuple if isinstance(items, tuple) else frozenset
    return *base.__iter__(items), *own_attributes(items).values(), type(items)


def _inside_view(view: Any) -> Iterable[Any]:
    return [part for table in gc.get_referents(view) for part in gc.get_referents(table)]


_BY_TYPE: dict[type, Treatment] = {
    dict: forms.DICT,
    list: forms.LIST,
    set: forms.SET,
    tuple: iter,
    frozenset: iter,
    collections.deque: standard.DEQUE,
    bytearray: standard.BUFFER,
    array.array: standard.BUFFER,
    CellType: standard.CELL,
    SimpleNamespace: standard.Instance(SimpleNamespace),
    FunctionType: functions.FUNCTION,
    LruCacheWrapper: functions.CACHED,
    variables.Variable: variables.VARIABLE,
    variables.Names: variables.NAMES,
    functools.partial: _held_by_partial,
    Live: lambda live: vars(live).values(),
    Joined: iter,
    enumerate: Way.REF,
    **dict.fromkeys((MethodType, BuiltinFunctionType, MethodWrapperType), _bound_to),
    **dict.fromkeys(
        (property, staticmethod, classmethod, functools.cached_property), variables.functions_of
    ),
    **dict.fromkeys(_VIEWS, _inside_view),
    **dict.fromkeys(map(type, _ITERATORS), standard.ADVANCING),
}
_STANDARD_MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict, collections.Counter)
_HOOKS = ("__reduce_ex__", "__reduce__", "__getstate__", "__setstate__")
_OWN_ARGUMENTS = ("__getnewargs__", "__getnewargs_ex__")

_treatments: weakref.WeakKeyDictionary[type, Treatment] = weakref.WeakKeyDictionary()


def treatment_of(kind: type) -> Any:
    found = _BY_TYPE.get(kind) or _treatments.get(kind)
    if found is None:
        found = _treatments[kind] = _choose(kind, loaded_integrations())
        if not is_made_in_python(kind):  # Such a type is never freed.
            _BY_TYPE[kind] = found
    return found


def form_of(obj: Any) -> Form:
    """Return the form of an object that has a look."""
    return form_of_type(type(obj))


def form_of_type(kind: type) -> Form:
    form = treatment_of(kind)
    return form if isinstance(form, Form) else forms.CONSTANT


def _choose(kind: type, libraries: LoadedIntegrations) -> Treatment:
    if issubclass(kind, type):
        return functions.CLASS
    if issubclass(kind, ModuleType):
        return Way.MODULE
    if hasattr(kind, "__dcesh_look__"):
        return functions.MARKED
    if issubclass(kind, Proxy | Sturdy | RemoteCallable):
        return Way.POINTER
    if issubclass(kind, ByValue):
        return operator.attrgetter("kept")
    if issubclass(kind, enum.Enum):
        return lambda member: (type(member),)
    if issubclass(kind, BaseException):
        return lambda error: (*error.args, *vars(error).values(), type(error))
    names = {f"{base.__module__}.{base.__name__}" for base in kind.__mro__}
    if str(kind.__module__).startswith("dcesh_ray") or names & libraries.constant_types:
        return Way.LEAF
    if (special := _of_a_library(kind, libraries)) is not None:
        return special
    is_a_file = issubclass(kind, io.TextIOWrapper)
    is_copied = kind.__name__ == "count" and "__reduce__" in vars(kind)  # Python 3.14 has none.
    if is_a_file or (kind.__module__ == "itertools" and not is_copied):
        return Way.REF
    if has_own_way(kind) or identities.singletons_of(kind):
        return Way.LEAF
    if issubclass(kind, tuple | frozenset):
        return _items_and_class
    if never_changes(kind) or issubclass(kind, libraries.immutable_types):
        return lambda value: (type(value),)
    if (reduce := copyreg.dispatch_table.get(kind)) is None and (plain := _plain(kind)) is not None:
        return plain
    scratch = [each for name in names for each in libraries.scratch.get(name, ())]
    return Reduced(reduce, next(filter(None, map(libraries.settled.get, names)), None), scratch)


def _of_a_library(kind: type, libraries: LoadedIntegrations) -> Form | None:
    for base in kind.__mro__:
        if base in libraries.wholes:
            return AsAWhole(libraries.wholes[base])
        if base in libraries.elements:
            return Array(libraries.elements[base])
    return None


def _plain(kind: type) -> Form | None:
    """Return the form of a class that says nothing of how it is pickled, or else None."""
    compiled = next(base for base in kind.__mro__ if not is_made_in_python(base))
    usual = next((base for base in kind.__mro__ if base in _STANDARD_MAPPINGS), compiled)
    has_hooks = any(getattr(kind, hook, None) is not getattr(usual, hook, None) for hook in _HOOKS)
    if has_hooks or any(hasattr(kind, name) for name in _OWN_ARGUMENTS):
        return None
    if usual in _STANDARD_MAPPINGS:
        return None if getattr(kind, "__slots__", ()) else standard.Mapping(kind)
    # A compiled class can be made at run time too, and has more in it than its attributes.
    is_python = all(_is_written_in_python(base) for base in kind.__mro__[:-1])
    return standard.Instance(kind) if compiled is object and is_python else None


def _is_written_in_python(cls: type) -> bool:
    if type(vars(cls).get("__new__")) is BuiltinFunctionType:
        return False
    return "__slots__" in vars(cls) or bool(cls.__dictoffset__)
