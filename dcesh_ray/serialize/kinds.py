"""Sorts values into kinds: plain, immutable, data, function and container."""

from __future__ import annotations

import dataclasses
import functools
import gc
import operator
import sys
from array import array
from collections import deque
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

from dcesh_ray._cpython import LruCacheWrapper
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.walk import LEAF, REFERENTS, SCALARS, SKIP, Way, walk

ATOMS = frozenset({int, float, bool, type(None)})
_TEXTS = frozenset({str, bytes})
_SEQUENCES = frozenset({tuple, list, set, frozenset})
FUNCTIONS = (
    FunctionType,
    MethodType,
    BuiltinFunctionType,
    MethodWrapperType,
    functools.partial,
    LruCacheWrapper,
)


_IMMUTABLE = (int, float, complex, str, bytes, range, type(None), type(...), type(NotImplemented))
# These classes are listed by name, so that their modules need not be imported.
_IMMUTABLE_NAMES = frozenset(
    {
        *("date", "time", "timedelta", "tzinfo", "Decimal", "Fraction", "Enum", "UUID"),
        *("PurePath", "Pattern", "_IPAddressBase"),
    }
)


class Container:
    """Marks a class whose instances are like tuples: a function inside one crosses as a pointer."""

    __slots__ = ()


def is_plain(value: Any) -> bool:
    """Tell whether `value` is small and immutable, so that a message may hold it unpacked."""
    kind = type(value)
    return kind in ATOMS or (kind in _TEXTS and len(value) < 4096)


def is_immutable(value: Any) -> bool:
    """Tell whether nothing inside `value` can change, so that a copy is as good as the original."""
    if type(value) in SCALARS:
        return True
    way = _way_into_immutable(type(value))
    if not callable(way):
        return way is SKIP
    kinds = set(map(type, walk([value], _way_into_immutable).values()))
    return LEAF not in map(_way_into_immutable, kinds)


def _way_into_immutable(kind: type) -> Way:
    """Enter what cannot change but holds other values. Only what can change is a leaf."""
    if issubclass(kind, tuple | frozenset):
        return iter
    if kind is slice:
        return operator.attrgetter("start", "stop", "step")
    if getattr(getattr(kind, "__dataclass_params__", None), "frozen", False):
        return _fields_of
    is_fixed = issubclass(kind, loaded_integrations().immutable_types) or never_changes(kind)
    return SKIP if is_fixed else LEAF


def _fields_of(instance: Any) -> list[Any]:
    return [getattr(instance, field.name, None) for field in dataclasses.fields(instance)]


def is_same(old: Any, new: Any) -> bool:
    """Tell whether `new` can stand for `old`: the same object, or an equal one that cannot change.

    The types must match too, so 1.0 cannot stand for 1.
    """
    if old is new:
        return True
    try:
        return type(old) is type(new) and is_immutable(old) and bool(old == new)
    except Exception:
        return False


def never_changes(kind: type) -> bool:
    return issubclass(kind, _IMMUTABLE) or any(
        base.__name__ in _IMMUTABLE_NAMES and _is_of_the_standard_library(base)
        for base in kind.__mro__
    )


def _is_of_the_standard_library(kind: type) -> bool:
    return str(kind.__module__).partition(".")[0] in sys.stdlib_module_names


def is_data(value: Any) -> bool:
    """Tell whether `value` is copied even by a `live` call, which passes objects by reference."""
    kind = type(value)
    if issubclass(kind, (tuple, bytearray, array, ModuleType, *loaded_integrations().data_types)):
        return True
    if issubclass(kind, dict | list | set | frozenset | deque):
        return _is_of_the_standard_library(kind)
    return is_immutable(value)


def travels(function: FunctionType) -> bool:
    """Tell whether a function crosses by its own `__dcesh_reduce__`, and not as a pointer.

    A `__dcesh_reduce__` that `functools.wraps` has copied from another function does not count.
    """
    return hasattr(function, "__dcesh_reduce__") and not hasattr(function, "__wrapped__")


def inside(root: Any) -> dict[int, Any]:
    """Return all that `root` holds through containers and dataclasses, by id."""
    return walk([root], way_into_container)


def way_into_container(kind: type) -> Way:
    """Enter containers and dataclasses, and no other object. This is the rule of `inside`."""
    if kind in _SEQUENCES or kind in (dict, CellType) or issubclass(kind, Container):
        return REFERENTS
    if issubclass(kind, dict):
        return lambda table: [*dict.keys(table), *dict.values(table)]
    if issubclass(kind, tuple | list | set | frozenset | deque):
        return iter
    if kind is FunctionType:
        return _captured_by_traveller
    return _fields_of if hasattr(kind, "__dataclass_fields__") else LEAF


def _captured_by_traveller(function: FunctionType) -> list[Any]:
    """List what a function captures if it travels, as it is then data around its cells."""
    return gc.get_referents(*function.__closure__ or ()) if travels(function) else []
