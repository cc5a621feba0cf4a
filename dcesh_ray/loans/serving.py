"""The frame of a running call, from its arguments to its result.

A ticket and a remark cross as bare tuples, which marshal quickly.

    ticket   the context; whether its last stock is this call's; the names of the lent objects in
             the arguments; and what their code wants
    remark   the receipts of the changes; what they have stirred; the names in the result, and what
             its code wants; True if it is a generator that keeps the arguments, or the stock of
             one that has ended; and the time spent comparing
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import nullcontext
from functools import cache, partial
from types import AsyncGeneratorType, GeneratorType, MappingProxyType
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.loans import exchange
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.changes import ChangePacker
from dcesh_ray.loans.following import Walk
from dcesh_ray.loans.frames import ARGUMENTS, GLOBALS, Frame, View
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.lasting import Globals
from dcesh_ray.loans.later import linger
from dcesh_ray.loans.ledger import Ledger, Name, Search, StockId, read_all
from dcesh_ray.loans.names import Keys, look_up, newly_lent
from dcesh_ray.loans.packing import LoanPacker
from dcesh_ray.loans.reduced import is_fresh
from dcesh_ray.loans.sending import changed_in
from dcesh_ray.loans.shelf import GlobalsShelf, Shelf
from dcesh_ray.loans.stock import CALLEE, ONE_OF_SEVERAL, Stock
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.loans.wants import Want, Wants
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Node
from dcesh_ray.node.incoming import IncomingCall
from dcesh_ray.node.messages import ONE_OF_MANY, Remote
from dcesh_ray.scheduler import Task
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.gradients import Joined
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Fetched

#: The keyword under which a call carries its lent objects, in the order of their keys.
LENT = "dcesh lent"
#: A shorter time of comparing is not reported to the caller.
_NOTABLE_SECONDS = 0.001
_GENERATORS = (GeneratorType, AsyncGeneratorType)


class TaskFrame(Frame):
    task: Task
    #: The tasks that are fetching or releasing for it, and so are not at the user's code.
    _busy: tuple[Any, ...] = ()
    _own_named: Any = ()
    #: The globals that it had changed, and not released, as it made its latest call.
    _unsent: Mapping[Shelf, set[Any]] = MappingProxyType({})
    #: What it has of snapshots, which it uses in the place of the driver's globals.
    snapshots: tuple[Any, ...] = ()

    def __init__(self, lending: Any, task: Task, context: Any, ticket: Any = None) -> None:
        Frame.__init__(self, lending, context, task)
        self._ticket, self._batches = ticket, lending.batches
        if ticket is not None and ticket[1]:
            self.own_id = self.stocks[-1]
        task.frame = self
        lending.frames[self] = None

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"`{self.task.function_name}`" if self.task.function else f"`{self.wanted_by}`"

    #: The name of its function, until that is loaded.
    wanted_by = ""

    def need(self, wants: Wants) -> None:
        if wants not in self.entries and not self._is_met(wants):
            self._waiting(exchange.need, self, wants)

    def _is_met(self, wants: Wants) -> bool:
        """Take the entry for these wants, if it is plain that nothing need be fetched."""
        view = self.view
        shelf: Any = view and self.lending.shelves.get((view.home, 0))
        if shelf is None or view is None or self.holders or shelf.aside:
            return False
        entry = shelf.entries.get(wants)
        if entry is None or entry.needs_kept or not view.is_met_by(entry, self.lending.node_id):
            return False
        self.entries[wants], self.shelves[shelf.id] = entry, shelf
        shelf.frames.add(self)
        return True

    def _waiting(self, action: Callable[..., Any], *args: Any) -> Any:
        """Do something that may wait for other nodes. Later calls do not overtake this one."""
        if (task := this_thread.task) in self._busy:
            return action(*args)
        self._busy += (task,)
        try:
            with task.loading() if task is self.task and task.arriving_from else nullcontext():
                found = action(*args)
        finally:
            self._busy = tuple(each for each in self._busy if each is not task)
        if task is not None and task.frame is self:
            self.resume()
        return found

    def need_kept(self) -> None:
        shelf = self.view and self.lending.shelves.get((self.view.home, 0))
        if isinstance(shelf, GlobalsShelf) and shelf.kept.now:
            self.need(shelf.kept)

    # Starting

    def take_kept(self) -> None:
        """Fetch what the objects that this node keeps can want, as the call is to use one."""
        task: Any = self.task
        self.wanted_by = task.method or ""
        self.need_kept()
        if (lingering := self.lending.lingering.get(id(getattr(task, "target", None)))) is not None:
            lingering.lend_to(self, False)
            ids = (self.globals_id, *self.stocks)
            self._waiting(exchange.resolve, self, [n for n in lingering.names if n[0] in ids])

    def begin(self, parcel: Parcel | None) -> None:
        lending, ticket = self.lending, self._ticket
        if ticket is not None and parcel is not None:
            _, has_stock, names, wants = ticket
            if has_stock:
                parcel.originals = {}
            if wants:
                self.need(Wants(*wants))
            # What this node has lent is here already, and is gathered along with the rest.
            own = [
                name
                for name in names
                if name[0][0] == lending.node_id and name[0] not in self.shelves
            ]
            if borrowed := [
                name
                for name in names
                if name[0][0] != lending.node_id and not self.is_watching(*name)
            ]:
                self._waiting(self._resolve, borrowed)
            parcel.named, self._own_named = (
                look_up(self, names),
                look_up(self, own),
            )

    def _resolve(self, names: list[Name]) -> list[Any]:
        own, self.stocks = self.stocks, tuple(each for each in self.stocks if each != self.own_id)
        try:
            return exchange.resolve(self, names)
        finally:
            self.stocks = own

    def take_arguments(self, parcel: Parcel | None, arguments: Any) -> None:
        if parcel is not None and (lent := arguments[1].pop(LENT, None)) and self.own_id:
            self._shelve(parcel, arguments, *lent)
        lending = self.lending
        if len(self.stocks) > bool(self.own_id) or (
            self.view and self.view.home == lending.node_id
        ):
            self._waiting(self._revisit, [*self._own_named, *parcel.come_home()] if parcel else [])
            self._own_named = ()
        if self.own_id and self.is_mixed:
            self._waiting(exchange.refresh, self, ARGUMENTS)

    def _shelve(
        self, parcel: Parcel, arguments: Any, objects: list[Any], has_copiers: bool, _: Any
    ) -> None:
        assert self.own_id is not None
        lending, is_shared = self.lending, self.task.flags & ONE_OF_MANY  # type: ignore[attr-defined]
        reader_id = ONE_OF_SEVERAL + lending.node_id if is_shared else CALLEE
        shelf = lending.shelves[self.own_id] = Shelf(self.own_id, reader_id, lending.spaces)
        shelf.put(range(len(objects)), objects, read_all(objects, parcel.originals))
        parcel.originals = None
        args, kwargs = arguments
        shelf.arguments = partial(titles_of, self.task.function, args, dict(kwargs))
        if has_copiers:
            older = [
                ids
                for ledger in self.ledgers()
                if ledger is not shelf
                for ids in self.ids_in(ledger)
            ]
            shelf.find_private([*args, *kwargs.values()], range(len(objects)), older)
        self.watch(shelf, dict(shelf.objects))

    def _revisit(self, come_home: list[Any]) -> None:
        """Take up what this call can reach of the data that calls above it have on this node."""
        term, task = self.term, self.task
        known: list[Watch] = []
        for ledger in self.ledgers():
            if isinstance(ledger, Globals):
                known += (
                    term.watches if term else [Watch(ledger, ledger.objects)] * bool(self.holders)
                )
            elif ledger.id[1] and ledger.id != self.own_id:
                known.append(Watch(ledger, ledger.objects))
        if not (known := [each for each in known if each.objects]):
            return
        ids = [each.ledger.id for each in known]
        is_calm = not any(self.holders.values()) and not (
            self.is_stirred and any(each[0] != self.lending.node_id for each in ids)
        )
        # What a job's lender changes meanwhile would be taken for this call's change.
        if is_calm and all(each.is_small and not self.has_gone_on(each.ledger) for each in known):
            for each in known:  # To compare all of it is quicker than to find what can be reached.
                if isinstance(each.ledger, Stock):
                    exchange.watch_own(self, each.ledger, dict(each.objects))
                else:
                    self.watch(each.ledger, dict(each.objects))
            return
        borrowed = exchange.take_own(
            self, [task.function, getattr(task, "target", None), *come_home]
        )
        stale: Keys = defaultdict(set)
        for stock_id, keys in borrowed.items():
            if not stock_id[1] or stock_id == self.own_id:
                continue
            shelf = self.shelf(stock_id)
            if self.is_stirred or any(self.holders.values()):
                stale[stock_id].update(keys - shelf.private)  # type: ignore[operator]
            self.watch(shelf, shelf.at(keys))
        if stale:
            exchange.fetch(self, stale)

    # Running

    def occupy(self, shelf: GlobalsShelf) -> None:
        """Use these variables, in the place of any that the caller's driver has for them."""
        if shelf not in self.snapshots:
            self.snapshots += (shelf,)
            shelf.frames.add(self)
        shelf.claim()

    def resume(self) -> None:
        if self.is_over or self.task.cancelled or this_thread.task in self._busy:
            return
        if (view := self.view) is not None and (shelf := self.shelves.get((view.home, 0))):
            self._resume_globals(view, shelf)
        for snapshot in self.snapshots:
            snapshot.claim()

    def _resume_globals(self, view: View, shelf: Shelf) -> None:
        common, own = view.tokens
        entries: Any = *self.entries.values(), self.watches.get(shelf.id)
        for each in entries:
            if each is not None and common not in each.tokens and own not in each.tokens:
                self._waiting(exchange.refresh, self, GLOBALS)  # This resumes again as it ends.
                break
        if shelf.aside:  # type: ignore[attr-defined]
            due = [each for each in shelf.aside if self.is_watching(shelf.id, each.key)]  # type: ignore[attr-defined]
            self.lending.tenancy.claim(shelf, due)  # type: ignore[arg-type]

    def catch_up(self, stirred: int, names: list[Name], wants: Any) -> list[Any]:
        """Take in what a call that it has made has changed, and return what its result names."""

        def fetch() -> list[Any]:
            self.stir(stirred)
            if stirred:
                exchange.refresh(self, stirred)
            return exchange.resolve(self, names, wants and Wants(*wants))

        return self._waiting(fetch)  # type: ignore[no-any-return]

    def pass_on(self, is_started: bool) -> dict[NodeId, tuple[StockId, ...]]:
        """Return the holders for a call that it makes. A job has the globals of its moment."""
        if self.carried:
            self._waiting(self._release_early, {})
        watches = self.all_watches()
        due = [
            each
            for each in watches
            if each.is_small
            or isinstance(each.ledger, Stock)
            or (is_started and not each.ledger.id[1])
        ]
        changed = changed_in(self, due)
        if is_started and any(not shelf.id[1] for shelf in changed):
            changed |= changed_in(self, [each for each in watches if each not in due])
            self._waiting(self._release_early, changed)
            changed, due = {}, watches
        elif self.stirred & ARGUMENTS and self.stocks:
            self._waiting(self._hand_up)
        dirty = {shelf.id for shelf in changed} | {
            each.ledger.id for each in watches if each not in due
        }
        self._unsent = {shelf: keys for shelf, keys in changed.items() if not shelf.id[1]}
        holders = dict(self.holders)
        if dirty or any(stock_id[1] for stock_id in self.shelves):
            node_id = self.lending.node_id
            holders[node_id] = tuple(dirty.union(holders.pop(node_id, ())))
        return holders

    def publish(self, ids: Collection[int]) -> bool:
        """Release its changes now, if they have put one of these objects in a global.

        Otherwise the driver could get that object twice: as a callback's argument, and later as
        the global's value. Return whether it has released them.
        """
        unsent, self._unsent = self._unsent, {}
        if not unsent:
            return False
        walk = Walk()
        walk.run(obj for shelf, keys in unsent.items() for obj in shelf.at(keys).values())
        older = (each.keys for each in self.ledgers())
        if not (walk.met.keys() & ids).difference(*older):
            return False
        self._waiting(self._release_early, changed_in(self, self.all_watches()))
        return True

    def _release_early(self, changed: dict[Shelf, set[Any]]) -> None:
        before, self.stirred = self.stirred, 0
        exchange.release(self, changed)
        exchange.refresh(self, self.stirred)
        self.stirred |= before

    def _hand_up(self) -> None:
        if common := newly_lent(self):
            exchange.release(
                self,
                changed_in(
                    self, [self.watches[each.id] for each in common if each.id in self.watches]
                ),
            )

    # Ending

    def finish(self, box: list[Any], error: BaseException | None = None) -> Any:
        task: Any = self.task
        lending, self._busy = self.lending, (*self._busy, task)
        has_data = box or self.entries or self.watches or lending.lingering
        if not (has_data or self.stirred or self.carried):
            return None
        call = task if isinstance(task, IncomingCall) else None
        lingers: Any = (
            bool(box)
            and type(box[0]) in _GENERATORS
            and linger(self, box[0], self._ticket[2] if self._ticket else [])
        )
        if lending.lingering and (
            lingering := lending.lingering.get(id(getattr(task, "target", None)))
        ):
            lingering.lend_to(self, lingering.has_ended(task.target))
        else:
            lingering = None
        watches = [*self.entries.values(), *self.watches.values()]
        if len(watches) > 1:
            watches = list(dict.fromkeys(watches))
        is_held = call is not None and error is None and self._may_hold(call, watches, box)
        if is_held:
            watches = [each for each in watches if each.ledger.id[1]]
        receipts: list[exchange.Receipt] = []
        if (changed := changed_in(self, watches)) or self.stirred or self.carried:
            replies = [(call.sender, call.k)] if call else []
            receipts = exchange.release(self, changed, replies, not (lingers or is_held))
        if lingering is not None and lingering.has_ended(task.target):
            lingers = lingering.end(call and call.sender) or lingers
        elif lingering is not None:
            lingering.take_from(self)
        if call is None:
            return None
        for watch in self.watches.values():
            if isinstance(watch.ledger, Stock):
                self._tell_of_changes(watch.ledger, call.sender)
        packer, names, wants = self._describe(box[0]) if box else (None, [], None)
        if is_held:
            self._batches.hold(self, call)
        # Small data can seem slow too, if the thread was held up. A remark would keep the result
        # out of the node's journal.
        is_slow = self.seconds > _NOTABLE_SECONDS and not all(each.is_small for each in watches)
        seconds = self.seconds if is_slow else 0.0
        if receipts or self.stirred or names or wants or lingers or seconds:
            call.remark = receipts, self.stirred, names, wants and tuple(wants), lingers, seconds
        return packer

    def _tell_of_changes(self, own: Stock, sender: NodeId) -> None:
        """Have a callback's caller take in what other calls have changed.

        The callback may have set a value that another call had just set, which shows as no change.
        """
        if not isinstance(own, Globals):
            if own.changes != own.told.get(sender, 0):
                own.told = {**own.told, sender: own.changes}
                self.stirred |= ARGUMENTS
            return
        if (term := self.term) is None or term.moment is not None or self.view is None:
            return
        stamps = self.view.stamps
        if own.committed != term.told.get(sender, stamps and stamps[0]):
            term.told[sender] = own.committed
            self.stirred |= GLOBALS

    def _may_hold(self, call: IncomingCall, watches: list[Watch], box: list[Any]) -> bool:
        """Tell whether its large globals can be compared later, once for a batch of results."""
        seconds = sum(each.seconds for each in self.entries.values())
        if (
            seconds < _NOTABLE_SECONDS / 10
            or self.is_follower
            or call.kind is not Remote
            or call.gate is not None
        ):
            return False
        if all(each.is_small for each in self.entries.values()):
            return False
        is_direct = self.view is not None and self.view.home == call.sender and not self.view.marks
        is_quick = monotonic() - call.started_at < 4 * seconds
        if not (is_direct and is_quick and len(self.stocks) <= bool(self.own_id)):
            return False
        # A new object in the result might also be in a global, and must then be the same one.
        return (self.lending.held or not call.worker.is_idle()) and is_fresh(box)

    def _describe(self, value: Any) -> tuple[Any, list[Name], Wants | None]:
        """Find the lent objects and the code in a result."""
        lending = self.lending
        if type(value) is Fetched:
            return None, [], None
        if type(value) is Joined:
            if value.graph is not None:
                self._keep_all()  # The backward pass will write to what this call has read.
            value = value.value
        ledgers = self.ledgers()
        watched = [each.ids for each in self.all_watches()]
        watched += (each.keys for each in ledgers if each.id[1])
        is_bare = type(form := form_of(value)) is Array and form.is_bare(value)
        if is_bare and not any(id(value) in ids for ids in watched):
            return None, [], None
        search = Search(Ledger((lending.node_id, -1)), watched, cache(partial(inside, value)))
        search.keeps_looks = search.copies_arrays = False
        search.run([value])
        name_of = self.namer(ledgers)
        named = {name: obj for obj in search.foreign.values() if (name := name_of(obj))}
        is_home = self.view is not None and self.view.home == self.task.sender  # type: ignore[attr-defined]
        wants, classes = (None, {}) if is_home else lending.wants_in(search, self.view)
        named |= classes
        return partial(LoanPacker, lending.spaces, list(named.values())), list(named), wants

    def _keep_all(self) -> None:
        """Have later calls through this node's pointers want all that this one has wanted."""
        lending, wanted = self.lending, frozenset().union(*(each.now for each in self.entries))
        if self.view and wanted and lending.keep(lending.globals_shelf(self.view.home), wanted):
            lending.node.ask(self.view.home, _note_kept, lending.node.locus, wanted)

    def close(self) -> None:
        task, lending = self.task, self.lending
        # After Ctrl-C a program goes on from what has been done so far, as in one process.
        if (self.is_follower or (task.cancelled and not task.is_interrupted)) and not self.is_over:
            self._undo()
        task.frame = None
        lending.frames.pop(self, None)
        for snapshot in self.snapshots:
            snapshot.frames.discard(self)
        Frame.close(self)

    def _undo(self) -> None:
        """Have the driver's values replace what it has changed, unless other calls use that."""
        for watch in self.all_watches():
            shelf = watch.ledger
            if isinstance(shelf, GlobalsShelf) and shelf.lock.acquire(False):
                try:
                    others = [each for each in list(shelf.frames) if each is not self]
                    keys = set(watch.changed()) - shelf.own
                    if self.is_follower and not self.task.cancelled:
                        keys -= ChangePacker(self.lending.node, shelf, ()).keep_loaded(keys)
                    if not self.lending.held:
                        shelf.forget_state(
                            [
                                k
                                for k in keys
                                if not any(each.is_watching(shelf.id, k) for each in others)
                            ]
                        )
                finally:
                    shelf.lock.release()


def _note_kept(node: Node, locus: str, wanted: frozenset[Want]) -> None:
    if (lending := tables_of(node)).globals is not None:
        lending.globals.keep(locus, wanted)
        lending.note_keeping()


def titles_of(
    function: Any, args: Any, kwargs: dict[str, Any], names: Any = None
) -> Iterable[tuple[str, Any]]:
    """List a call's arguments, each with its name."""
    if names is None:
        code = getattr(function, "__code__", None)
        own = code.co_varnames[hasattr(function, "__self__") : code.co_argcount] if code else ()
        names = getattr(function, "__dcesh_parameters__", own)
    titles = (*names, *(f"args[{index}]" for index in range(len(names), len(args))))
    return [*zip(titles, args, strict=False), *kwargs.items()]
