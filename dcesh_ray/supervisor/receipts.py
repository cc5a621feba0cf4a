"""The calls that one node has under way to one durable object: their numbers, and their order.

The node's lock is held around every method.
"""

from __future__ import annotations

from collections import OrderedDict

from dcesh_ray.serialize.endpoint import NodeId

#: What lets a durable object apply a call once: the call's number, the lowest number whose reply
#: its sender may still need, and whether the call may run if it has no saved reply. It goes last in
#: the call's subject.
Receipt = tuple[int, int, bool]


class Unsettled:
    """The calls to one object whose replies this node may still ask for."""

    def __init__(self) -> None:
        #: The thread of each call, by the call's number, oldest first. Only a pool needs to know.
        self.threads: OrderedDict[int, int | None] = OrderedDict()
        #: For each thread with such calls: how many it has, and the node that got its latest.
        self._counts: dict[int, int] = {}
        self._nodes: dict[int, NodeId] = {}

    def add(self, number: int, thread: int | None) -> None:
        self.threads[number] = thread
        if thread is not None:
            self._counts[thread] = self._counts.get(thread, 0) + 1

    def remove(self, number: int) -> None:
        if (thread := self.threads.pop(number, None)) is None:
            return
        self._counts[thread] -= 1
        if not self._counts[thread]:
            del self._counts[thread]
            self._nodes.pop(thread, None)

    def lowest(self, number: int) -> int:
        """Return the lowest number whose reply is still needed, as the call `number` leaves."""
        return min(next(iter(self.threads), number), number)

    def node_for(self, thread: int) -> NodeId | None:
        """Return the node that has a thread's earlier calls.

        Its next call follows them there, even if the object has a new owner. Otherwise it could
        overtake them.
        """
        return self._nodes.get(thread)

    def note_node(self, thread: int, node_id: NodeId) -> None:
        if thread in self._counts:
            self._nodes[thread] = node_id
