"""Tracebacks as data, and back as real tracebacks that any tool can print."""

from __future__ import annotations

import ast
import dis
import functools
import itertools
from types import CodeType, FrameType, FunctionType, TracebackType

from dcesh_ray._frames import is_ours

#: File, name, line, last line, column, end column.
Frame = tuple[str, str, int, int, int, int]

# Each node on the way sends the whole traceback on, so an uncut one would cost its depth squared.
_OUTERMOST, _INNERMOST = 20, 40
_GAP = "..."
_MARK = "__dcesh_frame__"


def flatten(traceback: TracebackType | None, locus: str) -> list[Frame]:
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


def rebuild(frames: list[Frame]) -> TracebackType | None:
    traceback = None
    for frame in reversed(frames):
        traceback = TracebackType(traceback, *_stand_in(frame), frame[2])
    return traceback


@functools.lru_cache(maxsize=2048)
def _stand_in(frame: Frame) -> tuple[FrameType, int]:
    """A frame at that place, and the offset of an instruction with those columns.

    It is that of a generator that never starts, so it keeps no caller's variables alive.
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
