"""Closures that travel, and closures whose `let rec` is finished after they are made."""

from __future__ import annotations

from types import FunctionType
from typing import Any

from dcesh_ray import handles


def travelling(function: FunctionType, code: Any, factory: int) -> FunctionType:
    """Make `function` cross as a copy. Fragment `factory` of `code` makes its like on any node."""
    function.__dict__.update(__dcesh_reduce__=_reduce, _origin=(code, factory))
    return function


def rebind(function: FunctionType, /, **values: object) -> None:
    """Set variables that `function` has captured."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name in values:
            cell.cell_contents = values[name]


def _reduce(function: FunctionType) -> tuple[Any, ...]:
    # What it captured is state, set afterwards, because it may include the function itself.
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    return _blank, function.__dict__["_origin"], captured, None, None, _fill


def _blank(code: Any, factory: int) -> FunctionType:
    make = handles.load(code)[factory]
    return travelling(make(*[None] * make.__code__.co_argcount), code, factory)


def _fill(function: FunctionType, captured: list[object]) -> None:
    for cell, value in zip(function.__closure__ or (), captured, strict=True):
        cell.cell_contents = value
