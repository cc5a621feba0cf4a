"""Bringing what nodes print to the driver."""

from __future__ import annotations

import sys
from contextlib import suppress
from contextvars import Context
from typing import Any

from dcesh_ray._frames import Site
from dcesh_ray.node.continuations import ContinuationHeap
from dcesh_ray.node.host import Surroundings
from dcesh_ray.node.membership import DRIVER
from dcesh_ray.node.messages import Output, Printed
from dcesh_ray.node.post import Post
from dcesh_ray.tasks import Task, Worker
from dcesh_ray.values.crossing import unpack


def emit(post: Post, stream: str, payload: Any, task: Task | None) -> None:
    """Send to the driver, on behalf of `task`."""
    trail = () if task is None else task.owner.trail
    post.write(Output(next((k for life, k, _ in trail if life == DRIVER), 0), stream, payload))


class Printer:
    """The driver's end. It prints on `worker`, in the context of the call that led to the text.

    That context is how a notebook knows which cell the text belongs to.
    """

    def __init__(
        self, calls: ContinuationHeap, worker: Worker, post: Post, surroundings: Surroundings
    ) -> None:
        self._surroundings = surroundings
        self._calls = calls
        self._worker = worker
        self._post = post
        self._waiting: list[tuple[str, Context | None, str, Any, Site | None]] = []

    def accept(self, sender: str, output: Output) -> None:
        call = self._calls.cells.get(output.k)
        if not self._waiting:
            self._worker.inbox.put(self._print)
        context, site = (call.context, call.site) if call else (None, None)
        self._waiting.append((sender, context, output.stream, output.payload, site))

    def _print(self) -> None:
        with self._calls.lock:
            waiting, self._waiting = self._waiting, []
        counts: dict[str, int] = {}
        for index, (sender, context, stream, text, site) in enumerate(waiting):
            is_last = index + 1 == len(waiting) or waiting[index + 1][1:3] != (context, stream)
            run = (Context() if context is None else context.copy()).run
            if type(text) is str:
                run(self._write, stream, text, is_last)
            else:
                run(self._show, stream, text, site)
            counts[sender] = counts.get(sender, 0) + 1
        for sender, count in counts.items():
            if sender != self._calls.endpoint.life:
                self._post.express(sender, Printed(count))

    def _show(self, stream: str, parcel: Any, site: Site | None) -> None:
        try:
            self._surroundings.show(stream, unpack(self._calls.endpoint, parcel), site)
        except Exception as error:
            self._write("stderr", f"dcesh: a node's {stream} could not be shown: {error!r}\n", True)

    def _write(self, stream: str, text: str, flush: bool) -> None:
        # Whatever is wrong with the user's stream, the sender must still get its `Printed`.
        with suppress(Exception):
            file = getattr(sys, stream)
            try:
                file.write(text)
            except UnicodeEncodeError:
                file.write(text.encode("ascii", "backslashreplace").decode())
            if flush:
                file.flush()
