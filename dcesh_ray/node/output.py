"""Bringing what nodes print to the driver."""

from __future__ import annotations

import io
import sys
from contextlib import suppress
from contextvars import Context
from typing import Any, TextIO

from dcesh_ray.node.continuations import ContinuationHeap
from dcesh_ray.node.membership import DRIVER, Membership
from dcesh_ray.node.messages import Output, Printed
from dcesh_ray.node.post import Post
from dcesh_ray.tasks import Worker, current_task


class Forwarder(io.TextIOBase):
    """Stands in for `sys.stdout` or `sys.stderr` in a node's process."""

    encoding = "utf-8"

    def __init__(self, membership: Membership, post: Post, name: str, original: TextIO) -> None:
        self._membership = membership
        self._post = post
        self._name = name
        self._original = original

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        if self._membership.is_closed:  # in a forked child
            return self._original.write(text)
        task, post = current_task(), self._post
        # The thread waits, not just the task: printing is no point at which a node switches.
        while True:
            if task is not None:
                task.checkpoint()
            if post.has_room.wait(0.05):
                break
        if text:
            trail = () if task is None else task.owner.trail
            k = next((k for life, k, _ in trail if life == DRIVER), 0)
            post.write(Output(k, self._name, str(text)))
        return len(text)

    def writable(self) -> bool:
        return True

    def reconfigure(self, **_: object) -> None:
        """Encoding and buffering are the driver's."""

    def fileno(self) -> int:
        return self._original.fileno()

    @property
    def buffer(self) -> Any:
        return self._original.buffer


class Printer:
    """The driver's end. It prints on `worker`, in the context of the call that led to the text.

    That context is how a notebook knows which cell the text belongs to.
    """

    def __init__(self, calls: ContinuationHeap, worker: Worker, post: Post) -> None:
        self._calls = calls
        self._worker = worker
        self._post = post
        self._waiting: list[tuple[str, Context | None, str, str]] = []

    def accept(self, sender: str, output: Output) -> None:
        call = self._calls.cells.get(output.k)
        if not self._waiting:
            self._worker.inbox.put(self._print)
        self._waiting.append((sender, call.context if call else None, output.stream, output.text))

    def _print(self) -> None:
        with self._calls.lock:
            waiting, self._waiting = self._waiting, []
        counts: dict[str, int] = {}
        for index, (sender, context, stream, text) in enumerate(waiting):
            is_last = index + 1 == len(waiting) or waiting[index + 1][1:3] != (context, stream)
            (context.copy() if context else Context()).run(self._write, stream, text, is_last)
            counts[sender] = counts.get(sender, 0) + 1
        for sender, count in counts.items():
            if sender != self._calls.endpoint.life:
                self._post.express(sender, Printed(count))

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
