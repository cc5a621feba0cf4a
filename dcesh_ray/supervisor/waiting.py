"""Calls that wait for an elastic pool with no replica. The keeper is kept told how many do."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

from dcesh_ray.node import Continuation, Node
from dcesh_ray.serialize.endpoint import NodeId

REPORT_SECONDS = 0.25
_QUIET_SECONDS = 30.0


class WaitingCalls:
    """The node's lock is held around `add`, `remove` and `calls`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        #: For each pool that is being reported, its calls in order, each with what it is for.
        self._pools: dict[str, dict[Continuation, Hashable]] = {}

    def add(self, pool: str, call: Continuation, subject: Hashable) -> None:
        """Calls with one `subject` can use only one replica between them."""
        if pool not in self._pools:
            self._pools[pool] = {}
            self._node.on_housekeeper(partial(self._report, pool, 0))
        self._pools[pool][call] = subject

    def remove(self, pool: str, call: Continuation) -> None:
        self._pools.get(pool, {}).pop(call, None)

    def calls(self) -> list[Continuation]:
        """Return the calls in the order in which they were made."""
        calls = (call for waiting in self._pools.values() for call in waiting)
        return sorted(calls, key=lambda call: call.k)

    def _report(self, pool: str, turn: int) -> None:
        node = self._node
        with node.lock:
            if node.is_closed:
                return
            count = len(set(self._pools[pool].values()))
            node.tell(node.roster.keeper, _note_waiting, pool, node.node_id, count)
            if not count:
                del self._pools[pool]
                return
            if turn == _QUIET_SECONDS / REPORT_SECONDS:
                node.say(f"calls have waited {_QUIET_SECONDS:g} s for a replica of `{pool}`")
        again = partial(self._report, pool, turn + 1)
        node.transport.later(REPORT_SECONDS, partial(node.on_housekeeper, again))


def _note_waiting(node: Node, pool: str, sender: NodeId, count: int) -> None:
    assert node.keeper is not None
    node.keeper.note_waiting(pool, sender, count)
