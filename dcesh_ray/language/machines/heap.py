"""Heaps (section 3.1). Allocating gives a new heap, and leaves the old one as it was."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

A = TypeVar("A")


class Ptr(NamedTuple):
    cell: int


class Heap(Generic[A]):
    """`Heap()` is the paper's `∅`.

    A heap is a prefix of a list that it shares with the heaps that grew from it, so both
    operations take constant time. Only allocating a second time from the same heap copies it.
    """

    __slots__ = ("_cells", "_size")

    def __init__(self, cells: list[A] | None = None) -> None:
        self._cells = cells or []
        self._size = len(self._cells)

    def get(self, ptr: Ptr) -> A | None:
        """The paper's `h ! ptr`."""
        return self._cells[ptr.cell] if 0 <= ptr.cell < self._size else None

    def allocate(self, x: A) -> tuple[Heap[A], Ptr]:
        """The paper's `h ▸ x`."""
        cells = self._cells if len(self._cells) == self._size else self._cells[: self._size]
        cells.append(x)
        return Heap(cells), Ptr(self._size)

    def __len__(self) -> int:
        return self._size

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Heap):
            return NotImplemented
        return self._cells[: self._size] == other._cells[: other._size]
