"""Globals, at home and on the nodes that mirror them.

A node keeps one mirror of each module whose functions are pinned to it, for as long as it lives.
A global is copied into it once for each time that it is bound at home. That is why a function can
be defined again while the model that it loaded stays loaded.
"""

from __future__ import annotations

import builtins
import itertools
import sys
import weakref
import zlib
from collections import deque
from typing import Any, NamedTuple

from dcesh_ray.handles.context import current_node
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.shipping.imports import UserModules

Globals = dict[str, Any]


class Module(NamedTuple):
    home: str
    name: str
    file: str | None
    #: 0 for a module that can be imported; else what tells it from others of that name.
    identity: int
    #: In a named network, what tells one driver's text of it from another's.
    digest: int = 0


class Mirror:
    """Marks a node's copy of a module's globals. It pickles as those of the node it reaches."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.home = module.home

    def __reduce__(self) -> tuple[Any, ...]:
        return space_of, (self.module,)


def space_of(module: Module) -> Globals:
    return Namespaces.of(current_node()).space_of(module)


#: The life that saw a global bound, and a number that grows with each binding.
Version = tuple[str, int]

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
        #: For each copy that was sent, the objects inside it; and the table that came with it here.
        self.sent: dict[Version, list[Any]] = {}
        self.received: Version | None = None
        #: What the node's `Observer` remembers about it.
        self.notes: dict[Any, Any] = {}

    def is_current(self) -> bool:
        return not self.is_replaced and self.space.get(self.name, Unbound) is self.value


class Namespaces:
    """What the Python front end keeps on one node."""

    def __init__(self, node: Node) -> None:
        self.node_id = node.node_id
        self._membership, self._lender = node.membership, node.lender
        #: For each module that drivers share: those whose text the node has, and its digest.
        self._sharers: dict[str, tuple[int, set[str]]] = {}
        #: What a driver last gave each of its globals: (the module's digest, the value's id).
        self._delivered: dict[tuple[str, str], tuple[int, int]] = {}
        self._have = node.code_cache.have
        self._spaces: dict[Module, Globals] = {}
        #: The files of the scripts among those, by the id of their globals.
        self._files: dict[int, str] = {}
        self._bindings: dict[tuple[Module, str], Binding] = {}
        #: In a driver: those of its scripts, until the watch on rebinding takes them.
        self.new_bindings: deque[Binding] = deque()
        self._imports: UserModules | None = None
        if node.scheduler.owns_process:
            self._imports = UserModules(lambda name: name in node.updates.modules)
        #: The objects inside the globals that came here, for later globals that share them.
        self.tables: dict[Version, list[Any]] = {}
        #: How many times a module has been reloaded. No `Definition` outlasts that.
        self.edits = 0
        #: Driver -> the mirror of its script.
        self._mains: dict[str | None, Globals] = {}
        #: Pinned functions by their identity, so that each has one face on this node.
        self.pinned: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()

    @staticmethod
    def of(node: Node) -> Namespaces:
        state = node.code_cache.state
        found: Namespaces = state.get(__name__) or state.setdefault(__name__, Namespaces(node))
        return found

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
        module = Module(self.node_id, name, file, identity, self._digest(name, identity))
        self._spaces[module] = space
        return module

    def _digest(self, name: str, identity: int) -> int:
        is_shared = self._membership.roster.is_named and not identity
        source = self._lender.modules.read(name) if is_shared else None
        return 0 if source is None else zlib.crc32(source.text)

    def _may_share(self, module: Module) -> bool:
        """A driver whose text differs from one that is in use gets globals of its own."""
        digest, sharers = self._sharers.get(module.name, (module.digest, set()))
        if digest != module.digest:
            if self._membership.roster.still_using(sharers, module.home):
                return False
            sharers = set()
        self._sharers[module.name] = module.digest, sharers | {module.home}
        return True

    def space_of(self, module: Module) -> Globals:
        if module not in self._spaces:
            _, name, file, identity, _ = module
            imports = self._imports if not identity and self._may_share(module) else None
            space = {} if imports is None else imports.namespace(name)
            space.update({"__name__": name, "__builtins__": builtins, MIRROR: Mirror(module)})
            if file is not None and "__file__" not in space:
                package = name if file.endswith("__init__.py") else name.rpartition(".")[0]
                space.update(__file__=file, __package__=package)
            self._spaces[module] = space
        if module.name == "__main__":
            self._mains[module.home] = self._mains[None] = self._spaces[module]
        return self._spaces[module]

    def main_space(self, home: str | None) -> Globals:
        """The mirror of that driver's script, or else of the last that sent code."""
        return self._mains.get(home) or self._mains.setdefault(None, {"__name__": "__main__"})

    def existing_space(self, name: str) -> Globals | None:
        """The globals of that module, if it is imported or mirrored here."""
        mirrors = (s for m, s in self._spaces.items() if m.name == name and not m.identity)
        return vars(sys.modules[name]) if name in sys.modules else next(mirrors, None)

    def received_names(self, name: str) -> set[str]:
        return {each for module, each in self._bindings if module.name == name}

    def note_edit(self, patched: str | None) -> None:
        """The code of the module `patched` has changed in place, so it must be sent again."""
        self.edits += 1
        for binding in list(self._bindings.values()):
            is_code = any(item is binding.value for item in binding.code or ())
            if is_code and getattr(binding.value, "__module__", "") == patched:
                binding.is_replaced = True

    def binding(self, space: Globals, name: str) -> Binding:
        module = self.module_of(space)
        binding = self._bindings.get((module, name))
        if binding is None or not binding.is_current():
            binding = self._replace(space, module, name, self.next_version())
            if module.identity and module.home == self.node_id and is_driver(self.node_id):
                self.new_bindings.append(binding)
        return binding

    def next_version(self) -> Version:
        return self.node_id, next(_numbers)

    def current_bindings(self) -> list[Binding]:
        """Also lets go of the values that their globals no longer have."""
        for key, binding in list(self._bindings.items()):
            if binding.version[0] == self.node_id and not binding.is_current():
                binding.is_replaced = True
                self._bindings.pop(key, None)
        return list(self._bindings.values())

    def keep_current_tables(self, have: dict[Any, int]) -> dict[Version, list[Any]]:
        """The tables in `have` whose globals are as they were sent. The others leave `have`."""
        # First, as a table that another thread sends enters `sent` before it enters `have`.
        tables = {key for key in list(have) if not isinstance(key[0], Module)}
        current = {
            table: items
            for binding in self.current_bindings()
            for table, items in list(binding.sent.items())
            if table in tables
        }
        for table in tables - current.keys():
            have.pop(table, None)
        return current

    def receive(
        self, module: Module, name: str, version: Version, value: Any, table: tuple[Version, Any]
    ) -> None:
        space = self.space_of(module)
        if MIRROR not in space or not is_new(self._have, module, name, version):
            return
        is_first = (module, name, version[0]) not in self._have
        self._have[module, name, version[0]] = version[1]
        if not module.identity and self._imports and self._imports.namespace(module.name) is space:
            if is_first and self._is_own_state(self._imports, module, name, value):
                return
            self._delivered[module.name, name] = module.digest, id(value)
        space[name] = value
        # It keeps its version if we pass it on, and so overwrites no other node's copy.
        binding = self._replace(space, module, name, version)
        if table[1]:
            binding.received = table[0]
            self.tables[table[0]], self._have[table[0]] = table[1], 1

    def _is_own_state(self, imports: UserModules, module: Module, name: str, value: Any) -> bool:
        """Whether the global of a shared module stays as it is, as a new driver first sends it."""
        space = imports.namespace(module.name)
        if (module.name, name) not in self._delivered:
            return imports.has_rebound(module.name, name)
        digest, given = self._delivered[module.name, name]
        is_a_container = type(value) in (list, dict, set) and digest == module.digest
        return name in space and (id(space[name]) != given or is_a_container)

    def forget(self, node_ids: set[str]) -> None:
        """Drop the mirrors of drivers that have gone. What still runs holds its own globals."""
        for module, name in [key for key in self._bindings if key[0].home in node_ids]:
            self.tables.pop(table := self._bindings.pop((module, name)).received, None)  # type: ignore[arg-type]
            self._have.pop(table, None)
        for key in [key for key in self._have if getattr(key[0], "home", None) in node_ids]:
            del self._have[key]
        self._spaces = {m: space for m, space in self._spaces.items() if m.home not in node_ids}
        self._mains = {
            h: s for h, s in self._mains.items() if not (MIRROR in s and s[MIRROR].home in node_ids)
        }
        for _, sharers in self._sharers.values():
            sharers -= node_ids

    def _replace(self, space: Globals, module: Module, name: str, version: Version) -> Binding:
        if (old := self._bindings.get((module, name))) is not None:
            old.is_replaced = True
            if old.received is not None:
                del self.tables[old.received], self._have[old.received]
        binding = self._bindings[module, name] = Binding(space, module, name, version)
        return binding


def is_new(have: dict[Any, int], module: Module, name: str, version: Version) -> bool:
    return have.get((module, name, version[0]), 0) < version[1]


def is_of_a_module(space: Globals) -> bool:
    name = space.get("__name__", "__main__")
    return name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is space
