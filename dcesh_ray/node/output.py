"""Bringing what nodes print to the driver, or to the keeper if a job of the network's prints it."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Any, NamedTuple

from dcesh_ray._frames import Site
from dcesh_ray.node.continuations import ContinuationHeap
from dcesh_ray.node.host import Surroundings
from dcesh_ray.node.membership import DRIVER, KEEPER, Roster, is_driver
from dcesh_ray.node.messages import Message, Output, Printed, Trail
from dcesh_ray.node.post import Post
from dcesh_ray.tasks import Worker
from dcesh_ray.values.parcels import unpack


def emit(post: Post, roster: Roster, trail: Trail, stream: str, payload: Any) -> None:
    """Send it to whoever hears the call with that `trail`."""
    readers = [link for link in trail if link[0] == KEEPER or is_driver(link[0])]
    unnamed = (None, 0, False) if roster.is_named else (DRIVER, 0, False)
    life, k, _ = next((link for link in readers if link[0] == KEEPER), (*readers, unnamed)[0])
    # In a named network, a driver that does not keep up loses prints, and holds up no other.
    if life is not None and not (roster.is_named and life != KEEPER and post.is_full(life)):
        post.write(life, k, stream, payload)


class _Entry(NamedTuple):
    sender: str
    message: Message
    context: Context | None = None
    site: Site | None = None


class Printer:
    """The driver's end. It prints on `worker`, in the context of the call that led to the text.

    That context is how a notebook knows which cell the text belongs to. What the same node sends
    after a print waits here until that is out.
    """

    def __init__(
        self,
        calls: ContinuationHeap,
        worker: Worker,
        post: Post,
        surroundings: Surroundings,
        deliver: Callable[[str, Message], None],
    ) -> None:
        self._calls, self._worker, self._post = calls, worker, post
        self._surroundings = surroundings
        self._deliver = deliver
        self._waiting: list[_Entry] = []
        #: How many of each sender's messages are here.
        self.senders: Counter[str] = Counter()

    def accept(self, sender: str, message: Message) -> None:
        call = self._calls.cells.get(message.k) if isinstance(message, Output) else None
        if isinstance(message, Output) and self._calls.endpoint.life == KEEPER:
            if call is not None and call.on_output is not None:
                call.on_output(message.stream, message.payload)
            self._post.express(sender, Printed(message.serial))
            return
        if not self._waiting:
            self._worker.inbox.put(self._work)
        self.senders[sender] += 1
        context, site = (call.context, call.site) if call else (None, None)
        self._waiting.append(_Entry(sender, message, context, site))

    def _work(self) -> None:
        with self._calls.lock:
            waiting, self._waiting = self._waiting, []
        printed: dict[str, int] = {}
        for entry, following in zip(waiting, [*waiting[1:], None], strict=True):
            sender, message, context, site = entry
            if isinstance(message, Output):
                is_last = following is None or _place_of(following) != _place_of(entry)
                run = (Context() if context is None else context.copy()).run
                run(self.show, message.stream, message.payload, site, is_last)
                printed[sender] = message.serial
            with self._calls.lock:
                self.senders[sender] -= 1
                if not self.senders[sender]:
                    del self.senders[sender]
                if not isinstance(message, Output):
                    self._deliver(sender, message)
        for sender, serial in printed.items():
            if sender != self._calls.endpoint.life:
                self._post.express(sender, Printed(serial))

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
