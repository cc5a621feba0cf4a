"""Taking an exception apart and making it again, without calling its own constructor."""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError
from dcesh_ray.serialize import tracebacks


class Failure(NamedTuple):
    """What is known of an exception even if it cannot be rebuilt."""

    name: str
    text: str
    frames: list[tracebacks.Frame]


def summarise(error: BaseException, locus: str) -> Failure:
    try:
        text = str(error)
    except Exception:
        text = "(its __str__ failed)"
    return Failure(type(error).__name__, text, tracebacks.flatten(error.__traceback__, locus))


def stand_in(failure: Failure, why: object) -> BaseException:
    error: DceshError = type(failure.name, (DceshError,), {"__module__": "builtins"})(failure.text)
    error.add_note(f"This stands in for a {failure.name} that could not be rebuilt here: {why}")
    return error


class Thrown:
    """An exception on its way to an `__exit__` or into a generator, which it must always reach."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def revive(load: Callable[[bytes], Any], pickled: bytes | None, failure: Failure) -> BaseException:
    try:
        error = stand_in(failure, "it cannot be copied") if pickled is None else load(pickled)
    except Exception as why:
        error = stand_in(failure, f"{type(why).__name__}: {why}")
    if not isinstance(error, BaseException):
        error = stand_in(failure, "its __reduce__ gave no exception")
    return BaseException.with_traceback(error, tracebacks.rebuild(failure.frames))


def reduce_exception(
    error: BaseException, history: tuple[Any, ...], keep: Callable[[Any], Any] | None
) -> tuple[Any, ...]:
    """`history` is (frames, cause, context). `keep` stands in for parts that cannot cross."""
    cls = type(error)
    builtin: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    history = (*history, error.__suppress_context__, getattr(error, "__notes__", None))
    if keep is None and cls.__reduce__ is not builtin.__reduce__:
        make, args, state = _parts(error.__reduce__())
        return make, args, (state, {}, history), None, None, _fill
    _, args, state = _parts(builtin.__reduce__(error))
    if isinstance(error, BaseExceptionGroup):
        args = (error.message, list(error.exceptions))
    slots = copyreg._slotnames(cls)  # type: ignore[attr-defined]
    attributes = {name: getattr(error, name) for name in slots if hasattr(error, name)}
    attributes.update(state or {}, args=error.args)
    if keep is not None:
        args = tuple(map(keep, args))
        attributes = {name: keep(value) for name, value in attributes.items()}
        attributes["args"] = tuple(map(keep, error.args))
    return _make, (cls, builtin, args), (None, attributes, history), None, None, _fill


def _parts(reduced: Any) -> tuple[Any, Any, Any]:
    return reduced[0], reduced[1], reduced[2] if len(reduced) > 2 else None


def _make(cls: type, builtin: Any, args: tuple[Any, ...]) -> Any:
    try:
        error = builtin.__new__(cls, *args)
    except TypeError:  # a class written in C insists on its own __new__
        return cls(*args)
    with suppress(TypeError):
        builtin.__init__(error, *args)
    return error


def _fill(error: BaseException, parts: tuple[Any, ...]) -> None:
    state, attributes, (frames, cause, context, suppressed, notes) = parts
    if state is not None:
        error.__setstate__(state)
    history = {
        "__traceback__": tracebacks.rebuild(frames),
        "__cause__": cause,
        "__context__": context,
        "__suppress_context__": suppressed,
        **({"__notes__": notes} if notes else {}),
    }
    for name, value in {**attributes, **history}.items():
        # Frozen dataclasses refuse `setattr`, and some attributes are read-only.
        with suppress(AttributeError):
            BaseException.__setattr__(error, name, value)
