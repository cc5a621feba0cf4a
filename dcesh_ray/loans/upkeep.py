"""Lets go of lent data that nothing can reach any more, as time passes and as nodes go."""

from __future__ import annotations

import sys
from contextlib import suppress
from time import thread_time
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray.handles.broadcasts import forget_dropped, promised
from dcesh_ray.loans import exchange, wants
from dcesh_ray.loans.following import Following
from dcesh_ray.loans.forms import MISSING
from dcesh_ray.loans.frames import Frame
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.lasting import Globals
from dcesh_ray.loans.lending import Lending
from dcesh_ray.loans.names import by_stock
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.loans.variables import Key, Variable
from dcesh_ray.loans.wants import Wants
from dcesh_ray.node import Continuation, Node, Roster
from dcesh_ray.node.steps import Step
from dcesh_ray.serialize.endpoint import NodeId

#: Sweeps take at most about this share of a driver's time.
_SHARE = 0.02


class LoanUpkeep(Step):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._lending = node.outgoing.loans = Lending(node)
        node.code_cache.state[__name__] = self
        self._is_due = False
        self._swept: object = None
        self._next_sweep = 0.0
        self._has_deaths = False
        self._deaths = 0

    def on_roster(self, roster: Roster) -> None:
        self._has_deaths |= roster.dead.count != self._deaths
        self._deaths = roster.dead.count

    def on_tick(self, seconds: float) -> None:
        stock = self._lending.globals
        if promised and (dropped := forget_dropped()):
            self._node.collector.discard(dropped)
        if not self._is_due and (self._has_deaths or (stock is not None and stock.objects)):
            self._is_due = True
            self._node.on_housekeeper(self.tidy)

    def tidy(self) -> None:
        try:
            if self._has_deaths:
                self._forget_the_dead()
            if (stock := self._lending.globals) is not None:
                self._take_unclaimed(stock)
                if monotonic() >= self._next_sweep:
                    self._sweep(stock)
        except Exception:
            if not self._node.is_closed:  # Closing empties the tables under it.
                raise
        finally:
            self._is_due = False

    def forget(self, drivers: set[NodeId]) -> None:
        for driver in drivers:
            if (shelf := self._lending.drivers.pop(driver, None)) is not None:
                shelf.drop(list(shelf.objects))
        self._lending.note_keeping()

    def _forget_the_dead(self) -> None:
        lending, dead, self._has_deaths = self._lending, self._node.roster.dead, False
        for stock_id, (_, node_id) in list(lending.lent_to_generators.items()):
            if node_id in dead:
                del lending.lent_to_generators[stock_id]
        if (stock := lending.globals) is None:
            return
        for holder in [each for each in stock.for_generators if each[0] in dead]:
            del stock.for_generators[holder]
        for node_id in [NodeId(each) for each in list(stock.readers) if each in dead]:
            # A durable call may yet turn out to have been saved, and its changes are then wanted.
            calls = [each.call for each in stock.inboxes[node_id] if each.call is not None]
            if any(not call.is_over or call.remark for call in calls):
                self._has_deaths = True
                if all(_is_final(call) and call.remark for call in calls):
                    exchange.drain(lending, stock, node_id)
                continue
            with stock.lock:
                del stock.readers[node_id]
                stock.inboxes[node_id].clear()
                stock.marked = {
                    mark: looks for mark, looks in stock.marked.items() if mark[0] != node_id
                }

    def _take_unclaimed(self, stock: Globals) -> None:
        """Take in the changes of calls whose results nobody has opened."""
        for sender, inbox in list(stock.inboxes.items()):
            if inbox and sender not in self._node.roster.dead:
                with suppress(IndexError):
                    header, _, call = inbox[0]
                    if call is None or _is_final(call):
                        exchange.drain(self._lending, stock, sender, header.number)

    def _sweep(self, stock: Globals) -> None:
        # On a busy machine, the time on the clock would put the next sweep off for minutes.
        started = thread_time()
        with stock.lock:
            if not stock.jobs:
                stock.history.clear()
            variables = list(stock.at(stock.places.values()).values())
            is_idle = not (self._lending.frames or self._node.outgoing.users_calls())
            stale = {each.key for each in variables if self._is_stale(stock, each, is_idle)}
            # What a call was using at the last sweep is free once that call has ended.
            users = [*stock.terms.keys(), *(call.k for call in list(stock.named))]
            state = stock.version, len(stock.objects), users, [*stock.for_generators]
            if not stale and state == self._swept:
                return
            self._swept = state
            dropped = self._unreachable(
                stock, [each for each in variables if each.key not in stale], stale
            )
            gone = {key for key in stale & dropped if stock.objects[key].value is MISSING}
            told = stock.drop(dropped)
        self._next_sweep = monotonic() + (thread_time() - started) / _SHARE
        for node_id in told:
            with suppress(DceshError):
                self._node.tell(NodeId(node_id), _drop, stock.id[0], list(gone))

    @staticmethod
    def _is_stale(stock: Globals, variable: Variable, is_idle: bool) -> bool:
        """Tell whether the look of a variable holds something that the driver has let go of."""
        if variable.owner is None:
            return variable.key[0] not in wants.roots  # type: ignore[index]
        if type(variable) is not Variable or not is_idle:
            return False
        value = stock.looks[variable.key].get(None, MISSING)
        return value is not variable.value and not (
            value is MISSING
            or (sys.getsizeof(value, 0) < 64 and type(value) in (int, float, bool, type(None)))
        )

    @staticmethod
    def _unreachable(stock: Globals, variables: list[Variable], stale: set[Key]) -> set[Key]:
        """Find the keys that no variable leads to, no call under way, and no look that is kept."""
        roots: list[Any] = [
            each for each in variables if not isinstance(each.owner, type) or _is_named(each.owner)
        ]
        in_use = {
            key
            for term in list(stock.terms.values())
            for each in term.watches
            for key in each.objects
        }
        in_use.update(*list(stock.named.values()), *stock.for_generators.values())
        older = [(key, look) for key, entries in stock.history.items() for _, look in entries]
        older += (pair for looks in stock.marked.values() for pair in looks.items())
        for reader in stock.readers.values():
            older += (
                pair for pair in reader.seen.items() if pair[1] is not stock.looks.get(pair[0])
            )
        search = _Sweep(
            stock,
            stock.spaces,
            stock.looks.__getitem__,
            {id(stock.objects[key]) for key in stale - in_use},
        )
        search.run([*roots, *stock.at(in_use).values()])
        while due := [
            (key, look) for key, look in older if key in search.found and look is not None
        ]:
            older = [pair for pair in older if pair[0] not in search.found]
            search.run(
                part for key, look in due for part in form_of(stock.objects[key]).parts(look)
            )
        stock.own.forget_objects(stock.unlent.keys() - search.met.keys())
        return stock.objects.keys() - search.found.keys()


class _Sweep(Following):
    """Follows only what has a key already."""

    def _resolve(self, wanted: Any) -> list[Any]:
        return []

    def _looks(self, form: Any, objects: list[Any]) -> list[Any]:
        known = [each for each in objects if id(each) in self.ledger.keys]
        return super()._looks(form, known) if known else []

    def _visit_code(self, form: Any, obj: Any) -> Any:
        return super()._visit_code(form, obj) if id(obj) in self.ledger.keys else ()

    def _enter(self, key: Key, make: Any) -> Any:
        return self.ledger.objects.get(key) or make()


def _is_named(cls: type) -> bool:
    """Tell whether a class is still what its name gives, so that later calls may well want it."""
    found: Any = sys.modules.get(cls.__module__)
    for part in cls.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found is cls


def _drop(node: Node, home: NodeId, unbound: list[Key]) -> None:
    """Have a node forget what its driver has swept. A supply of nothing brings the list."""
    lending = tables_of(node)
    if (shelf := lending.drivers.get(home)) is not None:
        with shelf.lock:
            swept = {key: shelf.swept[key] for key in unbound if key in shelf.swept}
            for variable in (swept | shelf.at(unbound)).values():
                variable.bind(MISSING)
        frame = Frame(lending, ((home, 0, 0, 0, None, ()), (), (), (), False))
        exchange.fetch(frame, by_stock([]), Wants())
        shelf.swept.clear()


def _is_final(call: Continuation) -> bool:
    return call.is_over and call.provisional_for is None
