"""The globals of scripts and modules, at home and on the nodes that mirror them.

A node keeps one mirror of each script whose functions come to it, for as long as it lives. A
module's mirror is the namespace of the module that the node would import.
"""

from __future__ import annotations

import builtins
import sys
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray.handles.context import current_node
from dcesh_ray.node import Node
from dcesh_ray.node.code import ModuleTables
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId

Globals = dict[str, Any]


class Module(NamedTuple):
    """Names one set of globals on every node."""

    home: NodeId
    name: str
    file: str | None
    #: This is 0 for a module that can be imported. For a script it is the id of its globals.
    identity: int


class Mirror:
    """Marks a node's copy of a module's globals. It unpickles as the receiver's own copy."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.home = module.home

    def __reduce__(self) -> tuple[Any, ...]:
        return space_of, (self.module,)


def space_of(module: Module) -> Globals:
    return Namespaces.of(current_node()).space_of(module)


class Namespaces:
    """The globals that one node has sent or received."""

    def __init__(self, node: Node) -> None:
        self.node_id = node.node_id
        self._node, self._lender = node, node.lender
        #: Where a node has several versions of modules: takes a name and whether to make a mirror,
        #: and gives the calling code's package and globals, or None if no driver has the module.
        self.find_module: Callable[[str, bool], Any] | None = None
        self._spaces: dict[Module, Globals] = {}
        #: This node's own scripts, by their keys.
        self._scripts: dict[str, Globals] = {}
        #: The files of the scripts, by the id of their globals.
        self._files: dict[int, str] = {}
        #: Whether a mirror is the namespace of the module that this process would import.
        self.shares_modules = False
        #: Whether every node is in this process, so that an imported module needs no mirror.
        self.shares_process = False
        #: There, on a locus: its own code for each pinned function that it found in a module.
        self.definitions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        #: The modules that hold those mirrors, whether or not they have been imported.
        self.mirrors: dict[str, ModuleType] = {}
        #: In a driver: the modules with a pinned function. A node need not import them to run it.
        self.mirrored: set[str] = set()
        #: What an import had bound, for each variable that a driver has since given another value.
        self.originals: dict[tuple[Any, str], Any] = {}
        #: The mirror of each driver's script.
        self._mains: dict[NodeId | None, Globals] = {}
        #: Pinned functions by their identity, so that each is one object on this node.
        self.pinned: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()

    @staticmethod
    def of(node: Node) -> Namespaces:
        state = node.code_cache.state
        found: Namespaces = state.get(__name__) or state.setdefault(__name__, Namespaces(node))
        return found

    @property
    def modules(self) -> Any:
        """Return the user's modules, as this node can lend them."""
        return self._lender.modules

    @property
    def tables(self) -> ModuleTables:
        return self._node.code_cache.tables

    def module_of(self, space: Globals) -> Module:
        if MIRROR in space:
            mirror: Mirror = space[MIRROR]
            return mirror.module
        identity = 0 if is_of_a_module(space) else id(space)
        name = space.get("__name__", "__main__")
        # Python deletes a script's `__file__` at its last line, while we may still send its code.
        file = space.get("__file__") or self._files.get(identity)
        if identity and file:
            self._files[identity] = file
        module = Module(self.node_id, name, file, identity)
        self._spaces[module] = self._scripts[f"{self.node_id}#{identity}"] = space
        return module

    def space_of(self, module: Module) -> Globals:
        _, name, file, identity = module
        is_shared = self.shares_modules and not identity
        # In a named network, one driver may have several versions of a module here.
        if (space := self._spaces.get(module)) is None or (is_shared and self.find_module):
            space = self._spaces[module] = self.shared_space(name) if is_shared else {}
            space.update({"__name__": name, "__builtins__": builtins, MIRROR: Mirror(module)})
            if file is not None and "__file__" not in space:
                package = name if file.endswith("__init__.py") else name.rpartition(".")[0]
                space.update(__file__=file, __package__=package)
        if module.name == "__main__":
            self._mains[module.home] = self._mains[None] = space
        return space

    def shared_space(self, name: str) -> Globals:
        if (found := self.find_module and self.find_module(name, True)) is not None:
            return found[1]  # type: ignore[no-any-return]
        return vars(sys.modules.get(name) or self.mirrors.setdefault(name, ModuleType(name)))

    def mirror_of(self, name: str) -> ModuleType | None:
        """Return the module in which an import of that name is to run, if there is one."""
        found = self.find_module and self.find_module(name, False)
        return (found[0] if found else self).mirrors.get(name)

    def own_mirrors(self) -> list[Globals]:
        """List the copies of other nodes' globals that this node has made."""
        return [space for module, space in self._spaces.items() if module.home != self.node_id]

    def main_space(self, home: NodeId | None) -> Globals:
        """Return the mirror of that driver's script, or else of the last that sent code."""
        return self._mains.get(home) or self._mains.setdefault(None, {"__name__": "__main__"})

    def existing_space(self, name: str) -> Globals | None:
        """Return the globals of that module, if it is imported or mirrored here."""
        if (found := self.find_module and self.find_module(name, False)) is not None:
            return found[1]  # type: ignore[no-any-return]
        mirrors = (s for m, s in self._spaces.items() if m.name == name and not m.identity)
        return vars(sys.modules[name]) if name in sys.modules else next(mirrors, None)

    def key_of(self, space: Globals) -> str:
        """Return the name by which every node knows these globals."""
        if is_of_a_module(space) and MIRROR not in space:
            return str(space["__name__"])
        module = self.module_of(space)
        return f"{module.home}#{module.identity}" if module.identity else module.name

    def at_key(self, key: str) -> Globals | None:
        """Return this node's own globals with that key, if it has them."""
        return (
            self._scripts.get(key)
            if "#" in key
            else getattr(sys.modules.get(key), "__dict__", None)
        )

    def forget(self, node_ids: set[NodeId]) -> None:
        """Drop the mirrors of drivers that have gone. What still runs holds its own globals."""
        self._spaces = {m: space for m, space in self._spaces.items() if m.home not in node_ids}
        self._mains = {
            h: s for h, s in self._mains.items() if not (MIRROR in s and s[MIRROR].home in node_ids)
        }

    def forget_spaces(self, spaces: list[Globals]) -> None:
        gone = set(map(id, spaces))
        self._spaces = {m: space for m, space in self._spaces.items() if id(space) not in gone}
        self._scripts = {key: it for key, it in self._scripts.items() if id(it) not in gone}


def is_of_a_module(space: Globals) -> bool:
    name = space.get("__name__", "__main__")
    if name == "__main__" or (module := sys.modules.get(name)) is None:
        return False
    if (
        type(module).__name__ == "Switch"
    ):  # A locus has several versions: see `shipping/packages.py`.
        return bool(module.__dcesh_has__(space))
    return getattr(module, "__dict__", None) is space
