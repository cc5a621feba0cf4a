"""Changes that go back after their call's function has returned: a generator's, and a batch's."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.loans import exchange
from dcesh_ray.loans.frames import GLOBALS, Frame
from dcesh_ray.loans.ledger import Name, StockId
from dcesh_ray.loans.sending import changed_in
from dcesh_ray.loans.shelf import Shelf
from dcesh_ray.loans.tables import Tables, tables_of
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Node
from dcesh_ray.node.incoming import IncomingCall
from dcesh_ray.node.messages import Ret
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.exceptions import summarise
from dcesh_ray.serialize.payloads import pack_error

#: Held results wait for this many times as long as the comparison takes.
_PATIENCE = 8


class Lingering:
    """A generator's arguments. They are compared at each step, or if large at its end."""

    def __init__(self, frame: Frame, generator: Any, names: list[Name]) -> None:
        self._lending, self._key, self._own_id = frame.lending, id(generator), frame.own_id
        self._view = frame.context[0]
        self._watches: dict[StockId, Watch] = {}
        self._stocks: tuple[StockId, ...] = ()
        #: The arguments that are globals, or that this node has itself lent.
        self.names = {name for name in names if not name[0][1] or name[0] not in frame.shelves}
        #: The globals among those that their driver has been asked to keep.
        self._pinned: set[Name] = set()
        self.take_from(frame)
        node = frame.lending.node
        self._finalizer = weakref.finalize(generator, node.on_home_thread, self._after_drop)
        self._finalizer.atexit = False

    @staticmethod
    def has_ended(generator: Any) -> bool:
        return getattr(generator, "gi_frame", None) is getattr(generator, "ag_frame", None)

    def take_from(self, frame: Frame) -> None:
        """Keep what a step has watched, as its arguments may have moved to other shelves."""
        self._stocks = tuple(
            each for each in frame.stocks if each != frame.own_id or each == self._own_id
        )
        for stock_id, watch in frame.watches.items():
            if not stock_id[1]:
                self.names.update((stock_id, key) for key in watch.objects if type(key) is int)
            elif isinstance(watch.ledger, Shelf) and stock_id in self._stocks:
                self._watches.setdefault(stock_id, watch).add(watch.objects)
        self._pin({name for name in self.names if not name[0][1]})

    def _pin(self, names: set[Name]) -> None:
        """Have the driver keep these globals, even once no variable of its own leads to them."""
        changed, self._pinned, node = names ^ self._pinned, names, self._lending.node
        for home in {stock_id[0] for stock_id, _ in changed}:
            keys = [key for stock_id, key in names if stock_id[0] == home]
            with suppress(DceshError):
                node.tell(home, _keep_for_generator, node.node_id, self._key, keys)

    def lend_to(self, frame: Frame, is_last: bool) -> None:
        earlier = [each for each in self._stocks if each in self._watches or each in frame.stocks]
        frame.stocks = tuple(dict.fromkeys([*earlier, *frame.stocks]))
        for stock_id, watch in self._watches.items():
            frame.hold(watch.ledger)  # type: ignore[arg-type]
            if is_last or watch.is_small:
                frame.watches.setdefault(stock_id, watch).add(watch.objects)

    def _after_drop(self) -> None:
        frame = Frame(self._lending, (self._view, (), (), (), False))
        with suppress(DceshError):  # Nobody is there to be told.
            self.lend_to(frame, True)
            exchange.release(frame, changed_in(frame, self._watches.values()))
        self.end(None)

    def end(self, caller: NodeId | None) -> StockId | None:
        """End the loan. If the `caller` is the lender, return the stock that the RET must name."""
        self._finalizer.detach()
        self._pin(set())
        lending = self._lending
        if lending.lingering.get(self._key) is self:
            del lending.lingering[self._key]
        lending.note_keeping()
        if self._own_id is None or self._own_id[0] == caller:
            return self._own_id
        with suppress(DceshError):
            lending.node.tell(self._own_id[0], _end_loan, self._own_id)
        return None


def _keep_for_generator(node: Node, holder: NodeId, generator: int, keys: list[Any]) -> None:
    if (stock := tables_of(node).globals) is not None:
        with stock.lock:
            stock.for_generators.pop((holder, generator), None)
            stock.for_generators.update({(holder, generator): keys} if keys else {})


def _end_loan(node: Node, stock_id: StockId) -> None:
    tables_of(node).lent_to_generators.pop(stock_id, None)


def linger(frame: Frame, generator: Any, names: list[Name]) -> bool:
    """Have a generator keep the frame's arguments. Return whether it has its own call's."""
    lending = frame.lending
    is_new = id(generator) not in lending.lingering
    if is_new and (names or any(stock_id[1] for stock_id in frame.shelves)):
        lending.lingering[id(generator)] = Lingering(frame, generator, names)
        lending.note_keeping()
    return is_new and frame.own_id is not None


class _Batch:
    """The calls of one driver whose results wait for one comparison. It is their gate."""

    def __init__(self, lending: Tables, frame: Frame) -> None:
        self.frame = Frame(lending, (frame.context[0], (), (), (), False))
        self.calls, self.is_sent = 0, False
        self.rets: list[Ret] = []
        self.on_end: Callable[[], None] = int  # type: ignore[assignment]

    def guards(self, value: object) -> bool:
        return False

    def release(self, ret: Ret | None) -> None:
        self.rets += [ret] if ret is not None else []
        self.calls -= 1
        self.on_end()


class HeldResults:
    """Compares large globals once for many quick calls. Their results wait for that."""

    def __init__(self, lending: Tables) -> None:
        self._lending, self._node = lending, lending.node
        self._batches: dict[Any, _Batch] = {}

    def hold(self, frame: Frame, call: IncomingCall) -> None:
        sender, worker = call.sender, call.worker
        with self._node.lock:
            if (batch := self._batches.get(sender)) is None:
                batch = self._batches[sender] = _Batch(self._lending, frame)
                self._lending.held.add(batch.frame)
                seconds = _PATIENCE * sum(each.seconds for each in frame.entries.values())
                self._node.transport.later(seconds, partial(self._close, sender, batch))
            batch.calls += 1
        call.gate, whole = batch, batch.frame
        batch.on_end = lambda: (
            self._close(sender, batch)
            if worker.is_idle() or self._batches.get(sender) is not batch
            else None
        )
        whole.entries |= frame.entries
        whole.repeatable += frame.repeatable
        whole.shelves |= frame.shelves
        if (named := frame.watches.get((sender, 0))) is not None:
            whole.watch(named.ledger, named.objects)

    def _close(self, sender: Any, batch: _Batch) -> None:
        with self._node.lock:
            if self._batches.get(sender) is batch:
                del self._batches[sender]
            is_due = not (batch.calls or batch.is_sent or self._node.is_closed)
            batch.is_sent |= is_due
        if is_due:
            self._node.on_housekeeper(partial(self._send, sender, batch.frame, batch.rets))

    def _send(self, sender: Any, frame: Frame, rets: list[Ret]) -> None:
        node, receipts = self._node, []
        try:
            watches = dict.fromkeys(frame.all_watches())
            if (changed := changed_in(frame, watches)) or frame.carried:
                receipts = exchange.release(frame, changed, [(sender, ret.k) for ret in rets])
        except Exception as error:
            failure = summarise(error, node.locus)
            packed = pack_error(node.endpoint, sender, error)
            rets[:1] = [Ret(ret.k, failure, None, packed) for ret in rets[:1]]
        self._lending.held.discard(frame)
        with node.lock:
            for ret in rets:
                if receipts and ret.failure is None:
                    own, stirred, *rest = ret.remark or ([], 0, [], None, False, 0.0)
                    ret = ret._replace(remark=([*own, *receipts], stirred | GLOBALS, *rest))
                node.post.queue(sender, ret)
        node.post.push(sender, True)
