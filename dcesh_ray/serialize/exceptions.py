"""Takes an exception apart and makes it again, without calling its own constructor.

Its traceback crosses as data, and becomes a real traceback again, which any tool can print.
"""

from __future__ import annotations

import ast
import dis
import functools
import itertools
from collections.abc import Callable
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, TracebackType
from typing import Any, NamedTuple

from dcesh_ray._cpython import slot_names
from dcesh_ray._errors import DceshError
from dcesh_ray._frames import is_ours

#: A frame as data: its file, name, first line, last line, first column and last column.
Frame = tuple[str, str, int, int, int, int]

# Each node on the way sends the whole traceback on, so an uncut one would cost its depth squared.
_OUTERMOST, _INNERMOST = 20, 40
_GAP = "..."
_MARK = "__dcesh_frame__"


class Failure(NamedTuple):
    """Holds what is known of an exception even if it cannot be rebuilt."""

    name: str
    text: str
    frames: list[Frame]


def summarise(error: BaseException, locus: str) -> Failure:
    try:
        text = str(error)
    except Exception:
        text = "(its __str__ failed)"
    return Failure(type(error).__name__, text, flatten_traceback(error.__traceback__, locus))


def stand_in(failure: Failure, why: object) -> BaseException:
    """Make an exception with the name and text of one that could not be rebuilt here."""
    error: DceshError = type(failure.name, (DceshError,), {"__module__": "builtins"})(failure.text)
    error.add_note(f"This stands in for a {failure.name} that could not be rebuilt here: {why}")
    return error


class Thrown:
    """Wraps an exception on its way to an `__exit__` or into a generator, which it must reach."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def revive(load: Callable[[bytes], Any], pickled: bytes | None, failure: Failure) -> BaseException:
    """Load a pickled exception, or else make a stand-in, and give it the frames of `failure`."""
    try:
        error = stand_in(failure, "it cannot be copied") if pickled is None else load(pickled)
    except Exception as why:
        error = stand_in(failure, f"{type(why).__name__}: {why}")
    if not isinstance(error, BaseException):
        error = stand_in(failure, "its __reduce__ gave no exception")
    return BaseException.with_traceback(error, rebuild_traceback(failure.frames))


def reduce_exception(
    error: BaseException, history: tuple[Any, ...], keep: Callable[[Any], Any] | None
) -> tuple[Any, ...]:
    """Tell pickle how to copy `error`, whose `history` is (frames, cause, context).

    If `keep` is given, it is applied to each part, to replace those that cannot cross.
    """
    cls = type(error)
    builtin: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    history = (*history, error.__suppress_context__, getattr(error, "__notes__", None))
    if keep is None and cls.__reduce__ is not builtin.__reduce__:
        make, args, state = _parts(error.__reduce__())
        return make, args, (state, {}, history), None, None, _fill
    _, args, state = _parts(builtin.__reduce__(error))
    if isinstance(error, BaseExceptionGroup):
        args = (error.message, list(error.exceptions))
    slots = slot_names(cls)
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
        "__traceback__": rebuild_traceback(frames),
        "__cause__": cause,
        "__context__": context,
        "__suppress_context__": suppressed,
        **({"__notes__": notes} if notes else {}),
    }
    for name, value in {**attributes, **history}.items():
        # Frozen dataclasses refuse `setattr`, and some attributes are read-only.
        with suppress(AttributeError):
            BaseException.__setattr__(error, name, value)


def flatten_traceback(traceback: TracebackType | None, locus: str) -> list[Frame]:
    entries = []
    while traceback is not None:
        if not is_ours(traceback.tb_frame.f_code):
            entries.append(traceback)
        traceback = traceback.tb_next
    if len(entries) <= _OUTERMOST + _INNERMOST + 1:
        return [_describe(entry, locus) for entry in entries]
    return [
        *(_describe(entry, locus) for entry in entries[:_OUTERMOST]),
        (_GAP, "(more frames, left out)", 1, 1, 0, 0),
        *(_describe(entry, locus) for entry in entries[-_INNERMOST:]),
    ]


def _describe(entry: TracebackType, locus: str) -> Frame:
    known: Frame | None = entry.tb_frame.f_globals.get(_MARK)
    if known is not None:
        return known
    code = entry.tb_frame.f_code
    positions = itertools.islice(code.co_positions(), max(entry.tb_lasti, 0) // 2, None)
    line, last, column, end = next(positions, (None, None, None, None))
    if not line or last is None or column is None or end is None:
        line = last = max(entry.tb_lineno or 1, 1)
        column = end = -1
    return code.co_filename, f"{code.co_name} @ {locus}", line, last, column, end


def rebuild_traceback(frames: list[Frame]) -> TracebackType | None:
    traceback = None
    for frame in reversed(frames):
        traceback = TracebackType(traceback, *_frame_at(frame), frame[2])
    return traceback


@functools.lru_cache(maxsize=2048)
def _frame_at(frame: Frame) -> tuple[FrameType, int]:
    """Make a real frame at this place, and find the offset of an instruction with its columns.

    The frame belongs to a generator that never starts, so it keeps no caller's variables alive.
    """
    filename, name, line, last, column, end = frame
    tree = ast.parse("lambda: (yield)", mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.expr):
            node.lineno, node.end_lineno = line, last
            node.col_offset, node.end_col_offset = column, end
    code = next(c for c in compile(tree, filename, "eval").co_consts if isinstance(c, CodeType))
    code = code.replace(co_name=name, co_qualname=name)
    offset = next(i.offset for i in dis.get_instructions(code) if i.opname == "YIELD_VALUE")
    return FunctionType(code, {_MARK: frame})().gi_frame, offset
