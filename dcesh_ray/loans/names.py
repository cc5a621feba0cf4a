"""Finds lent objects by their names, and gives a copy its older name when it has moved."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from dcesh_ray._errors import TransferError
from dcesh_ray.loans.frames import Frame
from dcesh_ray.loans.ledger import Name, StockId
from dcesh_ray.loans.shelf import Shelf
from dcesh_ray.loans.stock import Stock
from dcesh_ray.loans.variables import Key
from dcesh_ray.serialize.endpoint import locus_in

Keys = defaultdict[StockId, set[Key]]


def by_stock(names: Iterable[Name]) -> Keys:
    keys: Keys = defaultdict(set)
    for stock_id, key in names:
        keys[stock_id].add(key)
    return keys


def look_up(frame: Frame, names: Iterable[Name]) -> list[Any]:
    found = []
    for name in names:
        stock_id, key = latest(frame, name)
        if (ledger := frame.ledger(stock_id)) is None or key not in ledger.objects:
            raise TransferError(
                f"an object that `{locus_in(stock_id[0])}` had lent is used after the call that "
                "it was lent to has ended. Pass a copy.deepcopy(...) of it, or a dc.ref(...)"
            )
        found.append(ledger.objects[key])
    return found


def latest(frame: Frame, name: Name) -> Name:
    while isinstance(shelf := frame.ledger(name[0]), Shelf) and name[1] in shelf.moved:
        name = shelf.moved[name[1]]
    return name


def is_here(frame: Frame, name: Name) -> bool:
    stock_id, key = latest(frame, name)
    return (ledger := frame.ledger(stock_id)) is not None and key in ledger.objects


def move(frame: Frame, shelf: Shelf, moved: dict[Key, Name]) -> None:
    """Take objects off a shelf, and have them be this node's copies under their older names."""
    with shelf.lock:
        objects = shelf.at(moved)
        users = [
            (each, each.watches[shelf.id].objects)
            for each in {frame, *shelf.frames}
            if shelf.id in each.watches
        ]
        shelf.moved.update(moved)
        shelf.drop(objects)
    for stock_id, _ in by_stock(moved[key] for key in objects).items():
        own = {key: moved[key][1] for key in objects if moved[key][0] == stock_id}
        older: Any = (
            frame.ledger(stock_id)
            if stock_id[0] == frame.lending.node_id
            else frame.shelf(stock_id)
        )
        if isinstance(older, Shelf):
            with older.lock:
                older.move_in({new: objects[key] for key, new in own.items()})
        for user, watched in users if older is not None else ():
            user.watch(older, older.at(new for key, new in own.items() if key in watched))


def newly_lent(frame: Frame) -> dict[Shelf, dict[Key, Name]]:
    """Find the borrowed objects that this node has come to lend from an older stock."""
    common, stocks = {}, []
    for ledger in frame.ledgers():
        if isinstance(ledger, Stock):
            stocks.append(ledger)
        elif isinstance(ledger, Shelf) and ledger.id[1]:
            ids = (
                (stock, each)
                for stock in reversed(stocks)
                for each in ledger.keys.keys() & stock.keys.keys()
            )
            if moved := {ledger.keys[each]: (stock.id, stock.keys[each]) for stock, each in ids}:
                common[ledger] = moved
    return common
