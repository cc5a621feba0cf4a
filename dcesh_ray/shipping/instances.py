"""Which instances of a pinned class stay at home, and which refs count as its instances.

A class that is pinned by a decorator belongs to its locus, with all its instances. Any other class
existed before it was pinned, and has other users, so only what is made through the mark stays home.
"""

from __future__ import annotations

import dis
import functools
from collections.abc import Callable
from types import CodeType, CoroutineType, FrameType
from typing import Any

from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import ref
from dcesh_ray.serialize.classes import copied_classes
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.pointers import ClassName, bind_to_home, homebound_classes, known_class

#: These are called to convert a value, and a copy of the result is as good as a ref.
_CONVERTERS = (bool, int, float, str, bytes, tuple, frozenset)


def is_being_decorated(cls: type, frame: FrameType | None) -> bool:
    """Tell whether `frame`, or a caller of it, is applying a decorator to the class's statement."""
    # A decorator below ours may have put a subclass in the place of the class.
    names = {base.__name__ for base in cls.__mro__}
    while frame is not None:
        bodies = (code for code in frame.f_code.co_consts if type(code) is CodeType)
        written = {
            body.co_name.removeprefix("<generic parameters of ").strip(">") for body in bodies
        }
        if (candidates := tuple(names & written)) and _decorated_name(frame).endswith(candidates):
            return True
        frame = frame.f_back
    return False


def _decorated_name(frame: FrameType) -> str:
    """Find the name of the statement whose decorator `frame` is calling, or else give ""."""
    later = (step for step in dis.get_instructions(frame.f_code) if step.offset > frame.f_lasti)
    step = next((s for s in later if s.opname not in ("PRECALL", "CALL", "EXTENDED_ARG")), None)
    if step is None or step.positions is None or not step.opname.startswith("STORE_"):
        return ""
    # A decorator stands above the name that gets its result. In an assignment the name is first.
    if (step.positions.lineno or 0) <= frame.f_lineno:
        return ""
    return str(step.argval[0] if type(step.argval) is tuple else step.argval)


def constructor_of(cls: type) -> Callable[..., Any]:
    """Give what a call of the pinned class runs on its locus."""
    if cls in homebound_classes or cls in _CONVERTERS:
        return cls

    @calls_user_code
    def construct(*args: Any, **kwargs: Any) -> Any:
        if type(cls).__call__ is not type.__call__:
            return _kept_home(cls, cls(*args, **kwargs))
        # These are Python's own two steps, taken apart because `__init__` may hand out `self`.
        made: Any = cls.__new__(cls, *args, **kwargs)
        result = _kept_home(cls, made)
        if cls in type(made).__mro__:
            type(made).__init__(made, *args, **kwargs)
        return result

    construct.__name__ = cls.__name__
    return construct


def factory_of(cls: type, method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a class or static method, so that the instances that it returns stay home."""
    if cls in homebound_classes or cls in _CONVERTERS:
        return method

    @calls_user_code
    async def finish(coroutine: Any) -> Any:
        return _result_kept_home(cls, await coroutine)

    @functools.wraps(method)
    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        return finish(result) if type(result) is CoroutineType else _result_kept_home(cls, result)

    return call


def _result_kept_home(cls: type, result: Any) -> Any:
    if cls not in type(result).__mro__:
        for item in inside(result).values():
            if cls in type(item).__mro__:
                bind_to_home(item)
    return _kept_home(cls, result)


def _kept_home(cls: type, made: Any) -> Any:
    return made if cls not in type(made).__mro__ or bind_to_home(made) else ref(made)


def is_name_of(cls: type, name: ClassName) -> bool:
    """Tell whether `name`, from the lineage of a ref's object, stands for `cls`."""
    known = known_class(name)
    if known is cls:
        return True
    if (name.module, name.qualified_name) != (cls.__module__, cls.__qualname__):
        return False
    if known is None or name.tracking_id is None:
        return True
    # Two drivers that run one script each make the class, and one may get a copy of the other's.
    copies = copied_classes(name.module)
    return (known in copies) != (cls in copies)
