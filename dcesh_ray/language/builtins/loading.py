"""Running a compiled program: each node loads its own part, then the root starts."""

from __future__ import annotations

import marshal
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from dcesh_ray import handles
from dcesh_ray.language.builtins import failures
from dcesh_ray.language.builtins.builtins import builtin
from dcesh_ray.language.builtins.closures import rebind, travelling
from dcesh_ray.language.builtins.data import constructor, data_class
from dcesh_ray.serialize.pointers import Code

if TYPE_CHECKING:  # nodes run programs without importing the compiler
    from dcesh_ray.language.compiler import Program

_SUPPORT = (handles.remote, travelling, rebind, failures.no_arm, builtin, constructor, data_class)


def run(program: Program, values: Sequence[object]) -> object:
    """Run `program` on the current network, with `values` for its `names`."""
    failures.remember(program.filename, program.text)
    code = _ProgramCode(program)
    try:
        return handles.start(code, program.root, 0, code, *values)
    except TypeError as error:
        if better := failures.reworded(error):
            raise better from None
        raise
    finally:
        # A traceback keeps this frame, and would keep the code loaded on every node.
        del code, values


class _ProgramCode(Code):
    def __init__(self, program: Program) -> None:
        super().__init__()
        self._program = program

    def part(self, locus: str, have: object) -> Callable[[], Mapping[int, Any]]:
        units, fragments = self._program.part(locus)
        return partial(_load, marshal.dumps(units), fragments)

    def describe(self, fragment: int) -> str:
        return (
            f"block at line {self._program.fragments[fragment].span.line}"
            if fragment
            else "program"
        )


def _load(units: bytes, fragments: Mapping[int, str]) -> Mapping[int, Any]:
    namespace: dict[str, Any] = {function.__name__: function for function in _SUPPORT}
    namespace["__dcesh__"] = True
    for unit in marshal.loads(units):
        exec(unit, namespace)
    return {number: namespace[name] for number, name in fragments.items()}
