"""The parts of the machines' configurations: lists, closures, continuations and heaps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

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
    """Tell whether `f` has a result, which it lacks when `n1` is a zero divisor.

    The paper's operators are total. Ours leave a machine stuck.
    """
    return n1 != 0 or f.symbol not in ("//", "%")


A = TypeVar("A")


class Ptr(NamedTuple):
    cell: int


class Heap(Generic[A]):
    """A heap (section 3.1). Allocating makes a new heap, and `Heap()` is the paper's `∅`.

    A heap is a prefix of a list that it shares with the heaps that grew from it, so both operations
    take constant time. Only allocating a second time from the same heap copies it.
    """

    __slots__ = ("_cells", "_size")

    def __init__(self, cells: list[A] | None = None) -> None:
        self._cells = cells or []
        self._size = len(self._cells)

    def get(self, ptr: Ptr) -> A | None:
        """Look up a pointer: the paper's `h ! ptr`."""
        return self._cells[ptr.cell] if 0 <= ptr.cell < self._size else None

    def allocate(self, x: A) -> tuple[Heap[A], Ptr]:
        """Return a heap that also holds `x`, and the pointer to `x`: the paper's `h ▸ x`."""
        cells = self._cells if len(self._cells) == self._size else self._cells[: self._size]
        cells.append(x)
        return Heap(cells), Ptr(self._size)

    def __len__(self) -> int:
        return self._size

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Heap):
            return NotImplemented
        return self._cells[: self._size] == other._cells[: other._size]
