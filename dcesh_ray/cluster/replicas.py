"""What the keeper asks the replicas of an elastic pool: their load, and whether one may end.

A replica asks only the nodes that have called it, as no other can be waiting for a result.
It then stops in one step, if it has begun no call since it asked. So a call that is still open when
the replica dies has never begun, and its caller sends it to another. The policy is in `scaling.py`.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

from dcesh_ray.node import housekeeping
from dcesh_ray.node.journal import Journal
from dcesh_ray.node.messages import MOVABLE, Appl, Remote, Start
from dcesh_ray.node.node import Node
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.built import is_building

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


class Leaving(Step):
    """What a retiring replica remembers between `may_end` and `stop`."""

    has_begun_a_call = False
    #: The nodes that were away, and so could not be asked.
    unheard: tuple[NodeId, ...] = ()

    def before_loading(self, call: CallIn) -> None:
        self.has_begun_a_call = True


def may_end(node: Node) -> bool:
    """Say whether this replica could end unnoticed.

    A node that is away cannot answer, so the replica sees whether it has results for that one.
    """
    with node.lock:
        if not _is_idle(node):
            return False
        node.steps.add(Leaving())
        leaving, callers = node.steps.find(Leaving), _callers_of(node)
        leaving.has_begun_a_call = False
    away = leaving.unheard = tuple(filter(node.roster.away.__contains__, callers))
    if any(node.transport.has_results_for(each) for each in away):
        return False
    others = [each for each in callers if each not in away]
    answers = housekeeping.ask_all(node, others, _needs, _ANSWER_SECONDS, args=(node.node_id,))
    return all(answers.get(each) is False or each in node.roster.dead for each in others)


def _callers_of(node: Node) -> list[NodeId]:
    """With no journal to tell, any node that has sent this one a message may have called it."""
    journal = node.steps.by_type.get(Journal)
    callers = None if journal is None else journal.callers()
    return list(node.post.opened) if callers is None else callers


def _needs(node: Node, replica: NodeId) -> bool:
    with node.lock:
        is_called = any(call.node_id == replica for call in node.outgoing.users_calls())
        return is_called or replica in list(node.outgoing.unopened.values())


def stop(node: Node) -> tuple[NodeId, ...] | None:
    """Take no more calls, and return the unheard. If one has come since `may_end`, return None."""
    leaving = node.steps.find(Leaving)
    with node.lock:
        if leaving.has_begun_a_call or not _is_idle(node):
            return None
        # An APPL can now only be a callback for one of its exit hooks, so that is still served.
        node.incoming.refused = (Remote, Start)
    return leaving.unheard


def _is_idle(node: Node) -> bool:
    has_calls = node.branches or node.incoming.has_users_calls() or node.outgoing.users_calls()
    return not (has_calls or node.closures.count_pointed_to())
