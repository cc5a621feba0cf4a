"""`each`: one call on every replica of a pool."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.groups.parts import CallInParts
from dcesh_ray.handles import RemoteCallable, locus_of
from dcesh_ray.handles.callables import unwrapped
from dcesh_ray.handles.methods import Method
from dcesh_ray.handles.sturdy import SturdyFunction, SturdyRef, parts_of
from dcesh_ray.node import Continuation, Node, Roster
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.shipping import ANY
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.supervisor import supervisor_of

_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Every:
    """As a request's `among`, this sends the call to every replica."""

    #: For a kept call: the nodes that must have it, whether or not the caller knows of them yet.
    followers: tuple[NodeId, ...] | None = None
    #: Under the node's lock, it hears how many parts have returned, and how many have raised.
    on_end: Callable[[int, int], None] | None = None

    @property
    def selects_all(self) -> bool:
        return True

    def __call__(self, node_ids: frozenset[NodeId]) -> frozenset[NodeId]:
        return node_ids

    def report(self, parts: dict[str, Continuation], roster: Roster) -> None:
        ended = [p for p in parts.values() if p.is_over and p.node_id not in roster.dead]
        failed = sum(part.has_failed for part in ended)
        if self.on_end is not None:
            self.on_end(len(ended) - failed, failed)


class EachCall(CallInParts):
    _is_sent = False

    def __init__(self, node: Node, request: RemoteRequest, *common: Any) -> None:
        super().__init__(node, request, *common)
        assert isinstance(request.among, Every)
        self._every = request.among
        self._is_kept = request.among.followers is not None
        self._under_way: set[Continuation] = set()

    def send(self, node_id: NodeId | None, message: Any, is_urgent: bool = False) -> None:
        node = self._node
        with node.lock:
            if not self.enter():
                return
            for name in self._names(node.roster):
                request = RemoteRequest(self.name, self.target, (), {}, name, 0, (), self._retries)
                how = self.caller, self.part_ended, (), True
                self.adopt(name, supervisor_of(node).supervise(request, *how))
            self._under_way.update(self.parts.values())
            for part in list(self.parts.values()):
                if not self.is_over:
                    part.send(None, message._replace(k=part.k))
            self._is_sent = True
            self._look()

    def _names(self, roster: Roster) -> list[str]:
        if (replicas := roster.pools.get(self._locus)) is None:
            return [self._locus]
        followers = [locus_in(n) for n in self._every.followers or () if n not in roster.dead]
        names = [
            name
            for name in dict.fromkeys([*replicas, *followers])
            if (node_id := roster.nodes[name]) not in roster.dead or name in roster.returning
            if not (node_id in roster.starting and roster.is_guest(node_id))
        ]
        # If all are lost, the call is to fail as any other does.
        is_fixed = self._locus not in roster.elastic | roster.dialled
        return replicas if is_fixed and not names else names

    def part_ended(self, part: Continuation) -> None:
        self._under_way.discard(part)
        if not self._under_way:
            self._look()

    def _look(self) -> None:
        """End the call if it waits for no part. A kept call waits for no device that is away."""
        roster = self._node.roster
        with self._node.lock:
            if self.is_over or not self._is_sent:
                return
            skipped = roster.away if self._is_kept else ()
            if any(part.node_id not in skipped for part in self._under_way):
                if self._is_kept and roster.dialled:
                    self._node.transport.later(_POLL_SECONDS, self._look)
                return
            self._is_sent = False  # Cancelling a part leads here again.
            self.parts = {n: p for n, p in self.parts.items() if self._counts(n, p, roster)}
            self.culprit = next((n for n, p in self.parts.items() if p.has_failed), None)
            self.resume(None)

    def _counts(self, name: str, part: Continuation, roster: Roster) -> bool:
        """Say whether a part belongs in the result. That of a replica which has gone may not."""
        if not part.is_over:
            part.cancel()
            return False
        if not (part.has_failed and part.node_id in roster.dead and self._locus in roster.pools):
            return True
        has_left = name not in roster.pools[self._locus]
        return not (self._is_kept or (has_left and self._retries))

    def end(self, failure: Any, payload: Any) -> None:
        self._every.report(self.parts, self._node.roster)
        super().end(failure, payload)

    def result(self) -> Any:
        return self.results()


class Each(RemoteCallable):
    # What `each` gives for a function whose calls are REMOTEs.

    def __init__(self, function: Any, keep: bool, describe: Callable[[Args, Kwargs], Any]) -> None:
        self._inner, self._keep, self._describe = function, keep, describe
        self.__name__, self._is_async = function.__name__, function._is_async

    def _sender(self) -> Node:
        node: Node = self._inner._sender()
        return node

    def _request(self, args: Args, kwargs: Kwargs) -> RemoteRequest:
        request: RemoteRequest = self._describe(args, kwargs)
        return request if type(request.among) is Every else request._replace(among=Every())

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._inner)

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return each, (self._inner, self._keep)

    def __repr__(self) -> str:
        return f"<each {self._inner!r}>"


def each(f: Any, keep: bool) -> Callable[..., dict[str, Any]]:
    if type(f) is partial:
        inner, args, kwargs = unwrapped(f, (), {})
        return partial(each(inner, keep), *args, **kwargs)
    owner, method = (f.__self__, f.__name__) if issubclass(type(f), Method) else (f, None)
    source = parts_of(owner)[0] if issubclass(type(owner), SturdyRef | SturdyFunction) else None
    if (to_every := getattr(source, "request_to_every", None)) is not None:
        return Each(f, keep, partial(to_every, method, keep))
    if keep:
        raise TypeError(
            f"keep=True needs a method of a rebuilt object, and got {f!r:.60}. Pin its class with "
            "dc.at(..., rebuild=True)"
        )
    mark = Mark(f) if isinstance(f, Pinned) else None
    if not isinstance(f, RemoteCallable) or (mark and mark.locus == ANY):
        raise TypeError(f"each needs a pinned function or a ref's method, and got {f!r:.60}")
    if mark and mark.has_stand_in:
        raise TypeError(f"`{name_of(f)}` has rebuild=True, so calling it builds on every replica")
    if mark or getattr(owner, "_is_on_every_rank", False):
        return Each(f, keep, f._request)
    return hiding_our_frames(lambda *args, **kwargs: {locus_of(f): f(*args, **kwargs)})
