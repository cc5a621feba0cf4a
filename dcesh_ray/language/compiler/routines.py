"""Python functions under construction, and the module that they go into.

A closure is normally a nested `def`. It is made by a top-level factory instead, which takes what
it captures as arguments, when:

- it travels, so that every node can make a copy;
- its maker is a loop, where a nested `def` would see the variables of later turns;
- its maker has very many closures, which Python takes quadratic time to compile;
- it is too deep to nest any further.

A closure that is made only once and captures no data is a top-level `def`, which is faster to call.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from dcesh_ray.language.compiler import python_ast as py
from dcesh_ray.language.syntax.terms import Span
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

# Python compiles by recursion, on the user's stack, so these limits keep every tree shallow.
MAX_EXPRESSION_DEPTH = 16
MAX_BRANCH_DEPTH = 24


_MAX_NESTED_CLOSURES = 64
_MAX_NESTED_HEIGHT = 32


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
    """Straight-line Python under construction, with the machine's stack at that point.

    The stack holds expressions, not values, so `a + f(b)` comes out as just that. An expression
    moves into a temporary when a statement would otherwise run ahead of it, or when it gets too
    deep.
    """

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
        """Pop `count` values, and return them deepest first."""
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
        """Evaluate `value` now, into a variable, unless it is already in one."""
        if value.variable is not None:
            return value
        variable = self.new_variable(name)
        self.emit(py.assign(variable.name, value.node))
        return read(variable)

    def gap(self) -> Gap:
        """Leave room for statements that have no effect, and so may run ahead of the stack."""
        gap = Gap()
        gap.statements = []
        self.statements.append(gap)
        return gap


def _filled(statements: list[ast.stmt]) -> Iterator[ast.stmt]:
    for statement in statements:
        yield from statement.statements if isinstance(statement, Gap) else [statement]


def nested(statements: list[ast.stmt]) -> list[ast.stmt]:
    """Return `statements` with their gaps filled. They may be `MAX_BRANCH_DEPTH` deep at most."""
    result = list(_filled(statements))
    for statement in result:
        if isinstance(statement, ast.If):
            statement.body, statement.orelse = nested(statement.body), nested(statement.orelse)
    return result


def flattened(statements: list[ast.stmt], label: str) -> list[ast.stmt]:
    """Fill the gaps as `nested` does, for branches that are too deep for Python to nest.

    The result is a flat row of `if label == n:` statements, each of which sets the next to run.
    """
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


class Unit(NamedTuple):
    """A top-level statement, and the locus that needs it; None for every locus."""

    locus: str | None
    statement: ast.stmt


class Fragment(NamedTuple):
    """A top-level function that another node may ask for by its number."""

    name: str
    locus: str | None
    span: Span


class Module:
    def __init__(self, text: str) -> None:
        self.names = py.Names()
        self.at = py.Positions(text)
        self.units: list[Unit] = []
        self.fragments: list[Fragment] = []
        self.titles: dict[str, tuple[str, int | None]] = {}
        """For a Python function's name: what the program calls it, and its number of arguments."""
        self.code = Variable(self.names.fresh("code"))
        """The program's code is in a variable, so that only what still needs the code holds it."""
        self._globals: dict[tuple[str, str, tuple[int, ...]], str] = {}

    def global_for(self, maker: str, name: str, *arity: int) -> ast.expr:
        """Return a global that is set to `maker(name, *arity)` when the code is loaded."""
        key = (maker, name, arity)
        if key not in self._globals:
            self._globals[key] = self.names.fresh(name)
            value = py.call(maker, ast.Constant(name), *map(ast.Constant, arity))
            self.units.append(Unit(None, py.assign(self._globals[key], value)))
        return py.load(self._globals[key])

    def add_fragment(self, name: str, locus: str | None, span: Span) -> ast.expr:
        self.fragments.append(Fragment(name, locus, span))
        return ast.Constant(len(self.fragments) - 1)


@dataclass(eq=False, slots=True)
class Closure:
    """A closure that some routine makes, into `variable`."""

    variable: Variable
    routine: Routine
    definition: ast.FunctionDef
    travels: bool
    group: Collection[Variable]
    """The functions of its `let rec`, which may not exist yet when it is made."""
    by_factory: bool = False

    def siblings(self) -> list[Variable]:
        return [v for v in self.routine.free if v in self.group and v is not self.variable]


class Routine:
    """One Python function. It runs on `locus`, which is None if that is not known in advance."""

    def __init__(self, module: Module, locus: str | None, span: Span, *, runs_once: bool) -> None:
        self.module = module
        self.runs_once = runs_once
        self.locus = locus
        self.span = span
        self.parameters: list[Variable] = []
        self.itself: Variable | None = None
        self.own: set[Variable] = set()
        self.free: dict[Variable, None] = {}
        self.block = Block(self.new_variable)
        self.loops = False
        self.branch_depth = self.deepest_branch = self.height = 0
        self._closures: list[tuple[Gap, Closure]] = []
        self._knots: list[tuple[Gap, Closure]] = []

    def fragment(self, locus: str | None, span: Span) -> Routine:
        """Make a routine for a block that this routine sends to `locus`."""
        return Routine(self.module, locus, span, runs_once=self.runs_once)

    def new_variable(self, wish: str) -> Variable:
        variable = Variable(self.module.names.fresh(wish))
        self.own.add(variable)
        return variable

    def use(self, variable: Variable) -> ast.expr:
        variable.used = True
        if variable not in self.own:
            self.free[variable] = None
        return py.load(variable.name)

    def make(self, closure: Closure) -> None:
        for variable in closure.routine.free:
            self.use(variable)
        if closure.travels:
            self.use(self.module.code)
        self._closures.append((self.block.gap(), closure))

    def tie(self, closures: Iterable[Closure]) -> None:
        """Mark the point from which all the functions of these closures' `let rec` exist."""
        for closure in closures:
            if closure.variable not in self.own and closure.siblings():
                for variable in (closure.variable, *closure.siblings()):
                    self.use(variable)
            self._knots.append((self.block.gap(), closure))

    def finish(self, name: str, parameters: Sequence[Variable]) -> ast.FunctionDef:
        closed = self._closed() if self.runs_once else set()
        crowded = len(self._closures) - len(closed) > _MAX_NESTED_CLOSURES
        for gap, closure in self._closures:
            if not closure.variable.used:
                continue
            deep = closure.routine.height > _MAX_NESTED_HEIGHT
            if closure.variable in closed:
                self.module.units.append(Unit(self.locus, closure.definition))
            elif closure.travels or self.loops or crowded or deep:
                gap.statements = [self._by_factory(closure)]
            else:
                gap.statements = [closure.definition]
                self.height = max(self.height, closure.routine.height)
        for gap, closure in self._knots:
            if closure.variable.used and (closure.by_factory or closure.travels):
                gap.statements = _rebinding(closure)

        if self.deepest_branch <= MAX_BRANCH_DEPTH:
            body = nested(self.block.statements)
            self.height += self.deepest_branch + 2
        else:
            body = flattened(self.block.statements, self.module.names.fresh("label"))
            self.height += 3
        if self.loops:
            body = [ast.While(ast.Constant(True), body, [])]
        return self.module.at(self.span, py.define(name, [p.name for p in parameters], body))

    def _closed(self) -> set[Variable]:
        """Find the closures made here that capture nothing but each other."""
        closed = {closure.variable for _, closure in self._closures if not closure.travels}
        captors: dict[Variable, list[Variable]] = {}
        for _, closure in self._closures:
            for variable in closure.routine.free:
                captors.setdefault(variable, []).append(closure.variable)
        pending = [variable for variable in captors if variable not in closed]
        while pending:
            opened = closed.intersection(captors.get(pending.pop(), ()))
            closed -= opened
            pending.extend(opened)
        return closed

    def _by_factory(self, closure: Closure) -> ast.stmt:
        closure.by_factory = True
        module, routine, name = self.module, closure.routine, closure.variable.name
        captured = [variable for variable in routine.free if variable is not closure.variable]
        factory = py.define(
            module.names.fresh(f"make_{name}"),
            [variable.name for variable in captured],
            [closure.definition, ast.Return(py.load(name))],
        )
        module.units.append(Unit(routine.locus, module.at(routine.span, factory)))
        arguments = [
            ast.Constant(None) if v in closure.group else py.load(v.name) for v in captured
        ]
        made = py.call(factory.name, *arguments)
        if closure.travels:
            fragment = module.add_fragment(factory.name, None, routine.span)
            made = py.call("travelling", made, py.load(module.code.name), fragment)
        return module.at(routine.span, py.assign(name, made))


def _rebinding(closure: Closure) -> list[ast.stmt]:
    siblings = [ast.keyword(v.name, py.load(v.name)) for v in closure.siblings()]
    rebind = ast.Call(py.load("rebind"), [py.load(closure.variable.name)], siblings)
    return [ast.Expr(rebind)] if siblings else []
