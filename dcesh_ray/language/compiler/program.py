"""The compiler's whole pipeline, the `Program` that it makes, and the listings of a program."""

from __future__ import annotations

import ast
import json
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from types import CodeType

from dcesh_ray.language.compiler import instructions as i
from dcesh_ray.language.compiler.bytecode import compile_term
from dcesh_ray.language.compiler.expand import expand
from dcesh_ray.language.compiler.instructions import Code
from dcesh_ray.language.compiler.routines import Fragment, Module
from dcesh_ray.language.syntax import parse
from dcesh_ray.language.syntax import terms as t
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline


@dataclass(frozen=True, eq=False)
class Program:
    filename: str
    text: str = field(repr=False)
    root: str
    loci: tuple[str, ...]
    """The loci that the text names, root first."""
    names: tuple[str, ...]
    """The offered names that it uses, in the order in which it takes their values."""
    pools: frozenset[str]
    bytecode: Code = field(repr=False)
    fragments: Sequence[Fragment] = field(repr=False)
    units: Sequence[tuple[str | None, CodeType]] = field(repr=False)

    def part(self, locus: str) -> tuple[list[CodeType], dict[int, str]]:
        """Return the top-level code that `locus` loads, and its fragments' names by number."""
        wanted = (None, locus, locus.partition("/")[0])
        return (
            [code for home, code in self.units if home in wanted],
            {n: f.name for n, f in enumerate(self.fragments) if f.locus in wanted},
        )

    def expansion(self) -> Module:
        """Expand the bytecode again, as the Python syntax trees are too large to keep."""
        return expand(self.bytecode, self.names, self.text, self.root, self.pools)


def compile_program(
    text: str,
    filename: str,
    *,
    root: str = "main",
    loci: Collection[str] | None = None,
    pools: Collection[str] = (),
    names: Sequence[str] = (),
) -> Program:
    """Compile `text`, or raise `SourceError`. With `loci=None` it may name any locus."""
    parsed = parse(text, filename, loci=None if loci is None else {root, *loci}, names=names)
    bytecode = compile_term(parsed.term, parsed.inputs)
    used = tuple(binder.name for binder in parsed.inputs)
    module = expand(bytecode, used, parsed.source.text, root, pools)
    return Program(
        filename=filename,
        text=parsed.source.text,
        root=root,
        loci=tuple(dict.fromkeys([root, *parsed.loci])),
        names=used,
        pools=frozenset(pools),
        bytecode=bytecode,
        fragments=module.fragments,
        units=[(u.locus, _compile(u.statement, filename, module.titles)) for u in module.units],
    )


def _compile(
    statement: ast.stmt, filename: str, titles: Mapping[str, tuple[str, int | None]]
) -> CodeType:
    tree = ast.fix_missing_locations(ast.Module([statement], []))
    return _retitled(compile(tree, filename, "exec", dont_inherit=True), titles)


def _retitled(code: CodeType, titles: Mapping[str, tuple[str, int | None]]) -> CodeType:
    """Return `code` with the program's own names for its functions.

    Python quotes a qualified name such as `f/2` when a call has the wrong number of arguments,
    which lets `builtins.loading` tell that error from one in the user's Python.
    """
    name, arity = titles.get(code.co_name, (code.co_name, None))
    return code.replace(
        co_name=name,
        co_qualname=name if arity is None else f"{name}/{arity}",
        co_consts=tuple(
            _retitled(c, titles) if isinstance(c, CodeType) else c for c in code.co_consts
        ),
    )


_MAX_INDENT = 24


def python_text(program: Program) -> str:
    """List the Python that each locus loads, for `dcesh compile --python`."""
    sections: dict[str | None, list[str]] = {None: [], program.root: []}
    for locus, statement in program.expansion().units:
        text = ast.unparse(ast.fix_missing_locations(statement))
        sections.setdefault(locus, []).append(f"\n{text}" if "\n" in text else text)
    return _joined(sections)


def disassemble(program: Program) -> str:
    """List the bytecode of each locus, for `dcesh compile`.

    Each instruction follows the number of its source line. Code for another locus is `block N`.
    """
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
    """Yield the instruction's operands as text, leaving out code and notes."""
    for slot in fields(code):
        value = getattr(code, slot.name)
        if str(slot.type).startswith("Note[") or type(value) is tuple or isinstance(value, i.Code):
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
