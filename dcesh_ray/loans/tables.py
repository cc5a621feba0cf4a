"""All the stocks and shelves of one node."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

from dcesh_ray.loans import wants
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.lasting import Globals
from dcesh_ray.loans.ledger import Name, Search, StockId
from dcesh_ray.loans.mentions import EVERY
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.loans.shelf import GlobalsShelf, Shelf
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.tenancy import Tenancy
from dcesh_ray.loans.variables import Variable, functions_of
from dcesh_ray.loans.wants import Want, Wants, wants_of
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable


class Tables:
    def __init__(self, node: Node) -> None:
        self.node, self.node_id, self.spaces = node, node.node_id, Namespaces.of(node)
        #: See `node/loans.py` for these two.
        self.frames: dict[Any, None] = {}
        self.keeping: list[bool] = []
        #: A stock of arguments lasts as long as its call, and a shelf as the frames that use it.
        self.stocks: weakref.WeakValueDictionary[StockId, Stock] = weakref.WeakValueDictionary()
        self.shelves: weakref.WeakValueDictionary[StockId, Shelf] = weakref.WeakValueDictionary()
        self.globals: Globals | None = None
        if is_driver(node.node_id):
            self.globals = self.stocks[node.node_id, 0] = Globals(node, self.spaces)
        #: Each driver's globals, and the stocks that generators on other nodes still have.
        self.drivers: dict[NodeId, GlobalsShelf] = {}
        self.lent_to_generators: dict[StockId, tuple[Stock, NodeId]] = {}
        #: What this node's generators have on loan, by the id of each.
        self.lingering: dict[int, Any] = {}
        #: A frame for each batch of results whose changes have yet to leave.
        self.held: set[Any] = set()
        self.tenancy = Tenancy(self.spaces)
        self.numbers = itertools.count(1)

    def clear(self) -> None:
        for table in (self.drivers, self.lent_to_generators, self.lingering, self.keeping):
            table.clear()
        self.tenancy = Tenancy(self.spaces)
        self.spaces.originals.clear()
        if self.globals is not None:
            self.globals.clear()

    @contextmanager
    def reloading(self, space: dict[str, Any]) -> Iterator[None]:
        """Run a module's new text. What that changes is no call's, and does not go back."""
        shelves = list(self.drivers.values())
        code = [
            Watch(s, {k: obj for k, obj in s.objects.items() if form_of(obj).is_code})
            for s in shelves
        ]
        before = [set(watch.changed()) for watch in code]
        with self.tenancy.reloading(space):
            yield
        for shelf, watch, earlier in zip(shelves, code, before, strict=True):
            with shelf.lock:
                shelf.forget_state(set(watch.changed()) - earlier)

    def globals_shelf(self, home: NodeId) -> GlobalsShelf:
        if (shelf := self.drivers.get(home)) is None:
            shelf = self.drivers.setdefault(
                home, GlobalsShelf((home, 0), self.spaces, self.tenancy)
            )
            self.shelves[home, 0] = shelf
        return shelf

    def leave_shelf(self, home: NodeId) -> None:
        """Have a driver lend its globals anew. The old copies stay with their objects."""
        if (old := self.drivers.pop(home, None)) is not None:
            new = self.globals_shelf(home)
            new.kept, new.notes, new.marks = old.kept, old.notes, old.marks
            new.notes.lacking.extend(old.objects)
            variables = [each for each in old.objects.values() if isinstance(each, Variable)]
            weakref.finalize(old, self.tenancy.vacate, variables).atexit = False

    def keep(self, shelf: GlobalsShelf, wanted: Collection[Want]) -> bool:
        if is_new := not shelf.kept.now.issuperset(wanted):
            shelf.entries.pop(shelf.kept, None)
            shelf.kept = Wants(shelf.kept.now.union(wanted), is_lenient=True)
            self.note_keeping()
        return is_new

    def note_keeping(self) -> None:
        has_kept = any(shelf.kept.now for shelf in list(self.drivers.values()))
        self.keeping[:] = (
            [True] if has_kept or self.lingering or (self.globals and self.globals.kept) else []
        )

    def wants_in(
        self, search: Search, view: Any, call: Continuation | None = None
    ) -> tuple[Wants | None, dict[Name, Any]]:
        """Return what the code that a search has met wants, and the names of the lent classes.

        In a driver, those names hold for as long as `call`, or else the call that has this `view`.
        """
        code = [each for each in search.foreign.values() if form_of(each).is_code]
        if not (code := search.code + code):
            return None, {}
        spaces = self.spaces
        own = self.globals if view is None or view.home == self.node_id else None
        shelf = None if own or not view else self.drivers.get(view.home)
        found: set[Want] = set()
        named: dict[Name, Any] = {}
        for each in code:
            if type(each) is FunctionType:
                found |= wants_of(each, spaces).now
            elif isinstance(each, ModuleType):
                found |= set() if spaces.shares_process else {(each.__name__, (EVERY,), True)}
            elif not isinstance(each, type) or (spaces.shares_process and is_importable(each)):
                continue
            elif own is not None:
                wants.classes[id(each)] = each
                found.add(id(each))
                if not is_importable(each):
                    user = call or (view and self.node.outgoing.cells.get(view.k))
                    named[own.id, own.key_of_class(each, user)] = each
            elif shelf is not None and each in shelf.classes and id(each) in shelf.keys:
                found.add(shelf.classes[each])
                named[shelf.id, shelf.keys[id(each)]] = each
            elif is_importable(each):
                found.add((each.__module__, tuple(each.__qualname__.split(".")), True))
            else:
                methods = (f for member in vars(each).values() for f in functions_of(member))
                found.update(want for method in methods for want in wants_of(method, spaces).now)
        return Wants(frozenset(found), frozenset(found)) if found else None, named

    def current_frame(self, may_open: bool) -> Any:
        """Return the frame of the call that the calling code runs for."""
        raise NotImplementedError


def tables_of(node: Node) -> Tables:
    return node.outgoing.loans  # type: ignore[return-value]
