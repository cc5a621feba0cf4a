"""Which values are plain, which are functions, and what a container holds."""

from __future__ import annotations

import dataclasses
import functools
import gc
from collections import deque
from types import BuiltinFunctionType, FunctionType, MethodType, MethodWrapperType
from typing import Any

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


class Container:
    """Functions inside instances of subclasses cross as pointers, as those inside tuples do."""

    __slots__ = ()


def is_plain(value: Any) -> bool:
    """Whether `value` is small and immutable, so that a message may hold it as it is."""
    kind = type(value)
    return kind in _ATOMS or (kind in _TEXTS and len(value) < 4096)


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
