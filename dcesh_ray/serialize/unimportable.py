"""Copying what pickle would only name, where that name means nothing on another node."""

from __future__ import annotations

import functools
import sys
import typing
from typing import Any

NAMED_TYPES = tuple(
    getattr(typing, name)
    for name in ("NewType", "ParamSpec", "TypeVarTuple", "TypeAliasType")
    if hasattr(typing, name)
)


def is_importable(item: Any) -> bool:
    name = getattr(item, "__module__", None)
    found: Any = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
    for part in getattr(item, "__qualname__", getattr(item, "__name__", "")).split("."):
        found = getattr(found, part, None)
    return found is item


def reduce_cached(function: Any) -> tuple[Any, ...]:
    """Pickle would only name a function under `functools.cache`. Its copy starts empty."""
    return cached, (function.__wrapped__, function.cache_parameters())


def cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def reduce_named_type(named: Any) -> Any:
    """Pickle would only name a `NewType`, a `ParamSpec`, or what a `type` statement makes."""
    if is_importable(named):
        return NotImplemented
    if type(named) is typing.NewType:
        return new_type, (named.__name__, named.__supertype__, named.__module__)
    kind: Any = type(named)
    if kind in (typing.ParamSpec, typing.TypeVarTuple):
        return kind, (named.__name__,)
    alias = functools.partial(kind, type_params=named.__type_params__)
    return alias, (named.__name__, named.__value__)


def new_type(name: str, supertype: Any, module: str) -> Any:
    made = typing.cast(Any, typing.NewType)(name, supertype)
    made.__module__ = module
    return made
