"""What the configurations of all four machines are made of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from dcesh_ray.language.compiler.instructions import Code
from dcesh_ray.language.syntax.terms import Operator

List: TypeAlias = tuple[Any, ...]
"""`()`, or `(head, tail)`: a step shares the tail, so its cost does not grow with the stack."""


class Closure(NamedTuple):
    code: Code
    env: List


class Cont(NamedTuple):
    """A continuation on a stack. Any other element of a stack is a value."""

    code: Code
    env: List


def lookup(n: int, e: List) -> Any | None:
    while e and n:
        n, e = n - 1, e[1]
    return e[0] if e else None


def elements(xs: List) -> Iterator[Any]:
    while xs:
        x, xs = xs
        yield x


def defined(f: Operator, n1: int) -> bool:
    """The paper's operators are total. Ours leave a machine stuck on a zero divisor."""
    return n1 != 0 or f.symbol not in ("//", "%")
