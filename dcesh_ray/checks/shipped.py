"""Warnings for the driver's changes to what a locus has already: globals and classes.

A locus loads each of these once. A watch begins when one of them leaves, and is consulted before
each call that uses it. A call looks only at what its own function reaches.
"""

from __future__ import annotations

import dis
import functools
from collections.abc import Iterable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from dcesh_ray._errors import LostChangeWarning
from dcesh_ray._frames import warn_at_call_site
from dcesh_ray.checks.module_globals import ModuleGlobals
from dcesh_ray.checks.watch import GlobalWatch
from dcesh_ray.node import Node
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.kinds import is_same
from dcesh_ray.shipping.code_walk import content, parts_of
from dcesh_ray.shipping.definitions import Definition, Piece
from dcesh_ray.shipping.namespaces import Binding
from dcesh_ray.shipping.observer import Observer, Text

#: The keys of what we keep in the `notes` of bindings and pieces.
_WATCH, _HAS_BEEN_CALLED = "watch", "has been called"


class Shipped(Observer):
    """Hears what leaves this node, and warns if it changes afterwards."""

    def __init__(self, node: Node) -> None:
        self._locus = node.locus
        self.modules = ModuleGlobals()

    def warn_if_stale(self, definition: Definition) -> None:
        """Warn of changes that a call of `definition` will not see."""
        own = definition.pieces[0]
        if _HAS_BEEN_CALLED not in own.notes:
            own.notes[_HAS_BEEN_CALLED] = True
            _warn_of_nonlocals(own.inner, definition.name)
        if not definition.bindings and not any(isinstance(p.root, type) for p in definition.pieces):
            definition.may_go_stale = False
        for binding in definition.bindings:
            if (watch := binding.notes.get(_WATCH)) is not None and watch.has_changed():
                _warn(
                    f"the global `{binding.name}` was changed in place, but `{definition.name}` "
                    "goes on using the copy that its locus already has. Bind the name to a new "
                    "object, pass it as an argument, or make it a dc.ref(...)"
                )
        for piece in definition.pieces:
            if (pinned_class := piece.notes.get(_WATCH)) is not None:
                pinned_class.warn_if_changed()
        if self.modules.are_known and own.locus != self._locus:
            self.modules.warn(definition, self._locus)

    def on_passed(self, definition: Definition) -> None:
        self.warn_if_stale(definition)

    def on_sent(self, definition: Definition, bindings: list[Binding]) -> None:
        for binding in bindings:
            if _WATCH not in binding.notes:
                binding.notes[_WATCH] = _watch_script_global(binding)
        own = definition.pieces[0]
        if isinstance(own.root, type) and _WATCH not in own.notes:
            own.notes[_WATCH] = _SentClass(own.root)

    def on_class_resent(self, piece: Piece) -> None:
        piece.notes.pop(_WATCH, None)  # This change does cross, and a new watch begins then.

    def on_assigned(self, module: str, name: str) -> None:
        self.modules.note_assigned(module, name)

    def on_loaded(self, module: str) -> None:
        self.modules.note_loaded(module)

    def on_new_code(self, modules: dict[str, ModuleType], texts: Iterable[Text]) -> None:
        self.modules.read(modules, texts)


def _watch_script_global(binding: Binding) -> GlobalWatch | None:
    is_the_scripts = binding.module.identity and MIRROR not in binding.space
    if not is_the_scripts or binding.name.startswith("_"):
        return None
    return GlobalWatch(binding.value, [binding.module.name]) or None


class _SentClass:
    """A pinned class as it left: its attributes, and the variables that its methods capture."""

    def __init__(self, cls: type) -> None:
        self._name = cls.__name__
        self._attributes = GlobalWatch(cls.__mro__, ["__main__"])
        self._captured = [(name, cell, content(cell)) for name, cell in _cells_of_methods(cls)]

    def warn_if_changed(self) -> None:
        for name, cell, value in self._captured:
            if not is_same(content(cell), value):
                self._captured = []
                self._warn(f"the captured variable `{name}`", "Pass it as an argument")
                break
        if self._attributes.has_changed():
            self._warn(
                "an attribute", "Change it in a class method, which runs there, or on an instance"
            )

    def _warn(self, what: str, remedy: str) -> None:
        _warn(
            f"{what} of the pinned class `{self._name}` was changed here, but its locus keeps the "
            f"one that it has. {remedy}"
        )


def _cells_of_methods(cls: type) -> Iterator[tuple[str, CellType]]:
    members: list[Any] = list(vars(cls).values())
    for member in members:
        members += [part for part in parts_of(member).values() if part is not None]
        if type(member) is FunctionType:
            code = member.__code__
            if code.co_qualname.startswith(f"{cls.__qualname__}."):
                yield from zip(code.co_freevars, member.__closure__ or (), strict=True)


def _warn_of_nonlocals(function: Any, name: str) -> None:
    if function is not None and (assigned := _assigned_nonlocals(function.__code__)):
        _warn(
            f"`{name}` assigns its copy of `{min(assigned)}`, and the change is lost after each "
            "call. Return the value, or keep it in a global, a pinned class or a dc.ref(...)"
        )


@functools.lru_cache(maxsize=4096)
def _assigned_nonlocals(code: CodeType) -> frozenset[str]:
    """Name the captured variables that `code` assigns, also from a function inside it."""
    if not code.co_freevars:
        return frozenset()
    names = {i.argval for i in dis.get_instructions(code) if i.opname == "STORE_DEREF"}
    nested = (_assigned_nonlocals(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(names.union(*nested).intersection(code.co_freevars))


def _warn(message: str) -> None:
    warn_at_call_site(message, LostChangeWarning)
