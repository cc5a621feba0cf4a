"""Globals, at home and on the nodes that mirror them.

A node keeps one mirror of each module whose functions are pinned to it, for as long as it lives.
A global is copied into it once for each time that it is bound at home. That is why a function can
be defined again while the model that it loaded stays loaded.

Each binding has a version, and a node's `have` table maps (module, name, sender) to the latest
version that it has. A global is *the locus's own* when its value is not the one that an import or
a driver last gave it. A new binding at home replaces such a value; a first delivery, an import or
a reload does not.
"""

from __future__ import annotations

import builtins
import itertools
import sys
import weakref
import zlib
from collections import deque
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray.handles.context import current_node
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.shipping.catalog import Catalog

Globals = dict[str, Any]


class Module(NamedTuple):
    """Names one set of globals on every node."""

    home: NodeId
    name: str
    file: str | None
    #: This is 0 for a module that can be imported. For a script it is the id of its globals.
    identity: int
    #: In a named network, this tells one driver's text of the module from another's.
    digest: int = 0


class Mirror:
    """Marks a node's copy of a module's globals. It unpickles as the receiver's own copy."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.home = module.home

    def __reduce__(self) -> tuple[Any, ...]:
        return space_of, (self.module,)


def space_of(module: Module) -> Globals:
    return Namespaces.of(current_node()).space_of(module)


#: The node that saw a global bound, and a number that grows with each binding.
Version = tuple[NodeId, int]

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
        #: The code inside the value. It is found once, so that a large value is searched once.
        self.code: list[Any] | None = None
        #: For each copy of the value that was sent, the table of the objects inside it.
        self.sent: dict[Version, list[Any]] = {}
        #: The table that came to this node with the value.
        self.received: Version | None = None
        #: What the node's `Observer` remembers about it.
        self.notes: dict[Any, Any] = {}

    def is_current(self) -> bool:
        return not self.is_replaced and self.space.get(self.name, Unbound) is self.value


class Namespaces:
    """The globals that one node has sent or received."""

    def __init__(self, node: Node) -> None:
        self.node_id = node.node_id
        self._node, self._lender = node, node.lender
        #: For each shared module: the digest of this node's text, and the drivers that use it.
        self._sharers: dict[str, tuple[int, set[NodeId]]] = {}
        #: For each module and global: a test for the value that it was last given.
        self._given: dict[str, dict[str, Callable[[Any], bool]]] = {}
        #: For each global that a driver has delivered: the digest of that driver's module.
        self._delivered: dict[tuple[str, str], int] = {}
        self._have = node.code_cache.have
        self._spaces: dict[Module, Globals] = {}
        #: The files of the scripts, by the id of their globals.
        self._files: dict[int, str] = {}
        self._bindings: dict[tuple[Module, str], Binding] = {}
        #: In a driver: the new bindings of its scripts, until `RebindingWatch` takes them.
        self.new_bindings: deque[Binding] = deque()
        #: Whether a mirror is the namespace of the module that this process would import.
        self.shares_modules = False
        #: Whether every node is in this process, so that an imported module needs no mirror.
        self.shares_process = False
        #: There, on a locus: its own code for each pinned function that it found in a module.
        self.definitions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        #: The modules that hold those mirrors, whether or not they have been imported.
        self.mirrors: dict[str, ModuleType] = {}
        #: The globals of imported modules that a driver has assigned, as (module, name).
        self.assigned: set[tuple[str, str]] = set()
        #: The objects inside the globals that came here, for later globals that share them.
        self.tables: dict[Version, list[Any]] = {}
        #: How many times a module has been reloaded. A reload outdates every `Definition`.
        self.edits = 0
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
    def catalog(self) -> Catalog | None:
        """Return the user's modules, if this node is a driver."""
        return self._lender.modules if isinstance(self._lender.modules, Catalog) else None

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
        is_shared = self._node.roster.is_named and not identity
        source = self._lender.modules.read(name) if is_shared else None
        return 0 if source is None else zlib.crc32(source.text)

    def _may_share(self, module: Module) -> bool:
        """Tell whether a driver may use the shared module: not if another text is in use."""
        digest, sharers = self._sharers.get(module.name, (module.digest, set()))
        if digest != module.digest:
            if still_using(self._node, sharers, module.home):
                return False
            sharers = set()
        self._sharers[module.name] = module.digest, sharers | {module.home}
        return True

    def space_of(self, module: Module) -> Globals:
        if module not in self._spaces:
            _, name, file, identity, _ = module
            is_shared = self.shares_modules and not identity and self._may_share(module)
            space = self._shared_space(name) if is_shared else {}
            space.update({"__name__": name, "__builtins__": builtins, MIRROR: Mirror(module)})
            if file is not None and "__file__" not in space:
                package = name if file.endswith("__init__.py") else name.rpartition(".")[0]
                space.update(__file__=file, __package__=package)
            self._spaces[module] = space
        if module.name == "__main__":
            self._mains[module.home] = self._mains[None] = self._spaces[module]
        return self._spaces[module]

    def _shared_space(self, name: str) -> Globals:
        return vars(sys.modules.get(name) or self.mirrors.setdefault(name, ModuleType(name)))

    def own_mirrors(self) -> list[Globals]:
        """List the copies of other nodes' globals that this node has made."""
        return [space for module, space in self._spaces.items() if module.home != self.node_id]

    def main_space(self, home: NodeId | None) -> Globals:
        """Return the mirror of that driver's script, or else of the last that sent code."""
        return self._mains.get(home) or self._mains.setdefault(None, {"__name__": "__main__"})

    def existing_space(self, name: str) -> Globals | None:
        """Return the globals of that module, if it is imported or mirrored here."""
        mirrors = (s for m, s in self._spaces.items() if m.name == name and not m.identity)
        return vars(sys.modules[name]) if name in sys.modules else next(mirrors, None)

    def received_names(self, name: str) -> set[str]:
        return {each for module, each in self._bindings if module.name == name}

    def note_edit(self, patched: str | None) -> None:
        """Outdate all definitions, and the code of the module `patched`, which changed in place."""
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
        """List the bindings, and let go of the values that their globals no longer have."""
        for key, binding in list(self._bindings.items()):
            if binding.version[0] == self.node_id and not binding.is_current():
                binding.is_replaced = True
                self._bindings.pop(key, None)
        return list(self._bindings.values())

    def keep_current_tables(self, have: dict[Any, int]) -> dict[Version, list[Any]]:
        """Return the tables in `have` whose globals are as they were sent, and drop the others."""
        # Read `have` first: a table that another thread sends enters `sent` before `have`.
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
        if self.shares_modules and not module.identity and self._shared_space(module.name) is space:
            if is_first and self._outlasts_first_delivery(module, space, name, value):
                return
            self._delivered[module.name, name] = module.digest
            self._given.setdefault(module.name, {})[name] = _test_for(value)
        space[name] = value
        # It keeps its version if we pass it on, and so overwrites no other node's copy.
        binding = self._replace(space, module, name, version)
        if table[1]:
            binding.received = table[0]
            self.tables[table[0]], self._have[table[0]] = table[1], 1

    def _outlasts_first_delivery(
        self, module: Module, space: Globals, name: str, value: Any
    ) -> bool:
        # A container that an earlier driver delivered may have been filled here since.
        is_from_same_text = self._delivered.get((module.name, name)) == module.digest
        may_be_filled = is_from_same_text and name in space and type(value) in (list, dict, set)
        return may_be_filled or self.is_own(module.name, space, name)

    def note_given(self, module: str, space: Globals, before: Globals) -> None:
        """Record what an import or a driver has bound since the globals were as in `before`."""
        given = self._given.setdefault(module, {})
        for name, value in list(space.items()):
            if before.get(name, Unbound) is not value:
                given[name] = _test_for(value)

    def is_own(self, module: str, space: Globals, name: str) -> bool:
        """Tell whether code on this node has bound a module's global since it was last given."""
        if name not in space or module not in self._given:
            return False
        is_given = self._given[module].get(name)
        return module in sys.modules if is_given is None else not is_given(space[name])

    def forget(self, node_ids: set[NodeId]) -> None:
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


def still_using(node: Node, users: set[NodeId], asker: NodeId) -> set[NodeId]:
    """Return those of `users` that would be hurt if `asker` changed something that they use."""
    roster = node.roster
    # A driver that is away may never return, so it counts only while a call of its runs here.
    idle = roster.away.difference(node.incoming.drivers_served()) if roster.away else roster.away
    return users & (roster.drivers_with_jobs | (roster.drivers - idle - {asker}))


def _test_for(value: Any) -> Callable[[Any], bool]:
    """Make a test for this very object, which keeps it alive only if it has no weak reference."""
    try:
        reference = weakref.ref(value)
    except TypeError:
        return lambda other: other is value
    return lambda other: other is not None and other is reference()


def is_new(have: dict[Any, int], module: Module, name: str, version: Version) -> bool:
    return have.get((module, name, version[0]), 0) < version[1]


def is_of_a_module(space: Globals) -> bool:
    name = space.get("__name__", "__main__")
    return name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is space
