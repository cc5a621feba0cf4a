"""What one running task has on loan, and what it tells the calls that it makes.

A call's *ticket* names the stocks that the calls above it have open, and the nodes that may have
changed their copies. Nothing moves until a call needs it: see `exchange.py`.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from dcesh_ray.loans.lasting import Globals, Mark, Shared, Term
from dcesh_ray.loans.ledger import Ledger, StockId
from dcesh_ray.loans.packing import NameOf, namer
from dcesh_ray.loans.shelf import Entry, GlobalsShelf, Shelf
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.tables import Tables
from dcesh_ray.loans.variables import Key
from dcesh_ray.loans.wants import Wants
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node.origin import Origin, driver_of, drivers_call, is_networks_job
from dcesh_ray.scheduler import Task
from dcesh_ray.scheduler.chains import new_id
from dcesh_ray.serialize.endpoint import NodeId

#: What may have changed on other nodes since a frame last looked.
GLOBALS, ARGUMENTS = 1, 2


class View(NamedTuple):
    """Says which state of a driver's globals a call is to see."""

    home: NodeId
    #: The driver's call that led here, its plan, and the moment at which it was made.
    k: int
    plan: int
    moment: int
    #: `Globals.stamps`, or None if there have been commits that they would not count.
    stamps: tuple[int, str, int] | None
    marks: tuple[Mark, ...]

    @property
    def tokens(self) -> tuple[Any, Any]:
        """Name this state for all calls with its plan, and for this call of the driver's alone."""
        return (self.moment, self.plan), (self.k, self.marks)

    def is_met_by(self, entry: Entry, node_id: NodeId) -> bool:
        """Tell whether that node's entry is certain to be as this view would have it."""
        if self.stamps is None:
            return False
        committed, author, other = self.stamps
        if (had := entry.tokens.get((self.k, self.marks))) is None:
            had = entry.tokens.get((self.moment, self.plan))
            if had is None or (self.marks and had != committed):
                return False
        return had >= committed or (author == node_id and had >= other)


class Context(NamedTuple):
    """What a ticket says of the calls above it. It crosses as a bare tuple."""

    view: Any
    #: The stocks of arguments, the oldest first.
    stocks: tuple[StockId, ...]
    #: The nodes with copies from those stocks or changes to globals, the oldest first. Each has the
    #: stocks whose copies it may have changed.
    holders: tuple[tuple[NodeId, tuple[StockId, ...]], ...]
    #: The calls above that would be run again after a loss, each as its caller and its `k`.
    repeatable: tuple[tuple[NodeId, int], ...]
    #: Whether any arguments have changed since they were lent.
    is_stirred: bool


NO_CONTEXT = None, (), (), (), False


def bare_context(origin: Origin) -> tuple[Any, ...]:
    """Return the context of a call that has come with none."""
    if (home := driver_of(origin)) is None or is_networks_job(origin):
        return NO_CONTEXT
    return (home, drivers_call(origin), 0, 0, (0, "", 0), ()), *NO_CONTEXT[1:]


class Frame:
    #: What has changed for the calls above since this one began.
    stirred = 0
    is_over = False
    #: The stock of its own call's arguments, and the name of its function, for messages.
    own_id: StockId | None = None
    title = "a call"
    #: Whether it has fetched arguments, which may turn out to be among its own.
    is_mixed = False
    #: Whether its changes stay on this node, and are undone at its end.
    is_follower = False
    #: The time that it has spent comparing.
    seconds = 0.0

    def __init__(self, lending: Tables, context: Any, task: Task | None = None) -> None:
        """With no `task`, it serves one request of another node's."""
        self.lending, self.task = lending, task
        view, self.stocks, holders, self.repeatable, self.is_stirred = context
        self.view: View | None = view and tuple.__new__(View, view)
        self.holders: dict[NodeId, tuple[StockId, ...]] = dict(holders)
        self.shelves: dict[StockId, Shelf] = {}
        #: The objects that it may read or change, but for the globals that are in `entries`.
        self.watches: dict[StockId, Watch] = {}
        self.entries: dict[Wants, Entry] = {}
        #: For each stock: the latest changes that another call has sent, and that may be its own.
        self.carried: dict[StockId, int] = {}

    @property
    def context(self) -> tuple[Any, ...]:
        view = self.view and self.view[:]
        return view, self.stocks, tuple(self.holders.items()), self.repeatable, self.is_stirred

    # Its ledgers

    @property
    def globals_id(self) -> StockId | None:
        return self.view and (self.view.home, 0)

    def ledger(self, stock_id: StockId) -> Ledger | None:
        """Return this node's stock or shelf with that id, if it has one."""
        lending = self.lending
        if (shelf := self.shelves.get(stock_id)) is not None:
            return shelf
        return (lending.stocks if stock_id[0] == lending.node_id else lending.shelves).get(stock_id)

    def ledgers(self) -> list[Ledger]:
        """List this node's stocks and shelves of the calls above, the oldest first."""
        ids = self.stocks if self.view is None else ((self.view.home, 0), *self.stocks)
        return [ledger for each in ids if (ledger := self.ledger(each)) is not None]

    def older_than(self, stock_id: StockId) -> list[Ledger]:
        ledgers = self.ledgers()
        ids = [each.id for each in ledgers]
        return ledgers[: ids.index(stock_id)] if stock_id in ids else ledgers

    def shelf(self, stock_id: StockId) -> Shelf:
        if (shelf := self.shelves.get(stock_id)) is None:
            lending = self.lending
            if not stock_id[1]:
                shelf = lending.globals_shelf(stock_id[0])
            elif (shelf := lending.shelves.get(stock_id)) is None:
                reader_id = f"{lending.node_id}/{new_id()}"
                shelf = lending.shelves[stock_id] = Shelf(stock_id, reader_id, lending.spaces)
            self.hold(shelf)
        return shelf

    def hold(self, shelf: Shelf) -> None:
        self.shelves[shelf.id] = shelf
        if self.task is not None and not self.is_over:
            shelf.frames.add(self)

    @property
    def term(self) -> Term | None:
        """On the driver whose globals it has: their term."""
        own = self.lending.globals
        is_home = own is not None and self.view is not None and self.view.home == own.id[0]
        return own.terms.get(self.view.k) if is_home else None  # type: ignore[union-attr]

    def has_gone_on(self, ledger: Ledger) -> bool:
        """Tell whether this node has lent that data to a job, and so may be changing it still."""
        if isinstance(ledger, Globals):
            return (term := self.term) is None or term.moment is not None
        return isinstance(ledger, Stock) and ledger.is_jobs

    def ids_in(self, ledger: Ledger) -> list[Collection[int]]:
        """Return the ids of a ledger's objects, but of a driver's only those that the term has."""
        term = self.term if isinstance(ledger, Globals) else None
        return [ledger.keys] if term is None else [watch.ids for watch in term.watches]

    def namer(self, ledgers: list[Ledger]) -> NameOf:
        return namer([(ledger, self.ids_in(ledger)) for ledger in ledgers])

    def older_ids(self, stock_id: StockId) -> list[Collection[int]]:
        return [ids for ledger in self.older_than(stock_id) for ids in self.ids_in(ledger)]

    # What it watches

    def watch(self, ledger: Ledger, objects: dict[Key, Any]) -> Watch:
        if (watch := self.watches.get(ledger.id)) is None:
            kind = Entry if isinstance(ledger, GlobalsShelf) else Watch
            watch = self.watches[ledger.id] = kind(ledger, objects)
            if isinstance(ledger, Shelf):
                self.hold(ledger)
        else:
            watch.add(objects)
        return watch

    def all_watches(self) -> list[Watch]:
        return [*self.entries.values(), *self.watches.values()]

    def is_watching(self, stock_id: StockId, key: Key) -> bool:
        return any(key in each.objects for each in self.all_watches() if each.ledger.id == stock_id)

    def is_lent(self, obj: Any) -> bool:
        """Tell whether it watches that object, and so what that leads to."""
        return any(id(obj) in watch.ids for watch in self.all_watches())

    def scan(self, stock: Stock, watch: Watch) -> None:
        """Count what this node's own code has done to objects that it has lent."""
        with stock.lock:
            if isinstance(stock, Globals):
                if stock.scan(
                    watch, (), Shared("", self.term, self.view.marks if self.view else ())
                ):
                    stock.note_commit("")
                    self.stir(GLOBALS)
            elif stock.scan(watch, self.older_ids(stock.id)):
                self.stir(ARGUMENTS)

    def stir(self, what: int) -> None:
        self.stirred |= what
        self.is_stirred = self.is_stirred or bool(what & ARGUMENTS)
        if what & GLOBALS and self.view is not None:
            self.view = self.view._replace(stamps=None)

    # The nodes above it

    def changers_of(self, stock_id: StockId | None) -> list[NodeId]:
        """List the nodes that may have changed their copies from that stock, the youngest first."""
        return [node_id for node_id, dirty in reversed(self.holders.items()) if stock_id in dirty]

    def add_holder(self, node_id: NodeId, dirty: Collection[StockId]) -> None:
        self.holders[node_id] = tuple({*self.holders.pop(node_id, ()), *dirty})

    def close(self) -> None:
        self.is_over = True
        for shelf in self.shelves.values():
            shelf.frames.discard(self)
        self.shelves, self.watches, self.entries = {}, {}, {}
