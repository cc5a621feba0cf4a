"""Takes an exception apart and makes it again, without calling its own constructor.

Its traceback crosses as data, and becomes a real traceback again, which any tool can print. Where
all nodes share a process, the variables of its frames go beside it, for a debugger to show.
"""

from __future__ import annotations

import ast
import dis
import functools
import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, TracebackType
from typing import Any, NamedTuple, cast

from dcesh_ray._cpython import slot_names
from dcesh_ray._errors import DceshError
from dcesh_ray._frames import is_ours

#: A frame as data: its file, name, first line, last line, first column and last column.
Frame = tuple[str, str, int, int, int, int]

# Each node on the way sends the whole traceback on, so an uncut one would cost its depth squared.
_OUTERMOST, _INNERMOST = 20, 40
_GAP: Frame = ("...", "(more frames, left out)", 1, 1, 0, 0)


class _FrameMark(tuple[str, str, int, int, int, int]):
    """Marks the code of a rebuilt frame, as its last constant, with the `Frame` that it shows."""


class Variables(list[tuple[dict[str, Any], dict[str, Any]]]):
    """Holds the real globals and locals of each frame of a traceback.

    Only a transport within one process can carry this, and it then lists the type as opaque.
    """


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


class StayedBehind(str):
    """The `repr` of a part of an exception that could not cross. Any other use says so."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"`{name}` cannot be read: this part of the exception could not be copied, so it "
            f"stayed on the locus that raised it, and only its text came: {self:.200}"
        )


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
    if error.__traceback__ is not None:  # It has come with its variables.
        return error
    return BaseException.with_traceback(error, rebuild_traceback(failure.frames))


def reduce_exception(
    error: BaseException, history: tuple[Any, ...], keep: Callable[[Any], Any] | None
) -> tuple[Any, ...]:
    """Tell pickle how to copy `error`, whose `history` is (traceback, cause, context).

    The traceback is given as the arguments of `rebuild_traceback`.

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
    return make_bare, (cls, builtin, args), (None, attributes, history), None, None, _fill


def _parts(reduced: Any) -> tuple[Any, Any, Any]:
    return reduced[0], reduced[1], reduced[2] if len(reduced) > 2 else None


def make_bare(cls: type, builtin: Any, args: tuple[Any, ...]) -> Any:
    """Make an instance of `cls` with the constructor of its base `builtin`."""
    try:
        error = builtin.__new__(cls, *args)
    except TypeError:  # a class written in C insists on its own __new__
        return cls(*args)
    with suppress(TypeError):
        builtin.__init__(error, *args)
    return error


def _fill(error: BaseException, parts: tuple[Any, ...]) -> None:
    state, attributes, (traceback, cause, context, suppressed, notes) = parts
    if state is not None:
        error.__setstate__(state)
    history = {
        "__traceback__": rebuild_traceback(*traceback),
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
    return [_describe(entry, locus) for entry in _entries_to_send(traceback)]


def take_variables(
    traceback: TracebackType | None, is_pointer: Callable[[Any], bool]
) -> tuple[Variables, list[dict[str, Any]]]:
    """Return the variables of each frame, and apart from them each frame's local pointers.

    Pointers must cross in the usual way. Each node counts its own, so one that another node held
    would look alive for good, even in a cycle that is garbage.
    """
    variables, pointers = Variables(), []
    for entry in _entries_to_send(traceback):
        frame = entry.tb_frame
        names = {} if frame.f_locals is frame.f_globals else dict(frame.f_locals)
        pointers.append({name: names.pop(name) for name in list(names) if is_pointer(names[name])})
        variables.append((frame.f_globals, names))
    return variables, pointers


def _entries_to_send(traceback: TracebackType | None) -> list[TracebackType]:
    entries = []
    while traceback is not None:
        if not is_ours(traceback.tb_frame.f_code):
            entries.append(traceback)
        traceback = traceback.tb_next
    if len(entries) > _OUTERMOST + _INNERMOST + 1:
        entries[_OUTERMOST:-_INNERMOST] = [TracebackType(None, *_empty_frame_at(_GAP), 1)]
    return entries


def _describe(entry: TracebackType, locus: str) -> Frame:
    code = entry.tb_frame.f_code
    if code.co_consts and type(code.co_consts[-1]) is _FrameMark:
        return cast(Frame, tuple(code.co_consts[-1]))
    positions = itertools.islice(code.co_positions(), max(entry.tb_lasti, 0) // 2, None)
    line, last, column, end = next(positions, (None, None, None, None))
    if not line or last is None or column is None or end is None:
        line = last = max(entry.tb_lineno or 1, 1)
        column = end = -1
    return code.co_filename, f"{code.co_name} @ {locus}", line, last, column, end


def rebuild_traceback(
    frames: list[Frame],
    variables: Variables | None = None,
    pointers: Sequence[dict[str, Any]] = (),
) -> TracebackType | None:
    traceback = None
    for index, place in reversed(list(enumerate(frames))):
        if variables is None:
            frame, offset = _empty_frame_at(place)
        else:
            module, names = variables[index]
            frame, offset = _frame_at(place, module)
            frame.f_locals.update(names | pointers[index])
        traceback = TracebackType(traceback, frame, offset, place[2])
    return traceback


@functools.lru_cache(maxsize=2048)
def _empty_frame_at(place: Frame) -> tuple[FrameType, int]:
    return _frame_at(place, {})


def _frame_at(place: Frame, module: dict[str, Any]) -> tuple[FrameType, int]:
    """Make a real frame at this place, and find the offset of an instruction with its columns.

    The frame belongs to a generator that never starts, so it keeps no caller's variables alive.
    """
    code, offset = _code_at(place)
    return FunctionType(code, module)().gi_frame, offset


@functools.lru_cache(maxsize=2048)
def _code_at(place: Frame) -> tuple[CodeType, int]:
    filename, name, line, last, column, end = place
    tree = ast.parse("lambda: (yield)", mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.expr):
            node.lineno, node.end_lineno = line, last
            node.col_offset, node.end_col_offset = column, end
    code = next(c for c in compile(tree, filename, "eval").co_consts if isinstance(c, CodeType))
    code = code.replace(
        co_name=name, co_qualname=name, co_consts=(*code.co_consts, _FrameMark(place))
    )
    return code, next(i.offset for i in dis.get_instructions(code) if i.opname == "YIELD_VALUE")
