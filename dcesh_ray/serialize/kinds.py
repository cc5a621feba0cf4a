"""Which values are plain, which are functions, and what a container holds."""

from __future__ import annotations

import dataclasses
import functools
import gc
import sys
from array import array
from collections import deque
from types import BuiltinFunctionType, FunctionType, MethodType, MethodWrapperType, ModuleType
from typing import Any

from dcesh_ray.integrations import loaded_integrations

_ATOMS = frozenset({int, float, bool, type(None)})
_TEXTS = frozenset({str, bytes})
_LEAVES = _ATOMS | _TEXTS
_SEQUENCES = frozenset({tuple, list, set, frozenset})
FUNCTIONS = (
    FunctionType,
    MethodType,
    BuiltinFunctionType,
    MethodWrapperType,
    functools.partial,
    functools._lru_cache_wrapper,
)


_IMMUTABLE = (int, float, complex, str, bytes, range, type(None), type(...), type(NotImplemented))
# By name, so that none of these modules need be imported.
_IMMUTABLE_NAMES = frozenset(
    {
        *("date", "time", "timedelta", "tzinfo", "Decimal", "Fraction", "Enum", "UUID"),
        *("PurePath", "Pattern", "_IPAddressBase"),
    }
)


class Container:
    """Functions inside instances of subclasses cross as pointers, as those inside tuples do."""

    __slots__ = ()


def is_plain(value: Any) -> bool:
    """Whether `value` is small and immutable, so that a message may hold it as it is."""
    kind = type(value)
    return kind in _ATOMS or (kind in _TEXTS and len(value) < 4096)


def is_immutable(value: Any) -> bool:
    """Whether nothing inside it can change, so that a copy is as good as the thing itself."""
    waiting = [value]
    while waiting:
        item = waiting.pop()
        kind = type(item)
        if kind in _LEAVES:
            continue
        if issubclass(kind, tuple | frozenset):
            waiting += item
        elif kind is slice:
            waiting += (item.start, item.stop, item.step)
        elif getattr(getattr(kind, "__dataclass_params__", None), "frozen", False):
            waiting += [getattr(item, field.name, None) for field in dataclasses.fields(item)]
        elif not (issubclass(kind, loaded_integrations().immutable_types) or _never_changes(kind)):
            return False
    return True


def is_same(old: Any, new: Any) -> bool:
    """Whether one is as good as the other. 1.0 is not as good as 1."""
    if old is new:
        return True
    try:
        return type(old) is type(new) and is_immutable(old) and bool(old == new)
    except Exception:
        return False


def _never_changes(kind: type) -> bool:
    return issubclass(kind, _IMMUTABLE) or any(
        base.__name__ in _IMMUTABLE_NAMES and _is_of_the_standard_library(base)
        for base in kind.__mro__
    )


def _is_of_the_standard_library(kind: type) -> bool:
    return str(kind.__module__).partition(".")[0] in sys.stdlib_module_names


def is_data(value: Any) -> bool:
    """Whether even a `live` call copies it."""
    kind = type(value)
    if issubclass(kind, (tuple, bytearray, array, ModuleType, *loaded_integrations().data_types)):
        return True
    if issubclass(kind, dict | list | set | frozenset | deque):
        return _is_of_the_standard_library(kind)
    return is_immutable(value)


def travels(function: FunctionType) -> bool:
    """Whether it crosses by its own `__dcesh_reduce__`, not one that `functools.wraps` copied."""
    return hasattr(function, "__dcesh_reduce__") and not hasattr(function, "__wrapped__")


def inside(root: Any) -> dict[int, Any]:
    """All that `root` holds through containers and dataclasses, by id, but for numbers and text."""
    found: dict[int, Any] = {}
    level = [root]
    while level:
        plain, below = [], []
        for item in [item for item in level if type(item) not in _LEAVES]:
            if id(item) in found:
                continue
            found[id(item)] = item
            kind = type(item)
            if kind in _SEQUENCES or kind is dict or issubclass(kind, Container):
                plain.append(item)
            elif issubclass(kind, dict):
                below += [*dict.keys(item), *dict.values(item)]
            elif issubclass(kind, tuple | list | set | frozenset | deque):
                below += item
            elif kind is FunctionType and travels(item):
                plain += item.__closure__ or ()  # a function that travels is data around its cells
            elif hasattr(kind, "__dataclass_fields__"):
                below += [getattr(item, field.name, None) for field in dataclasses.fields(item)]
        level = gc.get_referents(*plain) + below
    return found
