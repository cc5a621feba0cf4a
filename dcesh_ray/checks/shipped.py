"""Warnings for changes to what a locus has loaded already: globals and pinned classes."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType

from dcesh_ray.checks import staleness
from dcesh_ray.checks.alterations import Alterations
from dcesh_ray.checks.class_watch import ClassWatch
from dcesh_ray.checks.globals_read import GlobalsRead
from dcesh_ray.node import Node
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.shipping.definitions import Definition, Piece
from dcesh_ray.shipping.namespaces import Binding
from dcesh_ray.shipping.observer import Observer, Text


class ShippedWatch(Observer):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._modules: dict[str, ModuleType] = {}
        self._altered: dict[int, staleness.Altered] = {}
        self._alterations = Alterations(self._modules, self._altered)

    def on_sent(self, definition: Definition, bindings: list[Binding]) -> None:
        for binding in bindings:
            is_the_scripts = binding.module.identity and MIRROR not in binding.space
            had_left, binding.notes["has_left"] = "has_left" in binding.notes, True
            if is_the_scripts and not (had_left or binding.name.startswith("_")):
                with suppress(Exception):  # Another thread may be changing it.
                    if outline := staleness.Outline(binding.value, [binding.module.name]):
                        binding.notes["outline"] = outline
        piece = definition.pieces[0]
        if isinstance(piece.root, type):
            piece.notes.setdefault("class", ClassWatch(piece.root)).note_leaving()

    def on_passed(self, definition: Definition) -> None:
        self.warn_if_stale(definition)

    def on_new_subclass(self, piece: Piece) -> None:
        if "class" in piece.notes:
            piece.notes["class"].start_again()

    def on_assigned(self, module: str, name: str) -> None:
        self._alterations.note_assigned(module, name)

    def on_loaded(self, module: str) -> None:
        self._alterations.note_reloaded(module)

    def on_new_code(self, modules: dict[str, ModuleType], texts: Iterable[Text]) -> None:
        self._modules.update(modules)
        self._alterations.read(texts)

    def warn_if_stale(self, definition: Definition) -> None:
        own, here = definition.pieces[0], self._node.locus
        if "globals" not in definition.notes:
            pieces = [p for p in definition.pieces if p is own or p.locus != here]
            roots = [each for p in pieces for each in (p.root, *p.uses.copied)]
            definition.notes["globals"] = GlobalsRead(roots)
            if own.inner is not None and "is_read" not in own.notes:
                own.notes["is_read"] = True
                staleness.warn_of_nonlocals(own.inner.__code__, definition.name)
        for binding in definition.bindings:
            if (outline := binding.notes.get("outline")) is not None and outline.has_changed():
                binding.notes.pop("outline", None)
                staleness.warn_of_global(binding.name, definition.name)
        for piece in definition.pieces:
            if "class" in piece.notes:
                piece.notes["class"].warn_if_changed()
        self._alterations.look()
        if self._altered and own.locus != here:
            definition.notes["globals"].warn(self._altered, definition.bindings, definition.name)
