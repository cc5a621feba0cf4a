"""The caller's side of a link: making actor calls, and taking in what they return.

A call that fails loses nothing: the `Channel` sends its batches again.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from time import sleep
from typing import Any
from weakref import WeakSet

import ray

from dcesh_ray._clock import monotonic
from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.internals.shortcuts import caller_of, keep_thread_state, when_answered
from dcesh_ray.transports.ray.link import Link, LinkTable
from dcesh_ray.transports.ray.link_watch import Soon, cause_of_death
from dcesh_ray.transports.sealing import Sealed, unseal

#: Is called when an actor has ended, with its node's id, and the fields of a `Death`.
OnDeath = Callable[[NodeId, str, bool], None]


class ActorCalls:
    def __init__(self, node: Node, links: LinkTable, soon: Soon, on_death: OnDeath | None) -> None:
        self._node, self._lock, self._links = node, node.lock, links
        self._soon, self._on_death = soon, on_death
        #: Each link that has made a call. An open call keeps its link alive, even a dead node's.
        self._called: WeakSet[Link] = WeakSet()
        #: The links whose `listen` has failed, and is made again at the next tick.
        self._deaf: set[Link] = set()
        self.is_stopped = False

    def send(self, link: Link, sealed: Sealed) -> None:
        """Send a packet. Two drivers have no actors, so theirs go through the keeper."""
        if link.actor is not None:
            self._call(link, "exchange", sealed)
        else:
            self._call(self._links[self._node.roster.keeper], "relay", (link.node_id, sealed))

    def listen(self, link: Link) -> None:
        """Keep a `listen` open to that node from now on. Call this once for each link."""
        self._soon(partial(self._call, link, "listen", self._node.node_id))

    def tick(self) -> None:
        while self._deaf:
            if (link := self._deaf.pop()).node_id not in self._node.roster.dead:
                self.listen(link)

    def _call(self, link: Link, method: str, argument: Any) -> None:
        if self.is_stopped:
            return
        try:
            if method not in link.callers:
                link.callers[method] = caller_of(link.actor, method)
                with self._lock:
                    self._called.add(link)
            answer = link.callers[method](argument)
            link.unanswered.add(answer)
            when_answered(answer, partial(self._answered, link, method, answer))
        except Exception as error:
            self._failed(link, method, error)

    def _answered(self, link: Link, method: str, answer: object, reply: Any) -> None:
        """Take an actor call's answer.

        This runs on Ray's own event thread, which must not call Ray, or wait for anything that
        does.
        """
        keep_thread_state()
        link.unanswered.discard(answer)
        if isinstance(reply, BaseException):
            self._failed(link, method, reply)
            return
        if reply:
            sender, packet = unseal(reply)
            with self._lock:
                self._links[sender].channel.accept(packet)
        if method == "listen" and link.node_id not in self._node.roster.dead:
            self.listen(link)

    def _failed(self, link: Link, method: str, error: BaseException) -> None:
        with self._lock:
            link.channel.broke()
            link.failed_at = monotonic()
            if not isinstance(error, ray.exceptions.RayActorError):
                link.channel.refusal = f"{type(error).__name__}: {str(error).strip()[-300:]}"
        if method == "listen":
            self._deaf.add(link)
        if self._on_death is not None and (death := cause_of_death(error)) is not None:
            self._on_death(link.node_id, *death)

    def drain(self, seconds: float) -> None:
        """Wait for open calls to fail: Ray must not call back into a Python that is exiting."""
        deadline = monotonic() + (seconds if ray.is_initialized() else 0)
        with self._lock:
            links = list(self._called)
        while any(link.unanswered for link in links) and monotonic() < deadline:
            sleep(0.002)
        self._deaf.clear()
