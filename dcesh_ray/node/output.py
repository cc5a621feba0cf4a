"""Bringing what nodes print to the driver, or to the keeper if a job of the network's prints it."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Any, NamedTuple

from dcesh_ray._frames import Site
from dcesh_ray.node.membership import DRIVER, KEEPER, Roster, is_driver
from dcesh_ray.node.messages import (
    Ahead,
    Appl,
    Ask,
    Item,
    Message,
    Output,
    Printed,
    Remote,
    Ret,
    Trail,
)
from dcesh_ray.node.outgoing import OutgoingCalls
from dcesh_ray.node.post import Post
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.scheduler import BackgroundTask, Cancelled, Scheduler
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import unpack


def reader_of(roster: Roster, trail: Trail) -> tuple[NodeId | None, int]:
    """Return the driver or the keeper that hears the call with that `trail`, and its `k` there."""
    readers = [link for link in trail if link[0] == KEEPER or is_driver(link[0])]
    unnamed = (None, 0, False) if roster.is_named else (DRIVER, 0, False)
    node_id, k, _ = next((link for link in readers if link[0] == KEEPER), (*readers, unnamed)[0])
    return node_id, k


def emit(post: Post, roster: Roster, trail: Trail, stream: str, payload: Any) -> None:
    """Send output to the reader of the call with that `trail`."""
    node_id, k = reader_of(roster, trail)
    # In a named network, a driver that does not keep up loses prints, and holds up no other.
    # So does the keeper, if the prints are those of a device that is away.
    may_drop = roster.is_named and (node_id != KEEPER or post.is_offline)
    if node_id is not None and not (may_drop and post.is_full(node_id)):
        post.write(node_id, k, stream, payload)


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

    That context is how a notebook knows which cell the text belongs to. Whatever a node sends after
    a print waits here until the print is out, unless the printing itself needs that message.
    """

    def __init__(
        self,
        calls: OutgoingCalls,
        scheduler: Scheduler,
        post: Post,
        surroundings: Surroundings,
        deliver: Callable[[NodeId, Message], None],
    ) -> None:
        self._calls, self._scheduler, self._post = calls, scheduler, post
        self._surroundings = surroundings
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
        #: How many of each sender's messages are waiting here.
        self.senders: Counter[NodeId] = Counter()

    def accept(self, sender: NodeId, message: Message) -> None:
        call = self._calls.cells.get(message.k) if isinstance(message, Output) else None
        if isinstance(message, Output) and self._calls.endpoint.node_id == KEEPER:
            if call is not None and call.on_output is not None:
                call.on_output(message.stream, message.payload)
            self._post.express(sender, Printed(message.serial))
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
        context, site = (call.context, call.site) if call else (None, None)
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
                self._post.express(sender, Printed(serial))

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
                if not (is_gone or isinstance(message, Output)):
                    self._deliver(sender, message)

    def show(self, stream: str, payload: Any, site: Site | None, flush: bool) -> None:
        if type(payload) is str:
            _write(stream, payload, flush)
            return
        try:
            self._surroundings.show(stream, unpack(self._calls.endpoint, payload), site)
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
