"""Makes the ticket of a call that leaves, and enters its arguments in a stock."""

from __future__ import annotations

import weakref
from collections.abc import Collection
from contextlib import suppress
from functools import cache, partial
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.loans import exchange
from dcesh_ray.loans.frames import NO_CONTEXT, bare_context
from dcesh_ray.loans.lasting import Mark, Term
from dcesh_ray.loans.ledger import Ledger, Name, Search, StockId
from dcesh_ray.loans.notice import Notice
from dcesh_ray.loans.packing import LoanPacker, namer
from dcesh_ray.loans.serving import LENT, TaskFrame, titles_of
from dcesh_ray.loans.shelf import GlobalsShelf, Shelf
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.tables import Tables, tables_of
from dcesh_ray.loans.wants import Wants
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.messages import JOINED
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.kinds import inside, is_data


class Loan:
    """What a call that this node has made keeps alive, until its result is opened."""

    __slots__ = ("frame", "stock")

    def __init__(self, frame: TaskFrame | None, stock: Stock | None) -> None:
        self.frame, self.stock = frame, stock


class _OpenMark:
    """Lasts as long as the calls that a locus has started at one moment."""

    def __init__(self, node: Node, home: NodeId, name: Mark) -> None:
        self._node, self._home, self.name = node, home, name
        self._is_known = False

    def hide(self) -> Mark:
        """Return its name, for changes that its calls must not see. The driver then keeps looks."""
        if not self._is_known:
            self._is_known = True
            end = partial(_tell_quietly, self._node, self._home, _end_mark, self.name)
            weakref.finalize(self, self._node.on_housekeeper, end).atexit = False
        return self.name


def _tell_quietly(node: Node, *request: Any) -> None:
    with suppress(DceshError):
        node.tell(*request)


def _end_mark(node: Node, mark: Mark) -> None:
    lending = tables_of(node)
    if (stock := lending.globals) is not None:
        exchange.drain(lending, stock, mark[0])
        with stock.lock:
            stock.marked.pop(mark, None)


class Leaving:
    """Makes the ticket of one call."""

    stock: Stock | None = None
    _search: Search | None = None
    _wants: Wants | None = None

    def __init__(
        self,
        lending: Tables,
        notice: Notice,
        call: Continuation,
        request: Any,
        node_id: NodeId | None,
        frame: TaskFrame | None,
    ) -> None:
        self._lending, self._call, self._request = lending, call, request
        self._node_id, self._frame = node_id, frame
        self._notice = notice
        self._named: dict[Name, Any] = {}
        self._holders: dict[NodeId, tuple[StockId, ...]] = {}
        self._term: Term | None = None

    def prepare(self, own: Wants | None, has_data: bool, uses_kept: bool) -> None:
        call, frame, lending = self._call, self._frame, self._lending
        if frame is not None:
            is_later = type(call.burst) is tuple
            self._holders = call.burst[0] if is_later else frame.pass_on(call.is_started)
        wanted: tuple[Wants, ...] = (own,) if own else ()
        if lending.globals is not None:
            self._open_term(wanted, uses_kept)
        if has_data:
            self._find_data()
            if frame is not None and self.stock and frame.publish(self.stock.keys):
                self._holders = frame.pass_on(call.is_started)
                self._find_data()
            assert self._search is not None
            search = self._search
            pinned = (
                each.__dcesh_wants__()
                for each in search.code
                if hasattr(type(each), "__dcesh_wants__")
            )
            more = (*filter(None, (self._wants, *pinned)),)
            if lending.globals is not None and (more or search.has_pointers):
                self._open_term(wanted + more, uses_kept or search.has_pointers)
                if (
                    self.stock
                    and self._term
                    and not search.met.keys().isdisjoint(
                        self._term.plan.ids.keys() - search.foreign.keys()
                    )
                ):
                    self._find_data()

    def _open_term(self, wanted: tuple[Wants, ...], uses_kept: bool) -> None:
        call, stock = self._call, self._lending.globals
        assert stock is not None
        if (
            self._frame is None
            and isinstance(burst := call.burst, Term)
            and set(wanted) <= set(burst.wanted)
            and (burst.uses_kept or not uses_kept)
        ):
            self._term = burst
            return
        if not (wanted or (uses_kept and stock.kept) or self._frame):
            return
        with stock.lock:
            plan = stock.plan_for(wanted + self._kept() if uses_kept else wanted)
            if plan.has_pointers and not uses_kept and (kept := self._kept()):
                plan = stock.plan_for(wanted + kept)
            self._term = term = stock.open_term(call.k, wanted, plan, call.is_started)
        term.uses_kept = uses_kept or plan.has_pointers
        if self._frame is not None and (outer := self._frame.term) is not None:
            term.watches = [plan, *outer.watches]
            outer.watches += [plan] if plan not in outer.watches else []
        if plan.seconds > 0.001:
            self._notice.add(plan.seconds, term, None)

    def _kept(self) -> tuple[Wants, ...]:
        """List what the objects of the callee's node can want. A job's moment must cover all."""
        kept = self._lending.globals.kept  # type: ignore[union-attr]
        if self._call.is_started:
            return tuple(kept.values())
        locus = locus_in(self._node_id) if self._node_id else self._request.locus
        own = kept.get(locus.partition("/")[0])
        return (own,) if own else ()

    def _find_data(self) -> None:
        """Enter the arguments in a stock, but for those that the callee can get by their names."""
        lending, request, frame = self._lending, self._request, self._frame
        ledgers: list[tuple[Ledger, list[Collection[int]]]] = []
        if self._term is not None and lending.globals is not None:
            ledgers.append((lending.globals, [watch.ids for watch in self._term.watches]))
        borrowed: list[Ledger] = []
        if frame is not None:
            is_party = self._node_id in self._holders or any(
                self._node_id == each[0] for each in frame.stocks
            )
            for ledger in frame.ledgers():
                if isinstance(ledger, GlobalsShelf):
                    ledgers.append(
                        (
                            ledger,
                            [each.ids for each in frame.all_watches() if each.ledger is ledger],
                        )
                    )
                elif ledger.id[1] and is_party:
                    ledgers.append((ledger, [ledger.keys]))
                elif ledger.id[1]:
                    borrowed.append(ledger)
        stock = Stock((lending.node_id, self._call.k), lending.node.endpoint, lending.spaces)
        given = request.args, request.kwargs
        if request.by_reference is not None:
            stock.unlent = {
                key: obj for key, obj in inside(request.by_reference).items() if not is_data(obj)
            }
        self._pointers = cache(partial(inside, given))
        self._search = search = Search(
            stock, [ids for _, known in ledgers for ids in known], self._pointers
        )
        search.copies_arrays = False
        if ledgers and self._call.flags & JOINED:
            search.never_foreign = self._joined(ledgers)
        search.run((*request.args, *request.kwargs.values()))
        name_of = namer(ledgers)
        self._named = {name: obj for obj in search.foreign.values() if (name := name_of(obj))}
        is_drivers = lending.globals is not None
        self._wants, classes = lending.wants_in(
            search, None if is_drivers or frame is None else frame.view, self._call
        )
        self._named |= classes
        self.stock = stock if stock.objects else None
        if stock.objects:
            stock.frame, stock.callee, stock.is_jobs = frame, self._node_id, self._call.is_started
            stock.titles = partial(titles_of, None, *given, getattr(request, "parameters", ()))
            lending.stocks[stock.id] = stock
            shared = [each for each in borrowed if not each.keys.keys().isdisjoint(stock.keys)]
            if dirty := [each.id for each in shared if isinstance(each, Shelf)]:
                stock.has_borrowed = True
                own = self._holders.get(lending.node_id, ())
                self._holders = self._holders | {lending.node_id: tuple({*own, *dirty})}

    def _joined(self, ledgers: list[tuple[Ledger, list[Collection[int]]]]) -> set[int]:
        """Return the ids of the tensors that must cross as copies, as gradients follow those."""
        if (autograd := loaded_integrations().gradients) is None:
            return set()
        found = [each for each in self._pointers().values() if isinstance(each, autograd.tensor)]
        of_globals = [ids for ledger, known in ledgers if not ledger.id[1] for ids in known]
        return {
            id(each)
            for each in found
            if autograd.is_computed(each)
            or (each.requires_grad and not any(id(each) in ids for ids in of_globals))  # type: ignore[attr-defined]
        }

    def packing(self) -> tuple[Any, dict[str, Any]]:
        """Return what `pack_arguments` needs for a loan."""
        search, spaces, named = self._search, self._lending.spaces, list(self._named.values())
        assert search is not None

        def make_packer(*args: Any, **how: Any) -> LoanPacker:
            packer = LoanPacker(spaces, named, *args, **how)
            packer.lends_refs, packer.find_pointers = bool(search.refs), self._pointers
            return packer

        objects = list(self.stock.objects.values()) if self.stock else []
        is_needed = objects or search.promised
        return make_packer, {
            LENT: (objects, search.has_copiers, search.promised)
        } if is_needed else {}

    def ticket(self) -> tuple[Any, ...] | None:
        call, frame, stock, term = self._call, self._frame, self.stock, self._term
        lending, request = self._lending, self._request
        view, stocks, _, repeatable, is_stirred = frame.context if frame else NO_CONTEXT
        if term is not None:
            # What a callback's calls change is part of the job that has called back.
            view = (*term.view[:-1], view[-1]) if view and view[0] == lending.node_id else term.view
            call.burst = term
        elif frame is not None and call.is_started and lending.globals is None:
            if call.burst is None:
                call.burst = (
                    self._holders,
                    view and self._marked(view),
                    self._mark if view else None,
                )
            view = call.burst[1]
        elif view is None:
            if not (
                stock
                or frame
                or self._named
                or self._wants
                or (self._search and self._search.promised)
            ):
                return None
            view = bare_context(call.origin)[0]
        if stock is not None:
            stocks += (stock.id,)
        if getattr(request, "retries", 0):
            repeatable += ((lending.node_id, call.k),)
        call.loan = Loan(frame, stock) if frame or stock else None
        context = view, stocks, tuple(self._holders.items()), repeatable, is_stirred
        return context, stock is not None, list(self._named), self._wants and tuple(self._wants)

    def _marked(self, view: tuple[Any, ...]) -> tuple[Any, ...]:
        lending = self._lending
        self._mark = _OpenMark(lending.node, view[0], (lending.node_id, self._call.k))
        lending.globals_shelf(view[0]).marks.add(self._mark)
        return *view[:-1], (*view[-1], self._mark.name)
