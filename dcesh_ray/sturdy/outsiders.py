"""What can change a durable object outside its calls: a thread, or a pointer with no tie.

Nothing reports such a change. So each thread that starts and each such pointer that leaves the node
during one of the object's calls counts as the object's, as a job of that call may have sent it. One
that is not costs only needless saves.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from itertools import takewhile

from dcesh_ray.node import Node
from dcesh_ray.serialize.pointers import CodeInfo, StateInfo

#: Says whether a thread or a pointer still exists.
Outsider = Callable[[], bool]


class Census:
    """The threads and pointers that a node has at one moment."""

    def __init__(self, node: Node) -> None:
        self._lock, self._cells = node.lock, node.closures.cells
        self._threads = threading.enumerate()
        with self._lock:  # Pointers are numbered in the order of their cells.
            self._newest = next(reversed(self._cells), 0)

    def newcomers(self) -> list[Outsider]:
        """Return the user's threads and pointers that have appeared since."""
        cells, found = self._cells, list[Outsider]()
        if (threads := threading.enumerate()) != self._threads:
            found += [it.is_alive for it in set(threads) - set(self._threads) if _is_the_users(it)]
        with self._lock:
            if next(reversed(cells), 0) <= self._newest:
                return found
            for ptr in takewhile(self._newest.__lt__, reversed(cells)):
                # A call through a tied pointer is saved like any other.
                if cells[ptr].gates is None and cells[ptr].key[1] not in (CodeInfo, StateInfo):
                    found.append(partial(cells.__contains__, ptr))
        return found


def _is_the_users(thread: threading.Thread) -> bool:
    # A thread that compiled code has started, as Ray does, has a stand-in that never ends.
    return not thread.name.startswith("dcesh") and type(thread).__name__ != "_DummyThread"
