"""A call that can be sent again, and the supervisor that chooses the node of each attempt.

    new --> waits for a replica --> attempt --RET, cancel or timeout--> over
                  ^                  |   ^
                  '------------------+---'  bounced, or its node was lost

Invariants:

- A call that may have started is sent again only if it was marked as safe to repeat. A call to a
  durable object is also sent again to ask for its saved reply, and does not run then.
- A call counts in its pool's load exactly while an attempt of it is under way there.
- Calls are sent again in the order in which they were made.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, cast

from dcesh_ray._errors import NodeLostError, PlacementError
from dcesh_ray.node import Continuation, Node, Roster, closed
from dcesh_ray.node import messages as m
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import current_caller, wait_until
from dcesh_ray.scheduler.chains import submitter_of, thread_of
from dcesh_ray.serialize.endpoint import NodeId, locus_in, number_in
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import CodeInfo, Proxy, address_of
from dcesh_ray.supervisor.pools import Among, Pool
from dcesh_ray.supervisor.receipts import Unsettled
from dcesh_ray.supervisor.waiting import WaitingCalls

#: How long a call that may be repeated waits for a lost locus whose machine is away.
_RETURN_SECONDS = 180.0
#: So many successive nodes are asked whether a durable call was saved, as loading may kill each.
_MOST_INQUIRIES = 3
#: For each replica that has run dry or joined, so many others are asked for calls.
_RECALLS = 2


class SupervisedCall(Continuation):
    """A REMOTE that keeps its message, so that another node can have it."""

    #: Its REMOTE, for as long as it may be sent again.
    message: Any = None
    #: Whether it is marked as safe to repeat, and how often it still may be.
    is_repeatable = False
    retries = 0
    among: Among | None = None
    #: The replicas that have given it back.
    tried: frozenset[NodeId] = frozenset()
    #: The pool whose load it counts in now.
    counted_in: Pool | None = None
    #: For a call to a durable object: its name, and the other calls to it.
    durable: str | None = None
    unsettled: Unsettled | None = None
    #: How often it has been sent only to ask for its saved reply.
    inquiries = 0
    #: While its large result could still be lost: its target, its tensors and its loan.
    _for_repeat: tuple[Any, Any, Any] | None = None

    def __init__(self, supervisor: Supervisor, request: RemoteRequest, *common: Any) -> None:
        Continuation.__init__(self, supervisor.node.outgoing, *common)
        self._supervisor, self._locus, self.among = supervisor, request.locus, request.among
        if request.retries:
            self.is_repeatable, self.retries = True, request.retries
        if request.subject is not None and request.subject[2]:
            self.durable = request.subject[0]
        elif request.locus in supervisor.node.membership.roster.pools:
            self.flags |= m.MOVABLE

    @property
    def locus(self) -> str:
        return locus_in(self.node_id) or self._locus

    @property
    def function(self) -> Hashable:
        message = self.message
        return message.home, message.code, message.fragment, message.subject

    @property
    def ordering_thread(self) -> int:
        """Return the thread among whose calls it keeps its order. A job's is its submitter."""
        return thread_of(submitter_of(self.chain) or self.chain)

    def send(self, node_id: NodeId | None, message: m.Call, is_urgent: bool = False) -> None:
        roster = self._supervisor.node.membership.roster
        if node_id is not None and self._locus not in roster.nodes:  # It is for a named driver.
            Continuation.send(self, node_id, message, is_urgent)
            return
        self.message = message
        self._supervisor.attempt(self, self._locus, is_urgent and node_id is not None)

    def end(self, failure: Any, payload: Any) -> None:
        pool = self.counted_in
        is_dry = self._supervisor.end_attempt(self, self._locus)
        if self.unsettled is not None:
            self._supervisor.settle(self, self.unsettled)
        if type(payload) is Parcel and payload.objects and pool is not None:
            self._count_pointers(pool, payload)
        # A large result is stashed on the callee's node, and can still be lost with that node.
        is_stashed = type(payload) is Parcel and payload.is_stashed
        if is_stashed and (self.retries or self.durable is not None):
            self._for_repeat = self.target, self.inputs, self.loan
        else:
            self.message = None
        Continuation.end(self, failure, payload)
        if is_dry and pool is not None and not isinstance(failure, BaseException):
            self._supervisor.rebalance(pool.name)

    def _count_pointers(self, pool: Pool, payload: Parcel) -> None:
        for item in payload.objects:
            if issubclass(type(item), Proxy):
                _, home, _, info = address_of(item)
                if home == self.node_id and type(info) is not CodeInfo:
                    pool.add_pointer(self.function, home, item)
                    return

    @property
    def can_be_passed_on(self) -> bool:
        return self._for_repeat is None and super().can_be_passed_on

    def result(self) -> Any:
        if self._for_repeat is None or self.has_failed:
            return Continuation.result(self)
        try:
            return Continuation.result(self)
        except NodeLostError:
            if self.has_changed_data:
                raise
        return self._repeat(*self._for_repeat)

    def _repeat(self, target: Any, inputs: Any, loan: Any) -> Any:
        """Make the call again, as its large result was lost before it was opened."""
        request = RemoteRequest(self.name, target, (), {}, self._locus, 0, among=self.among)
        caller = current_caller()
        with caller:
            call = SupervisedCall(self._supervisor, request, caller, caller.wake)
            call.name, call.target, call.inputs, call.kind = self.name, target, inputs, self.kind
            call.loan = loan
            call.is_repeatable, call.tried = self.is_repeatable, frozenset([self.node_id])
            call.durable, call.number, call.unsettled = self.durable, self.number, self.unsettled
            if self.durable is None:
                call.retries = self.retries - 1
            else:  # It is known to have been applied, so only its reply is wanted.
                call.retries, call.inquiries = self.retries, self.inquiries + 1
            try:
                call.send(None, self.message._replace(k=call.k, origin=call.origin))
                wait_until(lambda: call.is_over, obeys_timeout=False)
            except BaseException:
                call.abandon()
                raise
        return call.result()

    def bounce(self) -> None:
        self.tried |= {self.node_id}
        self._supervisor.attempt(self, self._locus)

    def lose(self, has_left: bool) -> None:
        """Send the call again if that is safe, going by the dead node's journal."""
        supervisor, locus = self._supervisor, self._locus
        node = supervisor.node
        if self.message is not None and node.roster.has(locus) and self._may_go_on(node, has_left):
            if supervisor.has_living(self, locus) or locus in node.roster.elastic:
                supervisor.attempt(self, locus)
                return
            if (self.is_repeatable or self.inquiries) and supervisor.may_return(self, locus):
                give_up = partial(self._stop_waiting, self.node_id)
                self.timers += (node.transport.later(_RETURN_SECONDS, give_up),)
                return
        Continuation.lose(self, has_left)

    def _may_go_on(self, node: Node, has_left: bool) -> bool:
        """Account for the death of the call's node, and say whether the call goes to another."""
        progress = node.roster.progress.get(self.node_id)
        if not has_left or (
            progress and not progress.has_started(node.node_id, self.message.serial)
        ):
            return True
        if self.has_changed_data:
            return False
        # If another call was the only one under way, this one had ended, and is not to blame.
        is_suspect = progress is None or progress.running in (
            None,
            (number_in(node.node_id), self.k),
        )
        if not self.inquiries and (self.retries > 0 if is_suspect else self.is_repeatable):
            self.retries -= is_suspect
            self.retried += 1
            if self.on_output is not None:  # It is a job of the network's, which has a log.
                lost = NodeLostError(self.locus, node.roster.dead[self.node_id])
                self.on_output("stderr", f"dcesh: {lost}. Retry {self.retried} of `{self.name}`\n")
            return True
        # Even a durable call that must not run again may have been saved, along with its reply.
        self.inquiries += self.durable is not None
        return 0 < self.inquiries <= _MOST_INQUIRIES

    def _stop_waiting(self, node_id: NodeId) -> None:
        node = self._supervisor.node
        with node.lock:
            if self.node_id == node_id:
                self.resume(NodeLostError(self.locus, node.roster.dead[node_id]))

    def advice(self, roster: Roster) -> str:
        if self.has_changed_data and self.is_repeatable:
            return ". It is not run again, as a call that it made has needed some of its changes"
        if self.durable is None:
            return ""
        return ". No node is there to tell whether the call was saved before that"


class Supervisor(Step):
    """Chooses the node for each attempt of one node's supervised calls."""

    def __init__(self, node: Node, in_parts: Callable[..., Continuation]) -> None:
        """`in_parts` makes the continuation of a call that several nodes are to get."""
        self.node, self._in_parts = node, in_parts
        self._pools: dict[str, Pool] = {}
        self._waiting = WaitingCalls(node)
        self._receipts = itertools.count(1)
        #: By durable name. A name is here only while it has calls under way.
        self._unsettled: dict[str, Unsettled] = {}
        self._roster = node.roster

    def supervise(self, request: RemoteRequest, *common: Any) -> Continuation:
        if request.locus in self._roster.groups or (request.among and request.is_for_all):
            return self._in_parts(self.node, request, *common)
        return SupervisedCall(self, request, *common)

    def next_number(self) -> int:
        return next(self._receipts)

    def skip_numbers(self, last: int) -> None:
        self._receipts = itertools.count(last + 1)

    def _pool(self, name: str) -> Pool | None:
        roster = self.node.membership.roster
        if name not in roster.pools:
            return None
        pool = self._pools.get(name) or self._pools.setdefault(name, Pool(name))
        pool.follow(roster)
        return pool

    # Attempts

    def attempt(self, call: SupervisedCall, locus: str, is_urgent: bool = False) -> None:
        """Send the call, or send it again, to the best node that its locus or pool has now."""
        with self.node.lock:
            if call.is_over or (node_id := self._choose(call, locus)) is None:
                return
            message = call.message
        # Only a first attempt has let go of the lock here, and nothing else can reach that yet.
        Continuation.send(call, node_id, message, is_urgent)

    def _choose(self, call: SupervisedCall, locus: str) -> NodeId | None:
        """Give the call its next node and message. Return None if it must wait for a replica."""
        node, roster, pool = self.node, self.node.membership.roster, self._pool(locus)
        if is_under_way := call.k in node.outgoing.cells:
            self.end_attempt(call, locus)
        if call.node_id:
            call.is_counted = False
        if pool is None and locus not in roster.nodes:  # It has been removed.
            call.node_id = NodeId("")
            call.resume(roster.unknown(locus))
            return None
        if (locus in roster.elastic and not self.has_living(call, locus)) or (
            roster.starting and pool is not None and self._must_wait_for_guest(call, pool)
        ):
            self._hold(call, locus)
            return None
        if call.durable is not None:
            call.node_id, changes = self._route_to_object(call, locus, pool)
        elif pool is None:
            call.node_id, changes = roster.nodes[locus], {}
        else:
            call.node_id, seems_idle = pool.choose(call.function, call.among, call.tried)
            flags = call.message.flags & ~m.IF_IDLE | m.MOVABLE
            flags |= m.IF_IDLE if seems_idle and call.node_id != node.node_id else 0
            changes = {} if flags == call.message.flags else {"flags": flags}
            call.counted_in = pool
            pool.add_call(call.node_id)
        if call.node_id == node.node_id:
            call.is_counted = False
        if is_under_way:
            changes["serial"] = next(node.outgoing.pointers)
        elif call.message.serial != call.k:  # Its message was made for another continuation.
            changes["serial"] = call.k
        if changes:
            call.message = call.message._replace(**changes)
        return call.node_id

    def _must_wait_for_guest(self, call: SupervisedCall, pool: Pool) -> bool:
        """Say whether a pool's guests have all yet to come, and it is not known which will."""
        roster = self.node.roster
        if pool.name not in roster.dialled or call.durable is not None:
            return False
        return pool.nodes[0] in roster.starting and roster.pools[pool.name] != [f"{pool.name}/0"]

    def _hold(self, call: SupervisedCall, pool: str) -> None:
        """Keep a call under way, but with no node, until its pool has a replica."""
        if self.node.is_closed:
            raise closed()
        call.node_id, self.node.outgoing.cells[call.k] = NodeId(""), call
        self._waiting.add(pool, call, call.durable or call.k)
        call.watch()

    def _route_to_object(
        self, call: SupervisedCall, locus: str, pool: Pool | None
    ) -> tuple[NodeId, dict[str, Any]]:
        """Return the node for a durable call, and what its message must say."""
        if (unsettled := call.unsettled) is None:
            unsettled = call.unsettled = self._unsettled.setdefault(str(call.durable), Unsettled())
            call.number = call.number or next(self._receipts)
            unsettled.add(call.number, None if pool is None else call.ordering_thread)
        if pool is None:
            node_id = self.node.membership.roster.nodes[locus]
        else:
            node_id = self._replica_for(call, pool, unsettled)
        receipt = call.number, unsettled.lowest(call.number), not call.inquiries
        return node_id, {"subject": (*call.message.subject[:3], receipt)}

    def _replica_for(self, call: SupervisedCall, pool: Pool, unsettled: Unsettled) -> NodeId:
        roster, thread = self.node.roster, call.ordering_thread
        if (earlier := unsettled.node_for(thread)) is not None and earlier not in roster.dead:
            return earlier
        node_id = roster.nodes[str(pool.owner_of(str(call.durable)))]
        unsettled.note_node(thread, node_id)
        return node_id

    def settle(self, call: SupervisedCall, unsettled: Unsettled) -> None:
        """Note that a durable call has ended, so that its saved reply may be dropped."""
        unsettled.remove(call.number)
        # A call that is made again still has the table of its first time, which may be gone.
        if not unsettled.threads and self._unsettled.get(name := str(call.durable)) is unsettled:
            del self._unsettled[name]

    def end_attempt(self, call: SupervisedCall, locus: str) -> bool:
        """Stop counting the call where it is. Return whether its replica has now run dry."""
        pool, call.counted_in = call.counted_in, None
        if not call.node_id:
            self._waiting.remove(locus, call)
        return pool is not None and pool.remove_call(call.node_id)

    def has_living(self, call: SupervisedCall, locus: str) -> bool:
        """Say whether a node that could serve the call is alive."""
        roster, pool = self.node.roster, self._pool(locus)
        if pool is None:
            return roster.nodes[locus] not in roster.dead
        if call.durable is not None and pool.nodes:
            return roster.nodes[str(pool.owner_of(call.durable))] not in roster.dead
        return bool(pool.nodes) and pool.nodes[0] not in roster.dead

    def may_return(self, call: SupervisedCall, locus: str) -> bool:
        """Say whether a lost node that could serve the call is still being asked for."""
        roster, pool = self.node.roster, self._pool(locus)
        if pool is None:
            return locus in roster.returning
        if call.durable is not None:
            return pool.owner_of(call.durable) in roster.returning
        return not roster.returning.isdisjoint(roster.pools[locus])

    # Moving calls between replicas

    def rebalance(self, name: str, most: int = _RECALLS) -> None:
        """Ask some busy replicas of the pool for calls back, if another replica has none."""
        if (pool := self._pool(name)) is not None:
            for node_id in pool.to_recall(most):
                self.node.post.send(node_id, m.Recall(name))

    def receive_bounce(self, sender: NodeId, bounce: m.Bounce) -> None:
        cells = self.node.outgoing.cells
        for call in [cells[k] for k in bounce.ks if k in cells]:
            if isinstance(call, SupervisedCall) and call.node_id == sender:
                call.bounce()
        if bounce.pool not in self._pools:
            return
        if bounce.ks:
            self._pools[bounce.pool].note_queue(sender)
        else:
            self.rebalance(bounce.pool, 1)

    def fail_waiting_calls(self, why: str) -> None:
        """Fail the calls that wait for a replica, as none will ever come."""
        for call in self._waiting.calls():
            call.resume(NodeLostError(call.locus, why))

    def on_roster(self, roster: Roster) -> None:
        """Give work to the replicas that have joined their pools."""
        before, self._roster = self._roster, roster
        for name in list(self._pools):
            if name not in roster.pools:
                del self._pools[name]
            elif joined := set(roster.pools[name]).difference(before.pools.get(name, ())):
                self.rebalance(name, _RECALLS * len(joined))
        for call in cast(list[SupervisedCall], self._waiting.calls()):
            if not roster.has(call.locus) or self.has_living(call, call.locus):
                self.attempt(call, call.locus)
            elif call.locus in roster.failures:
                call.resume(PlacementError(roster.failures[call.locus]))


def supervisor_of(node: Node) -> Supervisor:
    return node.steps.find(Supervisor)
