"""`super(Model, self)` in a pinned class: `Model` is the mark, and `super` takes only a type."""

from __future__ import annotations

import dis
from collections.abc import Callable
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from dcesh_ray.shipping.patching import parts_of

_OUR_SUPER = "__dcesh_super__"


def mend_supers(cls: type, space: dict[str, Any], our_super: Callable[..., Any]) -> None:
    """Have those of its methods that were written in `space`, and name it so, call `our_super`."""
    waiting = [] if "super" in space else list(vars(cls).values())
    for member in waiting:
        waiting += [part for part in parts_of(member).values() if part is not None]
        is_own = type(member) is FunctionType and member.__globals__ is space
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
