"""A call on a group. It waits for the group's turn, and then runs on every rank.

    waits for the turn --> runs on all ranks --> over; the next has the turn once they have unwound
            ^                     |
            '---------------------'  a rank was lost, and the call has retries

Rank 0 is an ordinary callee. The others are *followers*: what they change does not come back.
"""

from __future__ import annotations

import re
from contextlib import suppress
from functools import partial
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.groups import ranks, turns
from dcesh_ray.groups.every import EachCall, Every
from dcesh_ray.groups.parts import CallInParts
from dcesh_ray.groups.refs import for_all_ranks
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node import messages as m
from dcesh_ray.node.membership import LOST_WITH_ITS_GROUP
from dcesh_ray.node.outgoing import Outcome
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.serialize.endpoint import NodeId, locus_in

#: After one rank's error, the others have this long to end by themselves, as they often will.
_GRACE_SECONDS = 0.25
#: A healthy rank raises such an error when another has failed. That one's is then waited for.
_OF_A_COLLECTIVE = re.compile(r"(?i)gloo|nccl|c10d|tcpstore|connection (reset|closed)|broken pipe")


def call_for(node: Node, request: RemoteRequest, *common: Any) -> Continuation:
    kind = GroupCall if request.locus in node.roster.groups else EachCall
    return kind(node, request, *common)


class GroupCall(CallInParts):
    _message: Any = None
    #: Names the turn that it has or waits for.
    _ticket: turns.Ticket | None = None

    def __init__(self, node: Node, request: RemoteRequest, *common: Any) -> None:
        super().__init__(node, request, *common)
        if node.locus.partition("/")[0] == request.locus:
            raise DceshError(
                f"a rank cannot start a call on all of `{request.locus}`, as its own call has the "
                "group. Call the function plainly, which runs it on this rank"
            )
        self._every = request.among if type(request.among) is Every else None
        #: The parts that have failed, in the order in which they did.
        self._failed: list[Continuation] = []
        # A backward pass would run on rank 0 alone, and wait for ever in its first collective.
        self.flags |= m.DETACHED

    def send(self, node_id: NodeId | None, message: Any, is_urgent: bool = False) -> None:
        with self._node.lock:
            if self.enter():
                self._message = message
                self._ask_for_turn()

    def _ask_for_turn(self) -> None:
        node = self._node
        self._ticket = ticket = node.node_id, next(self._calls.pointers)
        wanted = self._locus, ticket, self.chain, bool(self._retries or self.retried)

        def on_end(answer: Continuation) -> None:
            node.on_housekeeper(partial(self._begin, answer))

        node.tell(node.roster.keeper, turns.take, *wanted, on_end=on_end)

    def _begin(self, answer: Continuation) -> None:
        try:
            node_ids = answer.result()
        except BaseException as error:
            self.resume(error.with_traceback(None))
            return
        follower = m.FOLLOWER | (0 if self._every else m.UNHEARD)
        with self._node.lock:
            if self.is_over:
                return
            for node_id in node_ids:
                part = Continuation(self._calls, self.caller, self.part_ended, (), True)
                part.provisional_for = self.k if self._retries else None
                self.adopt(locus_in(node_id), part)
            # A part that is lost at once may end the call, or have it wait for another turn.
            parts, message = self.parts, self._message
            for rank, (node_id, part) in enumerate(zip(node_ids, parts.values(), strict=True)):
                if not part.is_over:
                    flags = message.flags | m.ONE_OF_MANY | (follower if rank else 0)
                    part.send(node_id, message._replace(k=part.k, serial=part.k, flags=flags))

    def part_ended(self, part: Continuation) -> None:
        if self.is_over or part not in self.parts.values():
            return
        if part.has_failed:
            self._failed.append(part)
        if all(each.is_over for each in self.parts.values()):
            self._conclude(self._ticket)
        elif part.has_failed:
            seconds = turns.UNWIND_SECONDS if self._blame(part) == 1 else _GRACE_SECONDS
            conclude = partial(self._conclude, self._ticket)
            self.timers += (self._node.transport.later(seconds, conclude),)

    def _blame(self, part: Continuation) -> int:
        """Rate a part's error as the cause of the call's failure."""
        if part.node_id in (dead := self._node.roster.dead):
            return 2 if LOST_WITH_ITS_GROUP in dead[part.node_id] else 3
        return 1 if _OF_A_COLLECTIVE.search(part.failure_text) else 4

    def _conclude(self, ticket: turns.Ticket | None) -> None:
        with self._node.lock:
            if self.is_over or ticket != self._ticket:
                return
            failed = sorted(self._failed, key=self._blame, reverse=True)
            if not (failed and self._may_repeat(failed[0])):
                self.culprit = failed[0].locus if failed else None
                self.resume(None)
                return
            self._retries, self.retried = self._retries - 1, self.retried + 1
            self._end_turn()
            parts, self.parts, self._failed = self.parts, {}, []
            for part in parts.values():
                part.remark = None  # What rank 0 changed before its collective failed is dropped.
                part.cancel()
            self._ask_for_turn()

    def _may_repeat(self, cause: Continuation) -> bool:
        """All ranks die in one roster, so none of their changes is taken in after this."""
        is_lost = cause.node_id in self._node.roster.dead
        return is_lost and self._retries > 0 and not self.has_changed_data

    def end(self, failure: Any, payload: Any) -> None:
        if self._every is not None:
            self._every.report(self.parts, self._node.roster)
        for part in self.parts.values():
            part.provisional_for = None
        self._end_turn()
        self._message, self._failed = None, []
        super().end(failure, payload)

    def _end_turn(self) -> None:
        """Give the turn up. The parts that are still under way are about to be cancelled."""
        node, ticket, self._ticket = self._node, self._ticket, None
        if ticket is None:
            return
        is_clean = not any(p.has_failed or not p.is_over for p in self.parts.values())
        running = [p.node_id for p in self.parts.values() if p.node_id and not p.is_over]
        with suppress(DceshError):  # The network may be closing.
            keeper = node.roster.keeper
            node.tell(keeper, turns.leave, self._locus, ticket, is_clean, bool(running))
            if running:
                node.on_housekeeper(partial(self._await_unwinding, ticket, running))

    def _await_unwinding(self, ticket: turns.Ticket, node_ids: list[NodeId]) -> None:
        """Ask from this node, so that the questions follow its calls and their cancellations."""
        node = self._node
        with suppress(DceshError):
            is_stuck = not ranks.have_unwound(node, node_ids, turns.UNWIND_SECONDS)
            node.tell(node.roster.keeper, turns.note_unwound, self._locus, ticket, is_stuck)

    def result(self) -> Any:
        results = self.results()
        return results if self._every else for_all_ranks(self._node, self._locus, results)

    def take_outcome(self) -> Outcome:
        if self._failure is not None:
            return super().take_outcome()
        parts, self.parts = self.parts, {}
        return parts[self.culprit or next(iter(parts))].take_outcome()
