"""What the keeper asks the replicas of an elastic pool: their load, and whether one may end.

The policy is in `scaling.py`.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

from dcesh_ray.node import housekeeping
from dcesh_ray.node.messages import MOVABLE, Appl
from dcesh_ray.node.node import Node
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.rebuilt import is_building

_ANSWER_SECONDS = 5.0


class Load(NamedTuple):
    #: The calls that have not started, and those that have.
    queued: int = 0
    running: int = 0
    #: A number that changes with each call that the node answers or makes.
    work: int = 0
    #: How many of its values other nodes point to.
    pointers: int = 0
    #: How many more replicas its queue could keep busy.
    demand: int = 0
    #: Whether it is making a rebuilt object, as it does when it loads a model.
    is_loading: bool = False


def load_of(node: Node) -> Load:
    with node.lock:
        calls = node.incoming.users_calls()
        tasks = [*calls, *node.branches]
        queued = sum(not task.is_claimed for task in tasks)
        running = max(len(tasks) - queued, bool(node.outgoing.users_calls()))
        pointers = node.closures.count_pointed_to()
        messages = [call.message for call in calls if not call.is_claimed]
    objects = [_object_of(message) for message in messages if message is not None]
    # All the calls for one object can use only one node, and this node serves one such object.
    demand = objects.count(None) + max(len(set(objects) - {None}) - 1, 0)
    return Load(queued, running, node.recorder.messages, pointers, demand, is_building(node))


def _object_of(message: Any) -> Hashable:
    """Return what ties a call to this node, or None if any replica could take the call."""
    if type(message) is Appl:
        return message.ptr
    if message.flags & MOVABLE:
        return None
    return message.subject[0] if message.subject else "this replica, by its name"


def may_end(node: Node, replica: NodeId) -> bool:
    """On the keeper: say whether a replica that has left its pool could end unnoticed.

    Each node hears our question after the roster without that replica. So once none has a call
    there, only a pointer can lead to a new one. Once it has no pointers either, nothing can, and
    the second round sees that the last results have been opened.

    A node that is away cannot answer, so the replica says whether it has results for that one.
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
        is_called = any(call.node_id == replica for call in node.outgoing.users_calls())
        return is_called or replica in list(node.outgoing.unopened.values())


def refuse_calls(node: Node) -> None:
    """Begin no more calls, so that this node's journal is final."""
    with node.lock:
        node.incoming.is_ending = True
