"""A walk over code: through a function's cells and wrappers, and a class's members."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from types import CellType, FunctionType, MethodType
from typing import Any

from dcesh_ray.loans.forms import MISSING
from dcesh_ray.serialize.pointers import StandIn
from dcesh_ray.serialize.walk import Way, walk


def walk_code(
    roots: Iterable[Any],
    enter_function: Callable[[FunctionType], Iterable[Any]],
    enter_class: Callable[[type], Iterable[Any]],
    way_into_other: Callable[[type], Way] = lambda _: wrapped_by,
) -> dict[int, Any]:
    """Return `roots` and all that they lead to, by id and nearest first.

    The two `enter` functions list where a function or a class leads. `way_into_other` is the rule
    of `walk` for all other objects, and by default it goes only through wrappers.
    """

    def rule(kind: type) -> Way:
        if kind is FunctionType:
            return enter_function
        return enter_class if issubclass(kind, type) else way_into_other(kind)

    return walk(roots, rule)


def functions_in(roots: Iterable[Any], module: str | None = None) -> list[FunctionType]:
    """List the functions among `roots` and under their wrappers, and in the classes of `module`."""

    def members(cls: type) -> list[Any]:
        return list(vars(cls).values()) if module and cls.__module__ == module else []

    found = walk_code(roots, wrapped_by, members).values()
    return [item for item in found if type(item) is FunctionType]


def wrapped_by(thing: Any) -> list[Any]:
    """List what a method, a partial, a property or a decorator's result holds."""
    if type(thing) is MethodType:
        return [thing.__func__, thing.__self__]
    if issubclass(type(thing), functools.partial):
        return [thing.func, thing.args, thing.keywords]
    return list(parts_of(thing).values())


def parts_of(thing: Any) -> dict[str, Any]:
    """Return the functions that a wrapper holds, by names that last through an edit."""
    kind = type(thing)
    if issubclass(kind, property):
        return {"get": thing.fget, "set": thing.fset, "delete": thing.fdel}
    if issubclass(kind, staticmethod | classmethod):
        return {"function": thing.__func__}
    if kind is FunctionType or issubclass(kind, StandIn) or kind.__module__ == "functools":
        own = getattr(thing, "__dict__", {})
        return {"inner": own.get("__wrapped__") or own.get("func")}
    return {}


def content(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING
