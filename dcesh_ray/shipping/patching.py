"""Giving old functions and classes the code of new ones, as `%autoreload` does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

from dcesh_ray.serialize.pointers import StandIn

_FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__", "__doc__", "__annotations__")


def parts_of(thing: Any) -> dict[str, Any]:
    """What it wraps, by a name that an edited one shares."""
    kind = type(thing)
    if issubclass(kind, property):
        return {"get": thing.fget, "set": thing.fset, "delete": thing.fdel}
    if issubclass(kind, staticmethod | classmethod):
        return {"function": thing.__func__}
    if kind is FunctionType or issubclass(kind, StandIn) or kind.__module__ == "functools":
        own = getattr(thing, "__dict__", {})
        return {"inner": own.get("__wrapped__") or own.get("func")}
    return {}


def codes_in(space: dict[str, Any]) -> list[CodeType]:
    """Of the functions and classes that were defined in that module."""

    def walk(thing: Any, is_top: bool) -> Iterator[CodeType]:
        if type(thing) is FunctionType and thing.__globals__ is space:
            yield thing.__code__
        if is_top and issubclass(type(thing), type) and thing.__module__ == space.get("__name__"):
            for member in list(vars(thing).values()):
                yield from walk(member, False)
        for part in filter(None, parts_of(thing).values()):
            yield from walk(part, is_top)

    return [code for thing in list(space.values()) for code in walk(thing, True)]


def patch(old: Any, new: Any) -> bool:
    """False if `old` cannot take the place of `new`."""
    if issubclass(type(new), StandIn) and not issubclass(type(old), StandIn):
        new = parts_of(new)["inner"]  # an instance's class is the one under the mark
    if old is new:
        return True
    if issubclass(type(old), type) and issubclass(type(new), type):
        _patch_class(old, new)
        return True
    if type(old) is not type(new) or not (old_parts := parts_of(old)):
        return False
    if type(old) is FunctionType:
        if old.__code__.co_freevars != new.__code__.co_freevars:
            return False
        for name in _FUNCTION_PARTS:
            setattr(old, name, getattr(new, name))
    if hasattr(type(old), "cache_clear"):
        old.cache_clear()
    return all(map(patch, old_parts.values(), parts_of(new).values()))


def _patch_class(old: type, new: type) -> None:
    """Its other attributes may hold what this process has built up."""
    for name, member in list(vars(new).items()):
        if name in vars(old) and (patch(vars(old)[name], member) or not parts_of(member)):
            continue
        for function in (member, *parts_of(member).values()):
            if type(function) is FunctionType and "__class__" in function.__code__.co_freevars:
                cell = function.__code__.co_freevars.index("__class__")
                function.__closure__[cell].cell_contents = old  # type: ignore[index]
        with suppress(AttributeError, TypeError):
            setattr(old, name, member)
