"""Bringing what nodes print to the driver, or to the keeper if a job of the network's prints it."""

from __future__ import annotations

import sys
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Any, NamedTuple

from dcesh_ray._frames import Site
from dcesh_ray.node.membership import DRIVER, KEEPER, Membership
from dcesh_ray.node.messages import (
    After,
    Ahead,
    Appl,
    Ask,
    Item,
    Message,
    Output,
    Printed,
    Remote,
    Ret,
)
from dcesh_ray.node.origin import Origin, reader_of
from dcesh_ray.node.outgoing import OutgoingCalls
from dcesh_ray.node.post import Post
from dcesh_ray.scheduler import BackgroundTask, Cancelled, Scheduler
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import unpack

_MOST_UNPRINTED = 2000


class Outlet:
    """Sends a node's output to its readers. A writer that is far ahead of them waits for room."""

    def __init__(self, membership: Membership, post: Post) -> None:
        self._membership, self._post = membership, post
        #: For each reader, the serial of the latest output, and of the latest that it has shown.
        self._written: Counter[NodeId] = Counter()
        self._printed: Counter[NodeId] = Counter()
        self.has_room = threading.Event()
        self.has_room.set()
        #: Set while this node has no link to the cluster.
        self.is_offline = False

    def reader_for(self, origin: Origin) -> tuple[NodeId | None, int]:
        """Return the node that shows the output of a call with that origin, and its `k` there."""
        reader, k = reader_of(origin)
        return (
            (DRIVER, 0) if reader is None and not self._membership.roster.is_named else (reader, k)
        )

    def write(self, origin: Origin, stream: str, payload: Any) -> None:
        (reader, k), post = self.reader_for(origin), self._post
        with self._membership.lock:
            roster = self._membership.roster
            # In a named network, a driver that does not keep up loses prints, and holds up no
            # other. So does the keeper, while this node has no link to it.
            may_drop = roster.is_named and (reader != KEEPER or self.is_offline)
            if reader is None or reader in roster.dead or (may_drop and post.is_full(reader)):
                return
            serial = self._written[reader] = self._written[reader] + 1
            if serial - self._printed[reader] > _MOST_UNPRINTED:
                self.has_room.clear()
            post.send(reader, Output(k, serial, stream, payload))
            post.stamp.add(reader, self._membership.node_id, serial)

    def printed(self, reader: NodeId, message: Printed | None = None) -> None:
        """Note that output is shown. With no message, stop waiting for that reader's so far."""
        with self._membership.lock:
            if reader in self._written:
                serial = self._written[reader] if message is None else message.serial
                self._printed[reader] = max(serial, self._printed[reader])
                if self.most_unprinted() <= _MOST_UNPRINTED // 2:
                    self.has_room.set()

    def most_unprinted(self) -> int:
        """Return how many outputs the slowest reader has yet to show."""
        return max((self._written - self._printed).values(), default=0)

    def forget(self, reader: NodeId) -> None:
        self.printed(reader)
        del self._written[reader], self._printed[reader]


class _Entry(NamedTuple):
    sender: NodeId
    message: Message
    context: Context | None = None
    site: Site | None = None


class _Showing(BackgroundTask):
    """The task that shows output.

    It can make calls, as a log handler or `sys.stdout` may use a ref.
    """

    def __init__(
        self, scheduler: Scheduler, work: Callable[[], None], on_call: Callable[[], None]
    ) -> None:
        super().__init__(scheduler, scheduler.housekeeper, work)
        self._on_call = on_call

    def adopt(self, child: Any) -> None:
        super().adopt(child)
        self._on_call()

    def needs(self, message: Message) -> bool:
        """Say whether a call that this task waits for could itself be waiting for `message`."""
        if not self.children:
            return False
        if isinstance(message, Ret | Item):
            return any(getattr(call, "k", None) == message.k for call in list(self.children))
        if isinstance(message, Remote | Appl):
            return self.chain[-1] in message.chain
        return isinstance(message, Ahead | Ask)


class Printer:
    """Shows the nodes' output in the driver, on the housekeeper, in the context of its call.

    That context is how a notebook knows which cell the text belongs to. Whatever follows a print
    waits here until the print is out, unless the printing itself needs that message.
    """

    def __init__(
        self,
        calls: OutgoingCalls,
        scheduler: Scheduler,
        post: Post,
        deliver: Callable[[NodeId, Message], None],
    ) -> None:
        self._calls, self._scheduler, self._post = calls, scheduler, post
        self._deliver = deliver
        self._waiting: list[_Entry] = []
        self._showing: _Showing | None = None
        #: The serial of each sender's latest output, until that sender has been told PRINTED.
        self._untold: dict[NodeId, int] = {}
        #: The same, for the outputs that are being shown now.
        self._in_hand: dict[NodeId, int] = {}
        #: The ASKs among the waiting messages. A call that the printing makes may need one
        #: answered.
        self._asks: dict[tuple[NodeId, int], Ask] = {}
        #: How many of each sender's messages wait here, plus one if `OutputOrder` holds any.
        self.senders: Counter[NodeId] = Counter()

    def accept(self, sender: NodeId, message: Message) -> None:
        call = self._calls.cells.get(message.k) if isinstance(message, Output) else None
        if isinstance(message, Output) and self._calls.endpoint.node_id == KEEPER:
            if call is not None and call.on_output is not None:
                call.on_output(message.stream, message.payload)
            self._post.send(sender, Printed(message.serial))
            return
        if isinstance(message, After) and self._showing is None:  # That output is out already.
            return
        showing = self._showing or self._start()
        if isinstance(message, Output):
            self._untold[sender] = message.serial
            if showing.children:
                self._give_way()
        elif showing.needs(message):
            self._deliver(sender, message)
            return
        elif isinstance(message, Ask):
            self._asks[sender, message.k] = message
        self.senders[sender] += 1
        context, site = (call.context, call.find_site()) if call else (None, None)
        self._waiting.append(_Entry(sender, message, context, site))

    def _give_way(self) -> None:
        """Stop holding up any node, because the printing now waits for a call of its own."""
        with self._calls.lock:
            self._tell_printed(self._in_hand)
            self._tell_printed(self._untold)
            asks, self._asks = self._asks, {}
            for (sender, _), ask in asks.items():
                self._deliver(sender, ask)

    def _tell_printed(self, serials: dict[NodeId, int]) -> None:
        while serials:
            sender, serial = serials.popitem()
            if sender != self._calls.endpoint.node_id:
                self._post.send(sender, Printed(serial))

    def _work(self) -> None:
        with self._calls.lock:
            waiting, self._waiting = self._waiting, []
            self._in_hand, self._untold = self._untold, {}
        try:
            self._show_all(waiting)
        finally:
            with self._calls.lock:
                self._tell_printed(self._in_hand)
                self._showing = None
                # A new task goes on, so that the housekeeper's other tasks get a turn.
                if self._waiting:
                    self._start()

    def _start(self) -> _Showing:
        self._showing = showing = _Showing(self._scheduler, self._work, self._give_way)
        showing.schedule()
        return showing

    def _show_all(self, waiting: list[_Entry]) -> None:
        for entry, following in zip(waiting, [*waiting[1:], None], strict=True):
            sender, message, context, site = entry
            if isinstance(message, Output):
                is_last = following is None or _place_of(following) != _place_of(entry)
                run = (Context() if context is None else context.copy()).run
                # The network is closing, and has cancelled a call that the printing made.
                with suppress(Cancelled):
                    run(self.show, message.stream, message.payload, site, is_last)
            with self._calls.lock:
                self.senders[sender] -= 1
                if not self.senders[sender]:
                    del self.senders[sender]
                is_gone = isinstance(message, Ask) and not self._asks.pop((sender, message.k), None)
                if not (is_gone or isinstance(message, Output | After)):
                    self._deliver(sender, message)

    def show(self, stream: str, payload: Any, site: Site | None, flush: bool) -> None:
        if type(payload) is str:
            _write(stream, payload, flush)
            return
        try:
            value = unpack(self._calls.endpoint, payload)
            for step in self._calls.steps.on_output:
                step(stream, value, site)
        except Exception as error:
            _write("stderr", f"dcesh: a node's {stream} could not be shown: {error!r}\n", True)


def _place_of(entry: _Entry) -> tuple[int, object]:
    return id(entry.context), getattr(entry.message, "stream", None)


def _write(stream: str, text: str, flush: bool) -> None:
    # Whatever is wrong with the user's stream, the sender must still get its `Printed`.
    with suppress(Exception):
        file = getattr(sys, stream)
        try:
            file.write(text)
        except UnicodeEncodeError:
            file.write(text.encode("ascii", "backslashreplace").decode())
        if flush:
            file.flush()
