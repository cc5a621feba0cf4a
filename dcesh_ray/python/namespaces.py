"""Globals, at home and on the nodes that mirror them.

A node keeps one mirror of each module whose functions are pinned to it, for as long as it lives.
A global is copied into it once for each time that it is bound at home. That is why a function can
be defined again while the model that it loaded stays loaded.
"""

from __future__ import annotations

import builtins
import itertools
import weakref
from typing import Any

from dcesh_ray.node import Node

Globals = dict[str, Any]
#: A module's name and its file, and what tells it from another of that name.
Module = tuple[str, str | None, int]
#: The life that saw a global bound, and a number that grows with each binding.
Version = tuple[str, int]

_MIRRORS = "__dcesh_mirrors__"
_numbers = itertools.count(1)


class Unbound:
    """Stands for the value of a global or a captured variable that has none."""


class Binding:
    """One global, with one value."""

    def __init__(self, space: Globals, module: Module, name: str, version: Version) -> None:
        self.space = space
        self.module = module
        self.name = name
        self.version = version
        self.value = space.get(name, Unbound)
        self.is_replaced = False
        #: The code inside the value. It is found once, so that a large value is looked at once.
        self.code: list[Any] | None = None


class Namespaces:
    """What the Python front end keeps on one node."""

    def __init__(self, node: Node) -> None:
        self._life = node.life
        self._have = node.library.have
        self._spaces: dict[Module, Globals] = {}
        self._bindings: dict[tuple[Module, str], Binding] = {}
        #: Pinned functions by their identity, so that each has one face on this node.
        self.pinned: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()

    @staticmethod
    def of(node: Node) -> Namespaces:
        state = node.library.state
        found: Namespaces = state.get(__name__) or state.setdefault(__name__, Namespaces(node))
        return found

    def module_of(self, space: Globals) -> Module:
        module: Module | None = space.get(_MIRRORS)
        if module is None:
            module = (space.get("__name__", "__main__"), space.get("__file__"), id(space))
            self._spaces[module] = space
        return module

    def space_of(self, module: Module) -> Globals:
        name, file, _ = module
        space = {"__name__": name, "__builtins__": builtins, _MIRRORS: module}
        if file is not None:
            is_package = file.endswith("__init__.py")
            space.update(__file__=file, __package__=name if is_package else name.rpartition(".")[0])
        return self._spaces.setdefault(module, space)

    def binding(self, space: Globals, name: str) -> Binding:
        module = self.module_of(space)
        binding = self._bindings.get((module, name))
        if binding is None or binding.value is not space.get(name, Unbound):
            binding = self._replace(space, module, name, (self._life, next(_numbers)))
        return binding

    def receive(self, module: Module, name: str, version: Version, value: Any) -> None:
        space = self.space_of(module)
        if _MIRRORS in space and is_new(self._have, module, name, version):
            self._have[module, name, version[0]] = version[1]
            space[name] = value
            # It keeps its version if we pass it on, and so overwrites no other node's copy.
            self._replace(space, module, name, version)

    def _replace(self, space: Globals, module: Module, name: str, version: Version) -> Binding:
        if (old := self._bindings.get((module, name))) is not None:
            old.is_replaced = True
        binding = self._bindings[module, name] = Binding(space, module, name, version)
        return binding


def is_new(have: dict[Any, int], module: Module, name: str, version: Version) -> bool:
    return have.get((module, name, version[0]), 0) < version[1]
