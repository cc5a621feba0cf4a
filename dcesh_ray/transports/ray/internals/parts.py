"""Finding a private part of Ray, which any release may move, and replacing one for a while."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.metadata
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any


def find(*places: str) -> Any:
    """Return the first of these places that this Ray has, or None.

    A place is `module` or `module:a.b`.
    """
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
    """Call the function at that place. Return `otherwise` if it is missing or fails."""
    try:
        return find(place)(*args)
    except Exception:
        return otherwise


def accepted(function: Callable[..., Any], **options: Any) -> dict[str, Any]:
    """Return those of `options` that this release's `function` takes."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in names}


@functools.cache
def release() -> tuple[int, ...]:
    """Return Ray's major and minor version, if possible without importing it."""
    try:
        version = importlib.metadata.version("ray")
    except importlib.metadata.PackageNotFoundError:
        version = importlib.import_module("ray").__version__
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


@contextlib.contextmanager
def replaced(owner: object, **values: object) -> Iterator[None]:
    """Set attributes of Ray's for a while. One that another version lacks is left alone."""
    before = {name: getattr(owner, name) for name in values if hasattr(owner, name)}
    for name in before:
        setattr(owner, name, values[name])
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


@contextlib.contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set variables for Ray's processes to inherit; then undo that, and what Ray itself set."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in [name for name in os.environ if name.startswith(("RAY_", "PYTHON"))]:
            if name in before:
                os.environ[name] = before[name]
            else:
                del os.environ[name]


@contextlib.contextmanager
def stderr_muted() -> Iterator[None]:
    if sys.__stderr__ is None:
        yield
        return
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
