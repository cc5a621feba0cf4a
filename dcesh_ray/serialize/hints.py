"""Annotations as plain values, for a class or a function that is copied.

From Python 3.14 they are computed on demand, by code that holds its module's globals, and that
fails for a name which is imported only under `TYPE_CHECKING`. None of that code may cross.
"""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

_library: Any = importlib.import_module("annotationlib") if sys.version_info >= (3, 14) else None

#: A forward reference holds all the globals of its module, so only its text is copied.
REDUCERS: dict[type, Callable[[Any], Any]] = (
    {_library.ForwardRef: lambda own: (type(own), (own.__forward_arg__,))} if _library else {}
)


def annotations_of(item: Any) -> dict[str, Any]:
    """Return the annotations, with a forward reference for each name that is not bound."""
    if _library is None:
        return dict(item.__annotations__)
    return dict(_library.get_annotations(item, format=_library.Format.FORWARDREF))


def with_plain_annotations(cls: type, members: dict[str, Any]) -> dict[str, Any]:
    """Return the members that a copy of `cls` should have."""
    if _library is None or not (annotations := annotations_of(cls)):
        return members
    lazy = ("__annotate__", "__annotate_func__", "__annotations_cache__")
    return {n: m for n, m in members.items() if n not in lazy} | {"__annotations__": annotations}


def readable(function: Any) -> Any:
    """Return `function`, or if its annotations cannot be read, a twin whose annotations can."""
    if _library is None or type(function) is not FunctionType:
        return function
    try:
        function.__annotations__  # noqa: B018
    except Exception:
        parts = function.__globals__, None, function.__defaults__, function.__closure__
        twin = FunctionType(function.__code__, *parts)
        functools.update_wrapper(
            twin, function, ("__module__", "__name__", "__qualname__", "__doc__")
        )
        twin.__dict__, twin.__kwdefaults__ = function.__dict__, function.__kwdefaults__
        twin.__annotations__ = annotations_of(function)
        return twin
    return function
