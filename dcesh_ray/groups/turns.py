"""On the keeper: a group's calls take turns, so that all ranks run them in one order.

A turn is waited for, held, left by its call, and then ends once the ranks have unwound. All of this
runs on the housekeeper, which switches only where it waits, so it needs no lock.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray.groups import ranks
from dcesh_ray.node import Node, Roster
from dcesh_ray.node.membership import State
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId

#: Ranks that have not unwound by then are stuck in a collective, and only new processes help.
UNWIND_SECONDS = 5.0
#: How long a call that may be repeated waits for a group that cannot be placed again.
_RETURN_SECONDS = 180.0
_POLL_SECONDS = 0.05

#: A caller, and a number of its own.
Ticket = tuple[NodeId, int]


class _Group:
    def __init__(self, node: Node, name: str) -> None:
        self._node, self._name = node, name
        self._queue: dict[Ticket, Any] = {}
        self.holder: Ticket | None = None
        #: The holder's chain, until its call has left.
        self._chain: Chain = ()
        self._is_preparing = False
        #: The ranks that have their variables. After a failure they get new ones.
        self._ready: list[NodeId] = []

    def take(self, ticket: Ticket, chain: Chain, is_patient: bool) -> list[NodeId] | None:
        """Wait for the turn, and return the ranks. Return None if the call has left meanwhile."""
        if self._chain and self._chain[-1] in chain:
            raise DceshError(
                f"`{self._name}` runs one call at a time, and this one was made by a callback of "
                "the call that it runs now. Use dc.submit(...), and do not wait for it there"
            )
        queue = self._queue
        queue[ticket] = current_caller()
        try:
            wait_until(
                lambda: ticket not in queue or (not self.holder and next(iter(queue)) == ticket)
            )
            if ticket not in queue:
                return None
            self.holder, self._chain = ticket, chain or (0,)
        finally:
            queue.pop(ticket, None)
            self._wake_next()
        self._is_preparing = True
        try:
            return self._prepare(monotonic() + _RETURN_SECONDS * is_patient)
        finally:
            self._is_preparing = False

    def _prepare(self, deadline: float) -> list[NodeId] | None:
        while self._chain:
            roster = self._node.roster
            if self._name not in roster.groups:
                raise NodeLostError(self._name, "it was removed from the topology")
            rows = [roster.members[name] for name in roster.pools[self._name]]
            node_ids = [row.node_id for row in rows]
            if all(row.state is State.UP for row in rows):
                if node_ids == self._ready or ranks.set_up(self._node, node_ids):
                    self._ready = node_ids
                    return node_ids
            elif rows[0].state is State.LOST or (rows[0].failure and monotonic() > deadline):
                raise NodeLostError(self._name, rows[0].failure or roster.dead[node_ids[0]])
            wait_until(lambda: False, _POLL_SECONDS)
        return None

    def leave(self, ticket: Ticket, is_clean: bool, is_unwinding: bool) -> None:
        if (waiting := self._queue.pop(ticket, None)) is not None:
            waiting.wake()
        elif ticket == self.holder:
            self._chain, self._ready = (), self._ready if is_clean else []
            if not is_unwinding:
                self.end(ticket, False)

    def end(self, ticket: Ticket, is_stuck: bool) -> None:
        wait_until(lambda: not self._is_preparing or ticket != self.holder, poll=_POLL_SECONDS)
        if ticket != self.holder:
            return
        try:
            if is_stuck and self._node.keeper is not None:
                self._node.keeper.renew(self._name)
        finally:
            self.holder = None
            self._wake_next()

    def end_for_the_dead(self, ticket: Ticket) -> None:
        """End the turn of a caller that has died. The ranks cancel its calls by themselves."""
        self.leave(ticket, False, True)
        roster = self._node.roster
        node_ids = [roster.nodes[name] for name in roster.pools.get(self._name, ())]
        self.end(ticket, not ranks.have_unwound(self._node, node_ids, UNWIND_SECONDS))

    def _wake_next(self) -> None:
        if self._queue and not self.holder:
            next(iter(self._queue.values())).wake()


class Turns(Step):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._groups: dict[str, _Group] = {}
        self._orphans: dict[str, Ticket] = {}

    @classmethod
    def of(cls, node: Node, name: str) -> _Group:
        with node.lock:
            node.steps.add(cls(node))
            groups = node.steps.find(cls)._groups
            return groups.get(name) or groups.setdefault(name, _Group(node, name))

    def on_roster(self, roster: Roster) -> None:
        for name, group in self._groups.items():
            ticket = group.holder
            if ticket and ticket[0] in roster.dead and self._orphans.get(name) != ticket:
                self._orphans[name] = ticket
                self._node.on_housekeeper(partial(group.end_for_the_dead, ticket))


def take(node: Node, group: str, *request: Any) -> list[NodeId] | None:
    return Turns.of(node, group).take(*request)


def leave(node: Node, group: str, *request: Any) -> None:
    Turns.of(node, group).leave(*request)


def note_unwound(node: Node, group: str, ticket: Ticket, is_stuck: bool) -> None:
    Turns.of(node, group).end(ticket, is_stuck)
