"""Pickling code, so that on the far side it uses that node's globals and shares their objects."""

from __future__ import annotations

import importlib
import pickle
import pkgutil
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from dcesh_ray._cpython import LruCacheWrapper
from dcesh_ray.handles import RemoteCallable, current_node
from dcesh_ray.node import Node
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.hints import annotations_of
from dcesh_ray.serialize.identities import reduce_cached
from dcesh_ray.serialize.kinds import FUNCTIONS, is_plain
from dcesh_ray.serialize.payloads import try_packing
from dcesh_ray.serialize.pointers import Code, Proxy
from dcesh_ray.shipping.code_walk import content
from dcesh_ray.shipping.namespaces import Binding, Module, Namespaces, Unbound, Version, space_of
from dcesh_ray.shipping.uses import Uses

#: A global with more objects than this inside it shares none of them with later globals.
MOST_SHARED = 100_000
_ATTRIBUTES = (
    "__name__",
    "__qualname__",
    "__module__",
    "__doc__",
    "__defaults__",
    "__kwdefaults__",
)


class Contents:
    """Pickles as a table of the objects met since the last one: those inside `binding`'s value.

    A global that is loaded later refers into the table, so an optimiser still holds the very
    parameters of the model that was loaded before it.
    """

    def __init__(self, binding: Binding | None) -> None:
        self.binding = binding


class Delivery:
    """Binds one global as soon as it is unpickled: a later one's `__setstate__` may use it."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding

    def rank(self) -> int:
        """Order the deliveries so that the values which depend on least come first."""
        kind = type(value := self._binding.value)
        if issubclass(kind, ModuleType) or is_plain(value):
            return 0
        return 1 if issubclass(kind, FUNCTIONS) else 2 if issubclass(kind, type) else 3

    def __reduce__(self) -> tuple[Any, ...]:
        each = self._binding
        return _receive, (each.module, each.name, each.version, each.value, Contents(each))


def _receive(*binding: Any) -> None:
    Namespaces.of(current_node()).receive(*binding)


class CodePacker(Packer):
    def __init__(
        self, node: Node, root: Any, uses: Uses, inner: FunctionType | None, most: int | None
    ) -> None:
        super().__init__(node.endpoint, root, pointers=uses.captured, most=most)
        #: The tables of objects that the pickle has, for each global.
        self.tables: list[tuple[Binding, Version, list[Any]]] = []
        self._spaces = Namespaces.of(node)
        self._copied = uses.copied
        self._inner = inner
        self._met: set[int] = set()
        self._shells: dict[int, _EmptyCell] = {}

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not Contents:
            return super().reducer_override(obj)
        # Pickle's memo has all that it has met so far, and writing those again costs a reference.
        met = self.memo.copy()
        fresh = [met[key][1] for key in met.keys() - self._met if _has_identity(met[key][1])]
        self._met = set(met)
        version = self._spaces.next_version()
        if obj.binding is None or len(fresh) > MOST_SHARED:
            fresh = []
        else:
            self.tables.append((obj.binding, version, fresh))
        return tuple, ((version, tuple(fresh)),)

    def _annotations(self, function: FunctionType) -> dict[str, Any]:
        try:
            try_packing(self.endpoint, annotations := annotations_of(function))
        except Exception:  # Annotations are no reason for a call to fail.
            return {}
        return annotations

    def copy_function(self, function: Any) -> Any:
        if type(function) is LruCacheWrapper and function.__wrapped__ in self._copied:
            return reduce_cached(function)
        if type(function) is not FunctionType or function not in self._copied:
            return super().copy_function(function)
        space = function.__globals__
        module = self._spaces.module_of(space) if self._copied[function] else None
        cells = function.__closure__ or ()
        attributes = {name: getattr(function, name) for name in _ATTRIBUTES} | vars(function)
        attributes["__annotations__"] = self._annotations(function)
        # What the pinned function itself captures comes with each call.
        contents = [] if function is self._inner else list(map(content, cells))
        shells = [self._shells.setdefault(id(cell), _EmptyCell()) for cell in cells]
        args = (function.__code__, module or space["__name__"], shells)
        return _function, args, (attributes, contents), None, None, _fill_function


class _EmptyCell:
    """Stands for one cell, so that functions that share a variable still share it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return make_cell, ()


def make_cell(value: Any = Unbound) -> CellType:
    return CellType() if value is Unbound else CellType(value)


def _function(code: CodeType, module: Module | str, cells: list[CellType]) -> FunctionType:
    space = vars(importlib.import_module(module)) if isinstance(module, str) else space_of(module)
    return FunctionType(code, space, closure=tuple(cells))


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], list[Any]]) -> None:
    for name, value in state[0].items():
        setattr(function, name, value)
    fill_cells(function, state[1])


def fill_cells(function: FunctionType, values: Any) -> None:
    for cell, value in zip(function.__closure__ or (), values, strict=False):
        if value is not Unbound:
            cell.cell_contents = value


class StandsFor:
    """Pickles as a call, whose result takes its place on the far side."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


#: Returns what to send in the place of an object that the far side has already, or else None.
Substitute = Callable[[Any], StandsFor | None]


class _SubstitutingPacker(CodePacker):
    substitute: Substitute

    def persistent_id(self, obj: Any) -> StandsFor | None:
        return self.substitute(obj)


def packer_for(
    node: Node, root: Any, uses: Uses, inner: Any, substitute: Substitute | None, most: int | None
) -> CodePacker:
    if substitute is None:  # The hook costs a call for each object.
        return CodePacker(node, root, uses, inner, most)
    packer = _SubstitutingPacker(node, root, uses, inner, most)
    packer.substitute = substitute
    return packer


def by_name(module: str, name: str) -> StandsFor:
    return StandsFor(pkgutil.resolve_name, f"{module}:{name}")


def in_table(table: Version, index: int) -> StandsFor:
    return StandsFor(_shared, table, index)


def _shared(table: Version, index: int) -> Any:
    return Namespaces.of(current_node()).tables[table][index]


_WITHOUT_IDENTITY = (
    *(str, bytes, tuple, frozenset, type, CodeType, ModuleType, pickle.PickleBuffer, *FUNCTIONS),
    *(Proxy, RemoteCallable, Code, Contents, Delivery, _EmptyCell, StandsFor),
)


def _has_identity(item: Any) -> bool:
    return not issubclass(type(item), _WITHOUT_IDENTITY)
