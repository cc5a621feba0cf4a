"""Straight-line Python under construction, and the machine's stack as it stands at that point.

The stack holds expressions, not values, so `a + f(b)` comes out as just that. An expression is
moved into a temporary when a statement would otherwise run ahead of it, or when it gets too deep.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from dcesh_ray.language.compiler import syntax as py
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

# Python compiles by recursion, on the user's stack. These keep every tree shallow.
MAX_EXPRESSION_DEPTH = 16
MAX_BRANCH_DEPTH = 24


@dataclass(eq=False, slots=True)
class Variable:
    name: str
    used: bool = False


class Value(NamedTuple):
    """An expression. One of depth 0 is a name or a constant, and may be read at any time."""

    node: ast.expr
    depth: int = 0
    variable: Variable | None = None
    builtin: str | None = None


def read(variable: Variable) -> Value:
    return Value(py.load(variable.name), 0, variable)


class Gap(ast.stmt):
    """Room for statements that are only known once their whole function has been seen."""

    statements: list[ast.stmt]


@dataclass(eq=False, slots=True)
class Block:
    new_variable: Callable[[str], Variable]
    statements: list[ast.stmt] = field(default_factory=list)
    _stack: list[Value] = field(default_factory=list)
    _settled: int = 0
    """The stack below this height holds only values of depth 0."""

    def push(self, value: Value) -> None:
        self._stack.append(value if value.depth <= MAX_EXPRESSION_DEPTH else self.keep(value))

    def compute(self, node: ast.expr, *operands: Value) -> None:
        """Push `node`, which is made of `operands`."""
        self.push(Value(node, 1 + max((operand.depth for operand in operands), default=0)))

    def pop(self) -> Value:
        return self.pop_many(1)[0]

    def pop_many(self, count: int) -> list[Value]:
        """The top `count` values, deepest first."""
        height = len(self._stack) - count
        values, self._stack[height:] = self._stack[height:], []
        self._settled = min(self._settled, height)
        return values

    def peek(self, below: int) -> Value:
        return self._stack[-1 - below]

    def settle(self) -> None:
        """Evaluate everything that is on the stack now, in order."""
        for height in range(self._settled, len(self._stack)):
            if self._stack[height].depth:
                variable = self.new_variable("t")
                self.statements.append(py.assign(variable.name, self._stack[height].node))
                self._stack[height] = read(variable)
        self._settled = len(self._stack)

    def emit(self, statement: ast.stmt) -> None:
        self.settle()
        self.statements.append(statement)

    def keep(self, value: Value, name: str = "t") -> Value:
        """Evaluate `value` now, into a variable, unless it is in one."""
        if value.variable is not None:
            return value
        variable = self.new_variable(name)
        self.emit(py.assign(variable.name, value.node))
        return read(variable)

    def gap(self) -> Gap:
        """Room for statements with no effect, which may therefore run ahead of the stack."""
        gap = Gap()
        gap.statements = []
        self.statements.append(gap)
        return gap


def _filled(statements: list[ast.stmt]) -> Iterator[ast.stmt]:
    for statement in statements:
        yield from statement.statements if isinstance(statement, Gap) else [statement]


def nested(statements: list[ast.stmt]) -> list[ast.stmt]:
    """`statements` with their gaps filled. They are at most `MAX_BRANCH_DEPTH` deep."""
    result = list(_filled(statements))
    for statement in result:
        if isinstance(statement, ast.If):
            statement.body, statement.orelse = nested(statement.body), nested(statement.orelse)
    return result


def flattened(statements: list[ast.stmt], label: str) -> list[ast.stmt]:
    """As `nested`, for any depth: a row of `if label == n:`, where each sets the next to run."""
    labels = count()
    row: list[ast.If] = []

    def begin(number: int) -> None:
        row.append(ast.If(py.compare(py.load(label), ast.Eq(), ast.Constant(number)), [], []))

    def lay_out(statements: list[ast.stmt]) -> Recursive[None]:
        for statement in _filled(statements):
            if not isinstance(statement, ast.If):
                row[-1].body.append(statement)
                continue
            yes, no, join = next(labels), next(labels), next(labels)
            choice = ast.IfExp(statement.test, ast.Constant(yes), ast.Constant(no))
            row[-1].body.append(ast.copy_location(py.assign(label, choice), statement))
            for number, branch in (yes, statement.body), (no, statement.orelse):
                begin(number)
                yield lay_out(branch)
                row[-1].body.append(py.assign(label, ast.Constant(join)))
            begin(join)

    begin(next(labels))
    trampoline(lay_out(statements))
    return [py.assign(label, ast.Constant(0)), *(step for step in row if step.body)]
