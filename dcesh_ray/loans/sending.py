"""Finds what a frame has changed, and queues that for the lenders."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray.loans.changes import ChangePacker, Packed
from dcesh_ray.loans.frames import ARGUMENTS, Frame
from dcesh_ray.loans.ledger import Ledger, Name, StockId
from dcesh_ray.loans.shelf import GlobalsShelf, Shelf
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.variables import Key
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Node
from dcesh_ray.node.messages import Changes
from dcesh_ray.scheduler.task import shielded
from dcesh_ray.serialize.endpoint import NodeId


class Header(NamedTuple):
    """What a `Changes` message says beside its parcel."""

    number: int
    stock_id: StockId
    reader_id: str
    context: Any
    notes: Any
    new: list[Key]
    edited: list[Key]
    remade: list[Key]
    names: list[Name]
    wants: Any
    hidden_from: list[Any]
    is_last: bool


def changed_in(frame: Frame, watches: Iterable[Watch]) -> dict[Shelf, set[Key]]:
    """Compare these objects. Those that this node has lent are counted, and the rest returned."""
    changed: dict[Shelf, set[Key]] = {}
    for watch in watches:
        if isinstance(ledger := watch.ledger, Stock):
            frame.scan(ledger, watch)
        elif (keys := watch.changed()) and isinstance(ledger, Shelf):
            own = set(keys) - ledger.own
            if own and not ledger.has_follower:
                changed.setdefault(ledger, set()).update(own)
        frame.seconds += watch.seconds
    return changed


def _stop_repeats(frame: Frame, shelf: Shelf, keys: set[Key], replies: Collection[Any]) -> None:
    """Keep each call that may have made these changes from being run again.

    The `replies` are calls whose RETs follow the changes. Other calls may start as this waits.
    """
    lending = frame.lending
    while True:
        calls = defaultdict(list)
        for each in {frame, *list(shelf.frames), *lending.held}:
            if each.repeatable and (
                each is frame or any(each.is_watching(shelf.id, key) for key in keys)
            ):
                for node_id, k in set(each.repeatable).difference(replies):
                    calls[node_id].append(k)
                each.repeatable = tuple(set(each.repeatable).intersection(replies))
        if not calls:
            return
        for node_id, ks in calls.items():
            with suppress(NodeLostError):
                answered = [k for caller, k in replies if caller == node_id]
                lending.node.ask(node_id, _never_repeat, ks, answered)


def _never_repeat(node: Node, ks: list[int], answered: list[int]) -> None:
    """A call is spared if the changes go with the RET of one of its parts."""
    find = node.outgoing.cells.get
    spared = {part.provisional_for for part in filter(None, map(find, answered))}
    for call in filter(None, map(find, set(ks) - spared)):
        call.has_changed_data = True


def send(
    frame: Frame, shelf: Shelf, keys: set[Key], replies: Sequence[tuple[NodeId, int]], is_last: bool
) -> int:
    """Queue the changes to these objects. Return their number, or 0 if there are none."""
    lending = frame.lending
    with shelf.lock:
        _stop_repeats(frame, shelf, keys, replies)
        with shielded():
            others = [(each, frame.ids_in(each)) for each in _named_beside(frame, shelf)]
            if (packed := ChangePacker(lending.node, shelf, others).pack(keys)) is None:
                return 0
            number, wants, hidden = next(lending.numbers), None, []
            _note_sent(frame, shelf, packed, number)
            if isinstance(shelf, GlobalsShelf):
                own = frame.view.marks if frame.view else ()
                hidden = [each.hide() for each in list(shelf.marks) if each.name not in own]
            elif (found := lending.wants_in(packed.search, frame.view)[0]) is not None:
                wants = tuple(found)
            about = number, shelf.id, shelf.reader_id, frame.context[:2], shelf.take_notes()
            header = *about, *packed[:4], wants, hidden, is_last
            k = replies[0][1] if replies else 0
            lending.node.post.queue(shelf.id[0], Changes(k, header, packed.parcel))
    return number


def _named_beside(frame: Frame, shelf: Shelf) -> list[Ledger]:
    """List the other ledgers whose objects the shelf's lender has, or can fetch."""
    ledgers, older, lender = frame.ledgers(), frame.older_than(shelf.id), shelf.id[0]
    # What this node has lent to a younger call is simply its own, unless the lender has it too.
    younger = [
        each
        for each in ledgers[len(older) + 1 :]
        if not isinstance(each, Stock) or each.callee == lender or lender in frame.holders
    ]
    if shelf.id[1]:
        return older + younger
    # Other calls share these copies, and may have put their own arguments in.
    users = (*list(shelf.frames), *frame.lending.held)
    theirs = {each for user in users for each in list(user.shelves.values())}
    return [*younger, *(each for each in theirs.difference(ledgers) if each.id[0] == lender)]


def _note_sent(frame: Frame, shelf: Shelf, packed: Packed, number: int) -> None:
    search = packed.search
    younger = frame.ledgers()[len(frame.older_than(shelf.id)) + 1 :]
    ids = [*search.foreign, *map(id, shelf.at(packed.new).values())] if younger else []
    has_moved = any(not each.keys.keys().isdisjoint(ids) for each in younger)
    if has_moved:
        frame.stir(ARGUMENTS)
    # The driver must say what its globals lead to now.
    if (
        has_moved
        or search.foreign
        or search.has_pointers
        or not all(map(frame.is_lent, search.code))
    ):
        shelf.outdate(packed.edited)
    for other in (*list(shelf.frames), *frame.lending.held):
        if other is not frame and any(other.is_watching(shelf.id, key) for key in packed.edited):
            other.carried[shelf.id] = number
