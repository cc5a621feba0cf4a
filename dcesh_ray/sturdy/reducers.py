"""Saves in another way, or refuses, the instances whose usual pickle would not load as it was.

A state is never loaded on trial, as that would run its `__setstate__` and `__del__` methods.
"""

from __future__ import annotations

import copyreg
import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from dcesh_ray._cpython import IMMUTABLE_FLAG
from dcesh_ray.sturdy import loading

_PROTOCOL = 5


def reducer_for(cls: Any) -> Callable[[Any], Any] | None:
    """Return what reduces the instances of a class, or None to leave them to pickle."""
    if cls.__flags__ & IMMUTABLE_FLAG or cls in copyreg.dispatch_table:
        return None
    if cls.__reduce__ is object.__reduce__ and cls.__reduce_ex__ is object.__reduce_ex__:
        return _with_field_names if loading.is_positional(cls) else None
    if loading.called_base(cls) is None:
        return None if issubclass(cls, enum.Enum) else _checked
    is_lossy = loading.pickle_omits_state(cls) and not loading.has_state_hooks(cls)
    return _with_all_attributes if is_lossy else None


def _with_field_names(obj: Any) -> Any:
    """Name the values, so that they find their fields after one has been added between them."""
    make, args, values, *rest = obj.__reduce_ex__(_PROTOCOL)
    names = (field.name for field in dataclasses.fields(obj))
    return make, args, dict(zip(names, values, strict=True)), *rest


def _with_all_attributes(obj: Any) -> Any:
    _, args, *more = obj.__reduce_ex__(_PROTOCOL)
    state = obj.__getstate__()
    if isinstance(obj, BaseException):  # Its own state may have more, such as a module's name.
        state = (more[0] if more else None), (state[1] if type(state) is tuple else None)
    return loading.bare, (type(obj), args), state, *more[1:]


def _checked(obj: Any) -> Any:
    """Reduce as pickle does, but refuse a call whose arguments do not fit."""
    reduced = obj.__reduce_ex__(_PROTOCOL)
    if type(reduced) is tuple and len(reduced) > 1 and type(reduced[1]) is tuple:
        make, count = reduced[0], len(reduced[1])
        if isinstance(make, type) and type(make).__call__ is type.__call__:
            called, count = [make.__new__, make.__init__], count + 1  # type: ignore[misc]
        else:
            called = [make]
        for function in called:
            if type(function) is FunctionType:
                _check_call(function, count)
    return reduced


@functools.lru_cache(maxsize=256)
def _check_call(function: FunctionType, count: int) -> None:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError as error:
        raise TypeError(
            f"it could not be loaded, as its `__reduce__` gives arguments that do not fit "
            f"`{function.__qualname__}`: {error}"
        ) from None
