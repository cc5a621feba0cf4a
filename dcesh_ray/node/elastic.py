"""A node's part in a pool that changes its size: it reports load, and says when a replica may end.

The policy is the keeper's, in `cluster/scaling.py`.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from dcesh_ray.node import housekeeping
from dcesh_ray.node.node import Node
from dcesh_ray.node.routes import waiting_room_of
from dcesh_ray.serialize.endpoint import NodeId

REPORT_SECONDS = 0.25
_QUIET_SECONDS = 30.0
_ANSWER_SECONDS = 5.0


class Load(NamedTuple):
    #: The calls that have not started, and those that have.
    queued: int = 0
    running: int = 0
    #: A number that changes with each call that the node answers or makes.
    work: int = 0
    #: How many of its values other nodes point to.
    pointers: int = 0


def load_of(node: Node) -> Load:
    with node.lock:
        tasks = [*node.incoming.users_calls(), *node.branches]
        queued = sum(not task.is_claimed for task in tasks)
        running = max(len(tasks) - queued, bool(node.outgoing.users_calls()))
        return Load(queued, running, node.recorder.messages, node.closures.count_pointed_to())


class WaitingCalls:
    """Keeps the keeper told of this node's calls that wait for a pool with no replica."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._pools: set[str] = set()
        node.outgoing.on_waiting = self._begin

    def _begin(self, pool: str) -> None:
        if pool not in self._pools:
            self._pools.add(pool)
            self._node.on_housekeeper(partial(self._report, pool, 0))

    def _report(self, pool: str, turn: int) -> None:
        node = self._node
        with node.lock:
            if node.is_closed:
                return
            count = node.outgoing.load[waiting_room_of(pool)]
            node.tell(node.roster.keeper, _note_waiting, pool, node.node_id, count)
            if not count:
                self._pools.discard(pool)
                return
            if turn == _QUIET_SECONDS / REPORT_SECONDS:
                node.say(f"calls have waited {_QUIET_SECONDS:g} s for a replica of `{pool}`")
        again = partial(self._report, pool, turn + 1)
        node.transport.later(REPORT_SECONDS, partial(node.on_housekeeper, again))


def _note_waiting(node: Node, pool: str, sender: NodeId, count: int) -> None:
    assert node.keeper is not None
    node.keeper.note_waiting(pool, sender, count)


def may_end(node: Node, replica: NodeId) -> bool:
    """On the keeper: say whether a replica that has left its pool could end unnoticed.

    Each node hears our question after the roster without that replica. So once none has a call
    there, only a pointer can lead to a new one. Once it has no pointers either, nothing can, and
    the second round sees that the last results have been opened.

    A driver that is away cannot answer, so the replica says whether it has results for that one.
    """

    def is_unneeded() -> bool:
        away = node.roster.away
        others = [each for each in node.roster.living() if each not in node.roster.starting | away]
        answers = housekeeping.ask_all(node, others, _needs, _ANSWER_SECONDS, args=(replica, away))
        return all(answers.get(each) is False or each in node.roster.dead for each in others)

    def is_idle() -> bool:
        load = housekeeping.ask_all(node, [replica], load_of, _ANSWER_SECONDS).get(replica)
        return load is not None and not (load.queued or load.running or load.pointers)

    return is_idle() and is_unneeded() and is_idle() and is_unneeded()


def _needs(node: Node, replica: NodeId, away: frozenset[NodeId]) -> bool:
    if node.node_id == replica and any(node.transport.has_results_for(each) for each in away):
        return True
    with node.lock:
        return node.outgoing.needs(replica)


def refuse_calls(node: Node) -> None:
    """Begin no more calls, so that this node's journal is final."""
    with node.lock:
        node.incoming.is_ending = True
