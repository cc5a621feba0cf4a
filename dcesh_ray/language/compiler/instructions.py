"""The instruction table: one class for each instruction, whose first line states its effect.

Code is an immutable linked list, as in the paper: `VAR n; c` is `VAR(span, n, c)`. Stacks have
their top on the left. Code may be very long, so it compares by identity.

Fields marked `Note` change nothing that a machine does. They keep names for tracebacks, and say
where branches meet again, so that shared code is listed and expanded once.
"""

from __future__ import annotations

from typing import Annotated, TypeVar

from dcesh_ray.language.syntax.terms import (
    Constructor,
    Literal,
    Operator,
    Pattern,
    Shape,
    Span,
    record,
)

T = TypeVar("T")
Note = Annotated[T, "note"]


@record
class Code:
    span: Note[Span]


# The paper's instructions.


@record
class VAR(Code):
    """Push the variable with de Bruijn index `index`."""

    index: int
    next: Code


@record
class CLOS(Code):
    """Push a closure of `body` over the environment."""

    body: Code
    next: Code
    name: Note[str]
    parameter: Note[str]


@record
class APPL(Code):
    """Pop an argument and a closure, and enter the closure."""

    next: Code


@record
class LIT(Code):
    """Push `value`."""

    value: Literal
    next: Code


@record
class OP(Code):
    """Pop `n1`, then `n2`, and push `operator(n1, n2)`."""

    operator: Operator
    next: Code


@record
class COND(Code):
    """Pop a number; go to `then` if it is 0, else to `otherwise`. Both run on into `join`."""

    then: Code
    otherwise: Code
    join: Note[Code]


@record
class REMOTE(Code):
    """Run the closed code `body` on `locus`, and push its value."""

    body: Code
    locus: str
    next: Code


@record
class RET(Code):
    """Give the top of the stack to the continuation."""


@record
class END(Code):
    """Stop; the top of the stack is the result."""


# The instructions that the larger language adds.


@record
class Function:
    """The code of a function. Its last parameter has index 0."""

    span: Note[Span]
    name: Note[str]
    parameters: tuple[str, ...]
    body: Code


@record
class FUNC(Code):
    """Push a closure, as CLOS does, but with any number of parameters."""

    function: Function
    next: Code


@record
class TRAVEL(Code):
    """Push a closure, as FUNC does, that crosses as a copy and runs where it is called."""

    function: Function
    next: Code


@record
class CALL(Code):
    """Call a closure, as APPL does, but with `count` arguments."""

    count: int
    next: Code


@record
class BLOCK(Code):
    """Run `body` on `locus`, as REMOTE does, and take along the variables that it uses.

    If `locus` is None, pop the locus's name first.
    """

    body: Code
    locus: str | None
    next: Code


@record
class LET(Code):
    """Pop a value into the environment."""

    name: str
    next: Code


@record
class Member:
    """A function of a LETREC.

    An integer `locus` is an index into the names that LETREC pops, deepest first.
    """

    function: Function
    locus: str | int | None


@record
class LETREC(Code):
    """Pop `computed` locus names; bind closures that see each other, each made on its locus."""

    computed: int
    members: tuple[Member, ...]
    next: Code


@record
class ENDLET(Code):
    """Drop `count` variables from the environment."""

    count: int
    next: Code


@record
class POP(Code):
    """Drop the top of the stack."""

    next: Code


@record
class NEG(Code):
    """Negate the top of the stack."""

    next: Code


@record
class TEST(Code):
    """Pop a value; go to `then` if it is true, else to `otherwise`. Both run on into `join`."""

    then: Code
    otherwise: Code
    join: Note[Code]


@record
class SHORT(Code):
    """If the top of the stack decides `symbol`, go to `join`; else pop it and go to `right`."""

    symbol: str
    right: Code
    join: Note[Code]


@record
class BUILD(Code):
    """Pop `count` values, and push the tuple, list or constructed value of them."""

    shape: Shape
    count: int
    next: Code


@record
class BUILTIN(Code):
    """Push a builtin, or a constructor as a function."""

    function: str | Constructor
    next: Code


@record
class Case:
    pattern: Pattern
    body: Code


@record
class MATCH(Code):
    """Pop a value; bind the variables of the first pattern that fits, and go to its code."""

    cases: tuple[Case, ...]
    join: Note[Code]
