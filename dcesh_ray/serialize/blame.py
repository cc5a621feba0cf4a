"""Saying why a value could not cross. None of this runs until one has failed."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.serialize.endpoint import StashLost, locus_in
from dcesh_ray.serialize.kinds import is_plain

_DEEPEST = 30
_KEEP = "Keep it where it is with dc.ref(...)"

#: A name for the user, the same as an expression, and the value.
Part = tuple[str, str, Any]


def cannot_pack(
    parts: Iterable[Part], pack: Callable[[Any], object], error: Exception
) -> Exception:
    """The error for whichever of `parts` makes `pack` fail."""
    if isinstance(error, DceshError):
        return error
    for what, path, value in parts:
        if not _fails(pack, value):
            continue
        if isinstance(error.__cause__, RecursionError):
            return TransferError(f"{what} cannot cross: it is nested too deeply to copy. {_KEEP}")
        seen = {id(value)}
        for _ in range(_DEEPEST):
            steps = (s for s in _steps(value) if id(s[1]) not in seen and _fails(pack, s[1]))
            step = next(steps, None)
            if step is None:
                break
            path, value = path + step[0], step[1]
            seen.add(id(value))
        return TransferError(
            f"{what} cannot cross: `{path}` is a {type(value).__qualname__}, which cannot be "
            f"copied ({error}). {_KEEP}, or make it on the locus that uses it"
        )
    return TransferError(f"a value cannot cross ({error}). {_KEEP}")


def cannot_fetch(value: object, locus: str, error: Exception) -> Exception:
    return TransferError(
        f"the {type(value).__qualname__} on `{locus}` cannot be fetched, as it cannot be copied "
        f"({error}). Use it through its ref, or fetch the attributes that you need"
    )


def _fails(pack: Callable[[Any], object], value: Any) -> bool:
    try:
        if not is_plain(value):
            pack(value)
    except Exception:
        return True
    return False


def _steps(value: Any) -> Iterable[tuple[str, Any]]:
    if type(value).__module__.partition(".")[0] == "dcesh_ray":
        return ()
    if isinstance(value, Mapping):
        return ((f"[{key!r}]", item) for key, item in value.items())
    if isinstance(value, list | tuple | deque | set | frozenset):
        return ((f"[{index}]", item) for index, item in enumerate(value))
    if dataclasses.is_dataclass(type(value)):
        names = [field.name for field in dataclasses.fields(value)]
        return ((f".{name}", getattr(value, name, None)) for name in names)
    return ((f".{name}", item) for name, item in getattr(value, "__dict__", {}).items())


def cannot_load(what: str, sender: str, locus: str, error: Exception) -> Exception:
    if isinstance(error, DceshError):
        return error
    if isinstance(error, StashLost):
        return NodeLostError(locus_in(sender), "a large value went with it")
    fix = f". {_KEEP}" if what.startswith(("the arguments", "the result")) else ""
    if isinstance(error, ModuleNotFoundError):
        fix = f". Install `{error.name}` there, or list it under runtime_env in the topology{fix}"
    failed = TransferError(
        f"{what} could not be loaded on locus `{locus}`: {type(error).__name__}: {error}{fix}"
    )
    failed.__cause__ = error
    return failed
