"""A program as `dcesh compile` shows it: each locus's bytecode, or the Python made from it."""

from __future__ import annotations

import ast
import json
from collections import deque
from collections.abc import Iterator
from dataclasses import fields

from dcesh_ray.language.compiler import instructions as i
from dcesh_ray.language.compiler.program import Program
from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

_MAX_INDENT = 24


def python_text(program: Program) -> str:
    sections: dict[str | None, list[str]] = {None: [], program.root: []}
    for locus, statement in program.expansion().units:
        text = ast.unparse(ast.fix_missing_locations(statement))
        sections.setdefault(locus, []).append(f"\n{text}" if "\n" in text else text)
    return _joined(sections)


def disassemble(program: Program) -> str:
    """One instruction a line, after its line in the source. Code for another locus is `block N`."""
    return _joined(_Listing(program).sections)


def _joined(sections: dict[str | None, list[str]]) -> str:
    return "\n\n".join(
        "\n".join(["# on every locus" if locus is None else f"# on {locus}", *lines])
        for locus, lines in sections.items()
        if lines
    )


class _Listing:
    def __init__(self, program: Program) -> None:
        self.sections: dict[str | None, list[str]] = {}
        self._blocks = 0
        self._pending = deque[tuple[str, str | None, i.Code]]()
        self._pending.append(("program", program.root, program.bytecode))
        while self._pending:
            title, locus, code = self._pending.popleft()
            self._lines = self.sections.setdefault(locus, [])
            self._lines.append(f"{title}:")
            trampoline(self._list(code, None, 0))

    def _write(self, line: int, depth: int, text: str) -> None:
        self._lines.append(f"{line:5}  {'  ' * min(depth, _MAX_INDENT)}{text}")

    def _elsewhere(self, code: i.Code, locus: str | int | None) -> str:
        self._blocks += 1
        title = f"block {self._blocks}"
        known = isinstance(locus, str)
        self._pending.append((title, str(locus) if known and locus != t.ANY else None, code))
        return f"{title} @ {locus if known else '(computed)'}"

    def _list(self, code: i.Code, join: i.Code | None, depth: int) -> Recursive[None]:
        while code is not join:
            line, text = code.span.line, " ".join([type(code).__name__, *_operands(code)])
            parts: list[tuple[str, i.Code | None]] = []
            match code:
                case i.REMOTE(_, body, locus) | i.BLOCK(_, body, locus):
                    text = f"{type(code).__name__} {self._elsewhere(body, locus)}"
                case i.TRAVEL(_, function):
                    text += f" {self._elsewhere(function.body, t.ANY)}"
                case i.CLOS(_, body) | i.FUNC(_, i.Function(body=body)) | i.SHORT(_, _, body):
                    parts = [("", body)]
                case i.COND(_, then, otherwise) | i.TEST(_, then, otherwise):
                    parts = [("then", then), ("else", otherwise)]
                case i.MATCH(_, cases):
                    parts = [(f"{trampoline(_pattern(c.pattern))} ->", c.body) for c in cases]
                case i.LETREC(_, _, members):
                    parts = [self._member(member) for member in members]
            self._write(line, depth, text)
            after = getattr(code, "join", None) or getattr(code, "next", None)
            for label, part in parts:
                if label:
                    self._write(line, depth + 1, label)
                if part is not None:
                    yield self._list(part, after, depth + 1 + bool(label))
            if after is None:
                return
            code = after

    def _member(self, member: i.Member) -> tuple[str, i.Code | None]:
        label = _signature(member.function)
        if member.locus is None:
            return label, member.function.body
        return f"{label} {self._elsewhere(member.function.body, member.locus)}", None


def _operands(code: i.Code) -> Iterator[str]:
    """What the instruction table gives this instruction, other than code and notes."""
    for field in fields(code):
        value = getattr(code, field.name)
        if str(field.type).startswith("Note[") or type(value) is tuple or isinstance(value, i.Code):
            continue
        if isinstance(code, i.LIT):
            yield _literal(value)
        elif isinstance(value, i.Function):
            yield _signature(value)
        elif isinstance(value, t.Operator | t.Constructor):
            yield str(value[0])
        else:
            yield value.__name__ if isinstance(value, type) else str(value)


def _signature(function: i.Function) -> str:
    return f"{function.name}({', '.join(function.parameters)})"


def _literal(value: t.Literal) -> str:
    return "()" if value is None else json.dumps(value)


def _pattern(pattern: t.Pattern) -> Recursive[str]:
    if isinstance(pattern, t.Bind):
        return pattern.name
    if isinstance(pattern, t.Equal):
        return _literal(pattern.value)
    items = []
    for item in pattern.items:
        items.append((yield _pattern(item)))
    if pattern.rest:
        items.append(f"..{pattern.rest.name}")
    inside = ", ".join(items)
    if isinstance(pattern.shape, t.Constructor):
        return pattern.shape.name + (f"({inside})" if items else "")
    return f"[{inside}]" if pattern.shape is list else f"({inside})"
