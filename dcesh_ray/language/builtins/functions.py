"""The language's builtin functions. Every node has them, so they cross by name."""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar, cast

from dcesh_ray import handles
from dcesh_ray._errors import ProgramError
from dcesh_ray.language.builtins.values import Cell, as_text, glimpse, is_cell

Function = Callable[..., Any]
F = TypeVar("F", bound=Function)

BUILTINS: dict[str, Function] = {}


def builtin(name: str) -> Function:
    return BUILTINS[name]


def _builtin(function: F) -> F:
    """Register a builtin, under its name without the underscore."""
    name = function.__name__.strip("_")
    function.__name__, function.__qualname__ = name, f"{name}/{function.__code__.co_argcount}"
    function.__dict__["__dcesh_reduce__"] = lambda _: (builtin, (name,))
    BUILTINS[name] = function
    return function


@_builtin
def _ref(content: object) -> Cell:
    return Cell(content)


@_builtin
def _get(cell: object) -> object:
    return cell.content if type(cell) is Cell else _distant_cell(cell, "get").read_cell()


@_builtin
def _set(cell: object, content: object) -> None:
    if type(cell) is Cell:
        cell.content = content
    else:
        _distant_cell(cell, "set").write_cell(content)


def _distant_cell(value: object, user: str) -> Cell:
    if not is_cell(value):
        raise ProgramError(f"`{user}` needs a cell made by `ref`, but is given {glimpse(value)}")
    return cast(Cell, value)


@_builtin
def _here() -> str:
    return handles.here()


@_builtin
def _loci(pool: str) -> list[str]:
    return list(handles.replicas(handles.current_node(), pool))


@_builtin
def _python(name: object) -> object:
    parts = name.replace(":", ".", 1).split(".") if isinstance(name, str) else [""]
    if not all(part.isidentifier() for part in parts):
        raise ProgramError(
            f'`python` needs a name such as "math:sqrt", but is given {glimpse(name)}'
        )
    return pkgutil.resolve_name(str(name))


@_builtin
def _len(items: Any) -> int:
    return len(items)


@_builtin
def _nth(items: Any, index: object) -> object:
    return items[index]


@_builtin
def _range(*bounds: int) -> list[int]:
    if len(bounds) not in (1, 2):
        raise ProgramError(f"function `range` takes 1 or 2 arguments, but is given {len(bounds)}")
    return list(range(*bounds))


# These are loops, because recursion through Python's own `map` and `filter` uses up the C stack.


@_builtin
def _map(function: Function, items: Iterable[object]) -> list[object]:
    return [function(item) for item in items]


@_builtin
def _filter(function: Function, items: Iterable[object]) -> list[object]:
    return [item for item in items if function(item)]


@_builtin
def _fold(function: Function, so_far: object, items: Iterable[object]) -> object:
    for item in items:
        so_far = function(so_far, item)
    return so_far


@_builtin
def _parmap(function: Function, items: Iterable[object]) -> list[Any]:
    return handles.parmap(handles.current_node, function, items)


@_builtin
def _par(*thunks: Function) -> tuple[Any, ...]:
    return handles.par(*thunks)


@_builtin
def _not(value: object) -> bool:
    return not value


@_builtin
def _str(value: object) -> str:
    return as_text(value)


@_builtin
def _print(*values: object) -> None:
    sys.stdout.write(" ".join(map(as_text, values)) + "\n")


@_builtin
def _fail(message: object) -> NoReturn:
    raise ProgramError(as_text(message))
