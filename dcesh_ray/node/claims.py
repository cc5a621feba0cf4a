"""Keeping a caller's state alive on other nodes, for as long as its thread or context lives.

A call that leaves a mode or a context variable set sends KEEP ahead of its RET, with a pointer to
that state (`scheduler/caller_state.py`). Each call above it passes the pointer up, until a thread
or a context of the user's *claims* it. The usual counting frees the state once the claim is gone.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

from dcesh_ray.node import messages as m
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.post import Post
from dcesh_ray.scheduler import Caller, Task, UserThread
from dcesh_ray.scheduler.caller_state import CallerSettings
from dcesh_ray.scheduler.chains import thread_of
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import Export, Proxy, StateInfo


class StateClaim:
    """Stands for a pointer in a thread or a context, which may outlive the pointer's network."""

    __slots__ = ("__weakref__", "number")

    def __init__(self, number: int) -> None:
        self.number = number


#: Claims by the node that has their state.
ByNode = dict[NodeId, StateClaim]

_of_context: ContextVar[ByNode | None] = ContextVar("dcesh_claims", default=None)
claims_of_context = _of_context.get


def with_claims(numbers: tuple[int, ...], claims: ByNode) -> tuple[int, ...]:
    return tuple({*numbers, *(claim.number for claim in claims.values())})


class Claims:
    def __init__(self, membership: Membership, post: Post) -> None:
        self._membership, self._post = membership, post
        self._pointers: WeakKeyDictionary[StateClaim, Any] = WeakKeyDictionary()

    def _claim(self, number: int, pointer: Any) -> StateClaim:
        self._pointers[claim := StateClaim(number)] = pointer
        return claim

    def pass_up(self, call: Task, sender: NodeId, k: int, flags: int) -> None:
        """Send KEEP for a call that has ended, if it or a call under it has left anything set."""
        if flags & m.JOB:
            return
        own, above = self._membership.node_id, call.settings.above
        of_thread, of_context = call.claims or {}, ByNode()
        if not flags & m.BRANCH and _of_context in call.context:
            of_context = dict(call.settings.changed_variables().get(_of_context) or {})
        if type(above) is CallerSettings:
            if _of_context in above.last_context:  # They go to the caller, and must not stay here.
                above.last_context.run(_of_context.set, None)
            if (modes := above.keep_modes()) is not None:
                of_thread[own] = self._claim(modes.number, modes)
            if not flags & m.BRANCH and (variables := above.keep_variables()) is not None:
                of_context[own] = self._claim(variables.number, variables)
        names, pointers = [], []
        for is_of_thread, claims in (True, of_thread), (False, of_context):
            for node_id, claim in claims.items():
                if (pointer := self._pointers.get(claim)) is not None:
                    names.append((is_of_thread, node_id, claim.number))
                    is_far = isinstance(pointer, Proxy)
                    pointers.append(pointer if is_far else Export(pointer, StateInfo()))
        if names:
            self._post.queue(sender, m.Keep(k, tuple(names), Parcel(b"", pointers, 0)))

    def accept(self, caller: Caller, keep: m.Keep) -> ByNode:
        """Give the caller's thread its claims, and return those that are for its context."""
        holder, of_context = _outermost(caller), ByNode()
        of_thread = ByNode()
        for (is_of_thread, node_id, number), pointer in zip(
            keep.states, keep.payload.objects, strict=True
        ):
            (of_thread if is_of_thread else of_context)[node_id] = self._claim(number, pointer)
        holder.claims = self._merged(holder.claims, of_thread)
        return of_context

    def add_to_context(self, claims: ByNode) -> None:
        _of_context.set(self._merged(claims_of_context(), claims))

    def _merged(self, old: ByNode | None, new: ByNode) -> ByNode:
        dead = self._membership.roster.dead
        valid = {n: c for n, c in (old or {}).items() if c in self._pointers and n not in dead}
        return valid | new


def _outermost(caller: Caller) -> Caller:
    """Return the caller itself, or for a branch of `parmap` whatever waits for that branch."""
    while isinstance(caller, Task) and caller.is_branch:
        above = caller.starter or caller.worker
        if not isinstance(above, Task | UserThread):
            break
        if thread_of(above.chain) != thread_of(caller.chain):
            break
        caller = above
    return caller
