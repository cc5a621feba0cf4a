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
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcesh_ray.language.compiler import syntax as py
from dcesh_ray.language.compiler.blocks import (
    MAX_BRANCH_DEPTH,
    Block,
    Gap,
    Variable,
    flattened,
    nested,
)
from dcesh_ray.language.syntax.source import Span

_MAX_NESTED_CLOSURES = 64
_MAX_NESTED_HEIGHT = 32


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
        """The program's own code: a variable, so that only what may still need it holds it."""
        self._globals: dict[tuple[str, str, tuple[int, ...]], str] = {}

    def global_for(self, maker: str, name: str, *arity: int) -> ast.expr:
        """A global that is set to `maker(name, *arity)` when the code is loaded."""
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
    """One Python function. It runs on `locus`; with None, that is not known."""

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
        """A routine for a block that this one sends to `locus`."""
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
        """From here on, all the functions of the closures' `let rec` exist."""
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
        """The closures made here that capture nothing but each other."""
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
