"""A compiled program: the whole pipeline, and the Python code that each locus is to load."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import CodeType

from dcesh_ray.language.compiler.bytecode import compile_term
from dcesh_ray.language.compiler.expand import expand
from dcesh_ray.language.compiler.instructions import Code
from dcesh_ray.language.compiler.routines import Fragment, Module
from dcesh_ray.language.syntax import parse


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
        """The top-level code that `locus` runs to load, and the names of its fragments."""
        wanted = (None, locus, locus.partition("/")[0])
        return (
            [code for home, code in self.units if home in wanted],
            {n: f.name for n, f in enumerate(self.fragments) if f.locus in wanted},
        )

    def expansion(self) -> Module:
        """The Python syntax again: it is too large to keep."""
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
    """`code` with the program's own names for its functions.

    A qualified name such as `f/2` is what Python quotes when a call has the wrong number of
    arguments, which lets `library` tell that error from one in the user's Python.
    """
    name, arity = titles.get(code.co_name, (code.co_name, None))
    return code.replace(
        co_name=name,
        co_qualname=name if arity is None else f"{name}/{arity}",
        co_consts=tuple(
            _retitled(c, titles) if isinstance(c, CodeType) else c for c in code.co_consts
        ),
    )
