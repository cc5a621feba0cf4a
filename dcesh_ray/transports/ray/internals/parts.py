"""Reaching a private part of Ray, which any release may move, change or drop."""

from __future__ import annotations

import functools
import importlib
import importlib.metadata
import inspect
import re
from collections.abc import Callable
from typing import Any


def find(*places: str) -> Any:
    """The first of these that this Ray has, or None. A place is `module` or `module:a.b`."""
    for place in places:
        module, _, path = place.partition(":")
        try:
            return functools.reduce(
                getattr, filter(None, path.split(".")), importlib.import_module(module)
            )
        except Exception:
            continue
    return None


def ask(place: str, *args: Any, otherwise: Any = None) -> Any:
    """What the function there gives, or `otherwise` if it is missing or fails."""
    try:
        return find(place)(*args)
    except Exception:
        return otherwise


def accepted(function: Callable[..., Any], **options: Any) -> dict[str, Any]:
    """Those of `options` that this release's `function` takes."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in names}


@functools.cache
def release() -> tuple[int, ...]:
    """Known without importing Ray."""
    try:
        version = importlib.metadata.version("ray")
    except importlib.metadata.PackageNotFoundError:
        version = importlib.import_module("ray").__version__
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
