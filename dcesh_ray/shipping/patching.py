"""Changing the code of functions in place: for `%autoreload`, and for `super(Model, self)`."""

from __future__ import annotations

import dis
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from dcesh_ray.serialize.pointers import StandIn
from dcesh_ray.shipping.code_walk import functions_in, parts_of

_OUR_SUPER = "__dcesh_super__"
_FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__", "__doc__", "__annotations__")


def patch(old: Any, new: Any) -> bool:
    """Give `old` the code of `new`. Return False if `old` cannot take its place."""
    if issubclass(type(new), StandIn) and not issubclass(type(old), StandIn):
        new = parts_of(new)["inner"]  # An instance's class is the one under the mark.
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
    """Patch the methods and add new members. Other attributes may hold this process's state."""
    for name, member in list(vars(new).items()):
        if name in vars(old) and (patch(vars(old)[name], member) or not parts_of(member)):
            continue
        for function in (member, *parts_of(member).values()):
            if type(function) is FunctionType and "__class__" in function.__code__.co_freevars:
                cell = function.__code__.co_freevars.index("__class__")
                function.__closure__[cell].cell_contents = old  # type: ignore[index]
        with suppress(AttributeError, TypeError):
            setattr(old, name, member)


def mend_supers(cls: type, space: dict[str, Any], our_super: Callable[..., Any]) -> None:
    """Have the methods that write `super(Model, self)` call `our_super` instead.

    In a pinned class the name `Model` is the mark, and Python's `super` takes only a type.
    """
    for member in [] if "super" in space else functions_in(list(vars(cls).values())):
        is_own = member.__globals__ is space
        if is_own and (code := _mended(member.__code__, cls.__name__)) is not member.__code__:
            member.__code__, space[_OUR_SUPER] = code, our_super


def _mended(code: CodeType, class_name: str) -> CodeType:
    inner = tuple(_mended(c, class_name) if type(c) is CodeType else c for c in code.co_consts)
    if any(new is not old for new, old in zip(inner, code.co_consts, strict=True)):
        code = code.replace(co_consts=inner)
    if "super" not in code.co_names:
        return code
    loads = [step for step in dis.get_instructions(code) if step.opname.startswith("LOAD_")]
    # A bare `super()` reads its caller's frame, so it must stay Python's own.
    followers = [after.argval for load, after in pairwise(loads) if load.argval == "super"]
    if any(name != class_name for name in followers):
        return code
    return code.replace(co_names=tuple(_OUR_SUPER if n == "super" else n for n in code.co_names))
