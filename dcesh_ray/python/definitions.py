"""A pinned function as it stands at one moment, and how it is loaded on another node."""

from __future__ import annotations

import functools
import importlib
import itertools
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from dcesh_ray.node import Code, Node
from dcesh_ray.node.blame import Part, cannot_pack
from dcesh_ray.node.context import current_node
from dcesh_ray.node.crossing import AS_CODE, Packer, Parcel
from dcesh_ray.node.frames import calls_user_code
from dcesh_ray.node.pointers import homebound_classes
from dcesh_ray.python.namespaces import Binding, Module, Namespaces, Unbound, is_new
from dcesh_ray.python.uses import Uses, content, is_importable

if TYPE_CHECKING:
    from dcesh_ray.python.pinned import Pinned

_ages = itertools.count(1)
_ATTRIBUTES = (
    "__name__",
    "__qualname__",
    "__module__",
    "__doc__",
    "__defaults__",
    "__kwdefaults__",
)


class Definition(Code):
    """Never changes. When a global that it reaches is bound again, a new one takes its place."""

    def __init__(self, node: Node, pinned: Pinned) -> None:
        self.node = node
        self.age = next(_ages)
        self._root, self._inner, self._name = pinned._original, pinned._inner, pinned.__name__
        self._spaces = spaces = Namespaces.of(node)
        self._uses = Uses(spaces, self._root, self._inner)
        # A change behind another pinned function counts too: our node must learn to call it anew.
        watched = dict(self._uses.bindings)
        others = {id(pinned): pinned}
        self._cells: list[tuple[CellType, Any]] = []
        waiting = list(self._uses.pinned)
        while waiting:
            other = waiting.pop()
            if id(other) in others:
                continue
            others[id(other)] = other
            if other._original is not None:
                uses = Uses(spaces, other._original, other._inner)
                watched.update(uses.bindings)
                self._cells += [(cell, content(cell)) for cell in other._cells]
                waiting += uses.pinned
        self._watched = list(watched.values())

    def is_current(self) -> bool:
        for binding in self._watched:
            if binding.is_replaced or binding.space.get(binding.name, Unbound) is not binding.value:
                return False
        return not self._cells or all(content(cell) is value for cell, value in self._cells)

    def part(self, locus: str, have: Any) -> Parcel:
        uses = self._uses
        new = [
            binding
            for binding in uses.bindings.values()
            if binding.value is not Unbound
            and is_new(have, binding.module, binding.name, binding.version)
        ]
        bindings = [(b.module, b.name, b.version, b.value) for b in new]
        # The last two are there to be loaded: that imports the one, and renews the other.
        loaded = (list(uses.submodules.values()), uses.pinned)
        try:
            return self._packer(
                functools.partial(_install, self._root, self._inner, bindings, loaded)
            ).pack()
        except Exception as error:
            raise cannot_pack(self._parts(new), self._try, error) from None

    def _packer(self, value: Any) -> Packer:
        return _CodePacker(self.node, value, self._uses, self._inner)

    def _try(self, value: Any) -> None:
        self._packer(value).dump(value)

    def _parts(self, bindings: list[Binding]) -> Iterator[Part]:
        for binding in bindings:
            yield (
                f"the global `{binding.name}`, which `{self._name}` uses,",
                binding.name,
                binding.value,
            )
        for function in self._uses.copied:
            for name, cell in zip(
                function.__code__.co_freevars, function.__closure__ or (), strict=True
            ):
                if function is not self._inner and name != "__class__":
                    yield f"`{name}`, which `{function.__name__}` captures,", name, content(cell)
            yield f"a default of `{function.__name__}`", "defaults", function.__defaults__
        yield f"`{self._name}`", self._name, self._root


class _CodePacker(Packer):
    class_rank = AS_CODE

    def __init__(self, node: Node, root: Any, uses: Uses, inner: FunctionType | None) -> None:
        super().__init__(node, root, pointers=uses.captured)
        self._copied = uses.copied
        self._inner = inner
        self._shells: dict[int, _EmptyCell] = {}

    def copy_function(self, function: Any) -> Any:
        if type(function) is functools._lru_cache_wrapper and (
            function.__wrapped__ in self._copied or not is_importable(function)
        ):
            return _cached, (function.__wrapped__, function.cache_parameters())
        if type(function) is not FunctionType or function not in self._copied:
            return super().copy_function(function)
        space = function.__globals__
        module = Namespaces.of(self.node).module_of(space) if self._copied[function] else None
        cells = function.__closure__ or ()
        attributes = {name: getattr(function, name) for name in _ATTRIBUTES} | vars(function)
        # What the pinned function itself captures comes with each call.
        contents = [] if function is self._inner else list(map(content, cells))
        shells = [self._shells.setdefault(id(cell), _EmptyCell()) for cell in cells]
        args = (function.__code__, module or space["__name__"], shells)
        return _function, args, (attributes, contents), None, None, _fill_function


class _EmptyCell:
    """One for each cell, so that functions that share a variable still do."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _cell, ()


def _cell(value: Any = Unbound) -> CellType:
    return CellType() if value is Unbound else CellType(value)


def _function(code: CodeType, module: Module | str, cells: list[CellType]) -> FunctionType:
    if isinstance(module, str):
        space = vars(importlib.import_module(module))
    else:
        space = Namespaces.of(current_node()).space_of(module)
    return FunctionType(code, space, closure=tuple(cells))


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], list[Any]]) -> None:
    for name, value in state[0].items():
        setattr(function, name, value)
    _fill_cells(function, state[1])


def _fill_cells(function: FunctionType, values: Any) -> None:
    for cell, value in zip(function.__closure__ or (), values, strict=False):
        if value is not Unbound:
            cell.cell_contents = value


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _install(root: Any, inner: FunctionType | None, bindings: list[Any], _: object) -> Any:
    spaces = Namespaces.of(current_node())
    for binding in bindings:
        spaces.receive(*binding)
    if isinstance(root, type):
        homebound_classes.add(root)
    if inner is None or not inner.__closure__:
        return {0: root}
    return {0: _taking_captured(root, inner)}


def _taking_captured(root: Any, inner: FunctionType) -> Callable[..., Any]:
    """`root`, taking first the variables that `inner` captures."""
    count = len(inner.__code__.co_freevars)

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        function = root
        if root is inner:
            # Fresh cells, so that calls that overlap keep their own copies.
            cells = tuple(map(_cell, args[:count]))
            function = FunctionType(
                inner.__code__, inner.__globals__, None, inner.__defaults__, cells
            )
            function.__kwdefaults__ = inner.__kwdefaults__
        else:
            # A decorator holds `inner` itself, and its own state must last from call to call.
            _fill_cells(inner, args)
        return function(*args[count:], **kwargs)

    call.__name__ = inner.__name__
    return call
