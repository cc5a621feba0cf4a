"""Terms: what the parser makes and the compiler takes.

Names are already resolved: a `Var` holds the very `Binder` that binds it, so a term can be moved
without capture. Terms may be very deep, so they compare by identity and have a shallow repr.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar, dataclass_transform

T = TypeVar("T")


class Span(NamedTuple):
    """A stretch of text. Lines and columns count characters from 1; the end is exclusive."""

    line: int
    column: int
    end_line: int
    end_column: int

    def to(self, last: Span) -> Span:
        return Span(self.line, self.column, last.end_line, last.end_column)


@dataclass_transform(eq_default=False, frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make `cls` an immutable record whose `==` and `repr` do not recurse into its fields."""
    return dataclass(frozen=True, slots=True, eq=False, repr=False)(cls)


@record
class Binder:
    """One variable. Two binders with the same name are different variables."""

    name: str


class Constructor(NamedTuple):
    name: str
    arity: int


class Operator(NamedTuple):
    """The paper's `f` in `op f t t'`.

    The paper evaluates `t'` first and the language evaluates left to right, so `a - b` is
    `op f b a`, where `f(n1, n2)` is `n2 - n1`.
    """

    symbol: str
    left_to_right: Callable[[Any, Any], Any]

    def __call__(self, first: Any, second: Any) -> Any:
        return self.left_to_right(second, first)


OPERATORS = {
    symbol: Operator(symbol, function)
    for symbol, function in {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "//": operator.floordiv,
        "%": operator.mod,
        "==": operator.eq,
        "!=": operator.ne,
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
    }.items()
}

Literal = int | float | str | bool | None

ANY = "any"
"""The locus of a function that travels."""


@record
class Term:
    span: Span


# The paper's terms. There a `Lam` has one parameter, an `App` one argument, a `Lit` an integer,
# and the body of an `At` is closed.


@record
class Var(Term):
    binder: Binder


@record
class Lit(Term):
    value: Literal


@record
class Lam(Term):
    parameters: tuple[Binder, ...]
    body: Term
    name: str = "λ"


@record
class App(Term):
    function: Term
    arguments: tuple[Term, ...]


@record
class Op(Term):
    """An operation. `second` is the left operand in the text, and so is evaluated first."""

    operator: Operator
    first: Term
    second: Term


@record
class If0(Term):
    """A test for zero. Its span is that of the keyword alone."""

    test: Term
    then: Term
    otherwise: Term


@record
class At(Term):
    body: Term
    locus: str


# The terms that the larger language adds.


@record
class Let(Term):
    binder: Binder
    value: Term
    body: Term


@record
class Definition:
    """One function of a `let rec`.

    `locus` is a locus's name, a term that computes one, `ANY`, or None for the current node.
    """

    binder: Binder
    function: Lam
    locus: str | Term | None


@record
class LetRec(Term):
    definitions: tuple[Definition, ...]
    body: Term


@record
class Seq(Term):
    first: Term
    then: Term


@record
class If(Term):
    test: Term
    then: Term
    otherwise: Term


@record
class Logical(Term):
    """`left && right` or `left || right`."""

    symbol: str
    left: Term
    right: Term


@record
class Neg(Term):
    operand: Term


@record
class Build(Term):
    """A tuple, a list, or a constructor with all its fields."""

    shape: Shape
    items: tuple[Term, ...]


@record
class Builtin(Term):
    """A function that every node has. `par (a, b)` is the builtin `par` applied to two thunks."""

    function: str | Constructor


@record
class AtComputed(Term):
    body: Term
    locus: Term


@record
class Anywhere(Term):
    function: Lam


@record
class Arm:
    """One arm of a `match`. `binders` are the pattern's variables, from left to right."""

    pattern: Pattern
    binders: tuple[Binder, ...]
    body: Term


@record
class Match(Term):
    """A `match`, or a `let` with a pattern. Its span is that of the keyword alone."""

    subject: Term
    arms: tuple[Arm, ...]


Shape = type[tuple[Any, ...]] | type[list[Any]] | Constructor


@record
class Bind:
    """A pattern that fits anything. The name `_` binds nothing."""

    name: str


@record
class Equal:
    value: Literal


@record
class Unpack:
    """A pattern that takes a value apart. Only a list has a `rest`."""

    shape: Shape
    items: tuple[Pattern, ...]
    rest: Bind | None = None


Pattern = Bind | Equal | Unpack


def subterms(term: Term) -> Iterator[Term]:
    """Yield `term` and every term inside it, parents first."""
    pending: list[object] = [term]
    while pending:
        part = pending.pop()
        if isinstance(part, Term):
            yield part
        if isinstance(part, Term | Definition | Arm):
            pending.extend(getattr(part, field.name) for field in reversed(fields(part)))
        elif type(part) is tuple:
            pending.extend(reversed(part))
