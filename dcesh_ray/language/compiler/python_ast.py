"""Short ways to write Python `ast` nodes, with a program's positions and names."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import TypeVar

from dcesh_ray.language.syntax.terms import Span

Node = TypeVar("Node", bound=ast.expr | ast.stmt)

SUPPORT = ("remote", "travelling", "rebind", "no_arm", "builtin", "constructor", "data_class")
"""The globals that generated code expects from `builtins.loading`."""

_PYTHON = ("type", "isinstance", "len", "tuple", "list", "ValueError")
_LOAD, _STORE = ast.Load(), ast.Store()


class Names:
    """Python identifiers close to the program's own. None is given twice, so none is shadowed."""

    def __init__(self) -> None:
        self._taken = {*keyword.kwlist, *SUPPORT, *_PYTHON, "_"}
        self._counts: dict[str, int] = {}

    def fresh(self, wish: str) -> str:
        stem = wish.strip("<>").replace("'", "_").replace("λ", "fn")
        if stem.startswith("__") or not stem.isidentifier():
            stem = "v"
        name = stem
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name)
        return name


class Positions:
    """A function that gives an `ast` node its span. Python counts columns in UTF-8 bytes from 0."""

    def __init__(self, text: str) -> None:
        self._offsets = {
            number: [0, *accumulate(len(c.encode(errors="replace")) for c in line)]
            for number, line in enumerate(text.split("\n"), 1)
            if not line.isascii()
        }

    def __call__(self, span: Span, node: Node) -> Node:
        node.lineno, node.col_offset = span.line, self._offset(span.line, span.column)
        node.end_lineno = span.end_line
        node.end_col_offset = self._offset(span.end_line, span.end_column)
        return node

    def _offset(self, line: int, column: int) -> int:
        return self._offsets[line][column - 1] if line in self._offsets else column - 1


def load(name: str) -> ast.Name:
    return ast.Name(name, _LOAD)


def store(name: str) -> ast.Name:
    return ast.Name(name, _STORE)


def call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(load(function), list(arguments), [])


def assign(name: str, value: ast.expr) -> ast.Assign:
    return ast.Assign([store(name)], value)


def assign_all(names: Iterable[str], values: ast.expr) -> ast.Assign:
    return ast.Assign([ast.Tuple([store(name) for name in names], _STORE)], values)


def pack(items: Iterable[ast.expr]) -> ast.Tuple:
    return ast.Tuple(list(items), _LOAD)


def compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.Compare:
    return ast.Compare(left, [operator], [right])


def is_comparison(node: ast.expr) -> bool:
    """Tell whether `node` is made of comparisons and negations, joined by `and` and `or`."""
    if isinstance(node, ast.BoolOp):
        return all(map(is_comparison, node.values))
    negates = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negates or isinstance(node, ast.Compare)


def negation(test: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), test)


def item(sequence: ast.expr, index: ast.expr) -> ast.Subscript:
    return ast.Subscript(sequence, index, _LOAD)


def field(value: ast.expr, index: int, context: ast.expr_context = _LOAD) -> ast.Attribute:
    """Refer to a field of a constructed value, whose class has the slots `_0`, `_1`, ..."""
    return ast.Attribute(value, f"_{index}", context)


def define(name: str, parameters: Sequence[str], body: list[ast.stmt]) -> ast.FunctionDef:
    arguments = ast.arguments([], [ast.arg(p) for p in parameters], None, [], [], None, [])
    definition = ast.FunctionDef(name, arguments, body, [])
    # Python 3.12 added this field, and its `unparse` wants it set.
    definition.type_params = []  # type: ignore[attr-defined, unused-ignore]
    return definition
