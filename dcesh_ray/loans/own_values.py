"""The globals for which each node has a value of its own, as the driver knows them.

There are two kinds. What a module holds and cannot be copied, each node gets from its own import.
And where a locus has bound a large value to a global that was None, the others still find None.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray._errors import TransferError
from dcesh_ray.loans.following import Following
from dcesh_ray.loans.forms import MISSING, Edit, Look, Puts
from dcesh_ray.loans.functions import original
from dcesh_ray.loans.kinds import Way, treatment_of
from dcesh_ray.loans.packing import Call
from dcesh_ray.loans.stock import Commit, Reader
from dcesh_ray.loans.variables import Key, Own, Stays, Variable, functions_of, is_users, outline_of
from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.walk import SCALARS

_NONE: Look = {None: None}
_UNBOUND: Look = {}


class _Stay(NamedTuple):
    pointer: Any
    node_id: NodeId


class OwnValues:
    def __init__(self, stock: Any, node: Node) -> None:
        self._stock, self._membership = stock, node.membership
        #: By the id of a module's object: what crosses in its place, and the look that says so.
        self.substitutes: dict[int, Call] = {}
        self._looks: dict[int, Look] = {}
        #: The variables that are None for the loci, and a ref here.
        self._stays: dict[Key, _Stay] = {}
        #: The variables for which some locus has a value of its own.
        self._taken: set[Key] = set()

    def shown(self, look_of: Callable[[Key], Look], skipped: Collection[int], key: Key) -> Look:
        """Return the look that loci are to have."""
        look = look_of(key)
        if type(key) is int or type(look) is not dict:
            return look
        value = look.get(None, MISSING)
        if key in self._stays and self._stays[key].pointer is value:
            return _NONE
        if id(value) in self._looks and self._stock.objects[key].is_imported:
            return self._looks[id(value)]
        return _UNBOUND if id(value) in skipped else look

    def note_search(self, search: Following) -> None:
        search.has_pointers |= not self._taken.isdisjoint(search.found)

    def note_change(self, key: Key) -> None:
        """Have every locus give up its own value, as the variable has a new one."""
        if key in self._taken:
            self.forget([key])
            for reader in self._stock.readers.values():
                if key in reader.seen:
                    reader.seen[key] = None

    def forget(self, keys: Iterable[Key]) -> None:
        for key in self._taken.intersection(keys):
            self._stays.pop(key, None)
            self._taken.discard(key)

    def forget_objects(self, ids: Iterable[int]) -> None:
        for each in ids:
            del self._stock.unlent[each]
            self.substitutes.pop(each, None)
            self._looks.pop(each, None)

    # What a module holds

    def set_aside(self, objects: dict[int, Any]) -> bool:
        """Leave the files that modules hold to each node's import. Say if there are any."""
        owners = _owners() if objects else {}
        found = [key for key, obj in objects.items() if key in owners and hasattr(obj, "fileno")]
        for key in found:
            self._set_aside(objects[key], owners[key])
        return bool(found)

    def set_aside_failing(
        self, objects: list[Any], variables: list[Variable], pack: Callable[[Any], None]
    ) -> bool:
        """Do the same for what cannot be packed. The last of `objects` are the deepest."""
        owners, count = _owners(), len(self._looks)
        for each in variables:
            if each.is_imported and isinstance(each.owner, type):
                name = each.owner.__module__, f"{each.owner.__qualname__}.{each.name}"
                owners.setdefault(id(each.value), name)
        suspects = {
            id(obj): obj for obj in objects if id(obj) in owners and type(obj) not in SCALARS
        }
        by_depth = sorted(suspects.values(), key=lambda obj: treatment_of(type(obj)) is Way.LEAF)
        for obj in reversed(by_depth):
            try:
                pack(obj)
            except Exception:
                self._set_aside(obj, owners[id(obj)])
        return len(self._looks) > count

    def _set_aside(self, obj: Any, name: tuple[str, str]) -> None:
        stock = self._stock
        stock.unlent[id(obj)] = obj
        self._looks[id(obj)] = {None: Own(outline_of(obj))}
        # What a function binds later, such as a connection, need not be there after an import.
        if not _is_bound_later(*name):
            self.substitutes[id(obj)] = Call(_own, (*name, outline_of(obj)))
        for watch in list(stock.watches):
            watch.is_loose = True

    # What a locus has bound

    def take_stays(self, reader: Reader, commit: Commit, how: Any) -> dict[Key, Edit]:
        """Note the values that stay on the sender. Return the edits that are left to write."""
        stock, edits = self._stock, dict(commit.edits)
        for key in [key for key in edits if type(key) is not int and key in stock.objects]:
            value, stay = dict(edits[key].pairs).get(None), self._stays.get(key)
            variable, base = stock.objects[key], reader.seen.get(key)
            is_lent = stay is not None and variable.value is stay.pointer
            if type(value) is not Stays:
                self.forget([key])
                if is_lent and base is not None:
                    self._rewrite_others(reader, key)
            elif base is None or base.get(None, MISSING) is not None:
                edits[key] = Puts([(None, value.pointer)], [])
            else:
                del edits[key]
                dead = self._membership.roster.dead
                is_free = stay is not None and (
                    stay.node_id == commit.sender or stay.node_id in dead
                )
                self._taken.discard(key)
                if value.pointer is not None and (variable.value is None or (is_lent and is_free)):
                    stock.bind(variable, value.pointer, how)
                    self._stays[key] = _Stay(value.pointer, commit.sender)
                self._taken.add(key)
        return edits

    def _rewrite_others(self, reader: Reader, key: Key) -> None:
        for other in self._stock.readers.values():
            if key in other.seen:
                other.seen[key] = self._stock.looks[key] if other is reader else None


def _owners() -> dict[int, tuple[str, str]]:
    """Map the id of each global's value in the user's modules to the module and the name."""
    modules = [(name, m) for name, m in sorted(sys.modules.copy().items()) if type(m) is ModuleType]
    return {
        id(value): (module, name)
        for module, space in reversed(modules)
        if module != "__main__" and is_users(space)
        for name, value in list(vars(space).items())
        if not name.startswith("__")
    }


def _is_bound_later(module: str, name: str) -> bool:
    functions = (f for value in vars(sys.modules[module]).values() for f in functions_of(value))
    steps = (step for function in functions for step in dis.get_instructions(function))
    return any((step.opname, step.argval) == ("STORE_GLOBAL", name) for step in steps)


def _own(module: str, name: str, outline: str) -> Any:
    if outline_of(value := original(module, name)) != outline:
        raise TransferError(
            f"`{module}.{name}` is a {outline} that cannot be copied, and the locus's own import "
            "has made none. Use dc.ref(...) of it, or make it in a function that runs on the locus"
        )
    return value
