"""Copies of a driver's globals, for code that must outlast it: the network's jobs, and `shared`.

A `Snapshot` is a supply for a node that has nothing. It is a piece of a release, which the keeper
holds. A node that loads one has a shelf that never sends anything back.
"""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from dcesh_ray.handles.context import current_node, load
from dcesh_ray.handles.releasing import NewRelease, Piece
from dcesh_ray.loans.following import Following
from dcesh_ray.loans.ledger import Ledger, Search
from dcesh_ray.loans.packing import Call
from dcesh_ray.loans.serving import LENT
from dcesh_ray.loans.shelf import GlobalsShelf
from dcesh_ray.loans.stock import Reader, Supply
from dcesh_ray.loans.tables import Tables, tables_of
from dcesh_ray.loans.wants import Wants, joined
from dcesh_ray.node import Continuation
from dcesh_ray.node.releases import release_of
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.pointers import Code, address_of

#: The locus of a function that runs wherever it is called.
ANY = "any"

_freezer: ContextVar[Freezer | None] = ContextVar("freezer", default=None)
current_freezer = _freezer.get


@contextmanager
def freezing(freezer: Freezer | None) -> Iterator[None]:
    token = _freezer.set(freezer)
    try:
        yield
    finally:
        _freezer.reset(token)


class Freezer:
    """Makes the snapshots for one job or one shared value. Each locus has one, for all its code."""

    def __init__(self, lending: Tables, release: NewRelease) -> None:
        self.lending, self.release, self.name = lending, release, uuid.uuid4().hex
        #: The frozen code of each pinned function that has been packed.
        self.codes: dict[Any, Code] = {}
        self._wanted: list[tuple[str, Wants]] = []
        self._snapshots: dict[str, Snapshot] = {}

    def add(self, locus: str, wants: Wants | None) -> Snapshot:
        """Return the snapshot for a locus, which is to have these wants too."""
        locus = locus.partition("/")[0]
        self._wanted += [(locus, wants)] if wants else []
        return self._snapshots.get(locus) or self._snapshots.setdefault(
            locus, Snapshot(self, locus)
        )

    def wants_for(self, locus: str) -> Wants:
        stock = self.lending.globals
        assert stock is not None
        search = Following(stock, stock.spaces).seek(
            joined([Wants(), *(w for _, w in self._wanted)])
        )
        pinned = [(each.__dcesh_locus__(), each.__dcesh_wants__()) for each in search.code]
        own = (
            w for at, w in (*self._wanted, *pinned) if w and at.partition("/")[0] in (locus, ANY)
        )
        return joined([Wants(), *own])

    def lend(self, call: Continuation, request: Any, to: NodeId | None) -> tuple[Any, Any]:
        """Pack a job of the network's. Its arguments are copies."""
        lending = self.lending
        is_remote = type(request) is RemoteRequest
        locus = request.locus if is_remote else locus_in(address_of(request.target).node_id)
        given = request.args, request.kwargs
        search = Search(Ledger((lending.node_id, -1)), (), partial(inside, given))
        search.keeps_looks = search.copies_arrays = False
        snapshot = self.add(locus, lending.wants_in(search.run([given]), None)[0])
        if lending.globals is not None and (
            not is_remote or request.subject or search.has_pointers
        ):
            self.add(locus, lending.globals.kept.get(locus.partition("/")[0]))
        lent = None, {LENT: Call(_occupy_now, (snapshot,))}
        payload = lending.node.outgoing.pack_arguments(call, request, to, lent)
        return ((None, (), (), (), False), False, [], None), payload


class Snapshot(Code):
    is_one_part = True
    _part: Any = None

    def __init__(self, freezer: Freezer, locus: str) -> None:
        self._freezer, self._locus, self.release = freezer, locus, freezer.release

    def part(self, locus: str) -> Any:
        if self._part is None:
            freezer, stock = self._freezer, self._freezer.lending.globals
            assert stock is not None
            with freezing(freezer), stock.lock:
                wants = freezer.wants_for(self._locus)
                find = partial(stock.find, None, (), wants, ())
                stock.packs_whole = True
                try:
                    supply = stock.supply_globals(Reader({}), find, wants.is_lenient, "this code")[
                        0
                    ]
                finally:
                    stock.packs_whole = False
            self._part = partial(_install, stock.id[0], freezer.name, supply)
        return self._part


class _Loaded(GlobalsShelf):
    is_snapshot = True


def _install(home: NodeId, name: str, supply: Supply) -> dict[int, _Loaded]:
    lending = tables_of(current_node())
    shelf = _Loaded((home, 0), lending.spaces, lending.tenancy)
    shelf.name = name
    shelf.take(supply._replace(has_copiers=False), [], [])
    shelf.remove([key for key in shelf.objects if type(key) is int])
    shelf.looks = {key: {} for key in shelf.looks}
    variables = list(shelf.objects.values())
    weakref.finalize(shelf, lending.tenancy.vacate, variables).atexit = False
    lending.node.code_cache.tables.note_shelf(shelf)
    return {0: shelf}


def occupy(snapshot: Any, sibling: str | None = None) -> Any:
    """Have the calling code use a snapshot's variables, and return its shelf.

    If the code already uses one from the freezer called `sibling`, that one serves.
    """
    frame = tables_of(current_node()).current_frame(True)
    shelves = [each for each in frame.snapshots if each.name == sibling] if frame else []
    shelf = shelves[0] if shelves else load(snapshot)[0]
    if frame is None:
        shelf.claim()
    else:
        frame.occupy(shelf)
    return shelf


def _occupy_now(snapshot: Piece) -> None:
    tables = current_node().code_cache.tables
    # A job keeps the modules that it starts with, also where its object follows a driver's reloads.
    if not isinstance(tables.current_name(), int):
        tables.enter(release_of(snapshot.number))
    occupy(snapshot)
