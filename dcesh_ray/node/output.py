"""Bringing what nodes print to the driver."""

from __future__ import annotations

import io
import sys
from contextlib import suppress
from contextvars import Context
from typing import TYPE_CHECKING, Any, TextIO

from dcesh_ray.node.messages import DRIVER, PRINTED
from dcesh_ray.node.worker import current_task

if TYPE_CHECKING:
    from dcesh_ray.node.node import Node


class Forwarder(io.TextIOBase):
    """Stands in for `sys.stdout` or `sys.stderr` in a node's process."""

    encoding = "utf-8"

    def __init__(self, node: Node, name: str, original: TextIO) -> None:
        self._node = node
        self._name = name
        self._original = original

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        if self._node.is_closed:  # in a forked child
            return self._original.write(text)
        task, post = current_task(), self._node.post
        # The thread waits, not just the task: printing is no point at which a node switches.
        while True:
            if task is not None:
                task.checkpoint()
            if post.has_room.wait(0.05):
                break
        if text:
            k = abs(dict(task.owner.chain).get(DRIVER, 0)) if task is not None else 0
            post.write(k, self._name, str(text))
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
    """The driver's end. It prints on the clerk, in the context of the call that led to the text.

    That context is how a notebook knows which cell the text belongs to.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._waiting: list[tuple[str, Context | None, str, str]] = []

    def accept(self, sender: str, k: int, stream: str, text: str) -> None:
        call = self._node.continuations.get(k)
        if not self._waiting:
            self._node.clerk.inbox.put(self._print)
        self._waiting.append((sender, call.context if call else None, stream, text))

    def _print(self) -> None:
        with self._node.lock:
            waiting, self._waiting = self._waiting, []
        counts: dict[str, int] = {}
        for index, (sender, context, stream, text) in enumerate(waiting):
            is_last = index + 1 == len(waiting) or waiting[index + 1][1:3] != (context, stream)
            (context.copy() if context else Context()).run(self._write, stream, text, is_last)
            counts[sender] = counts.get(sender, 0) + 1
        for sender, count in counts.items():
            self._node.post.express(sender, (PRINTED, count))

    def _write(self, stream: str, text: str, flush: bool) -> None:
        # Whatever is wrong with the user's stream, the sender must still get its PRINTED.
        with suppress(Exception):
            file = getattr(sys, stream)
            try:
                file.write(text)
            except UnicodeEncodeError:
                file.write(text.encode("ascii", "backslashreplace").decode())
            if flush:
                file.flush()
