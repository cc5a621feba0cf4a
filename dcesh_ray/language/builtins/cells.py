"""Mutable cells. One stays where it was made; elsewhere its two methods are called from afar."""

from __future__ import annotations

from dcesh_ray.serialize.pointers import Homebound


class Cell(Homebound):
    __slots__ = ("content",)

    def __init__(self, content: object) -> None:
        self.content = content

    def read_cell(self) -> object:
        return self.content

    def write_cell(self, content: object) -> None:
        self.content = content


def is_cell(value: object) -> bool:
    return isinstance(value, Cell)  # also a ref to one
