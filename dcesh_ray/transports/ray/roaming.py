"""The transport of a driver on Ray Client that outlasts its sessions.

The node and its channels stay in this process, and send again whatever an outage has dropped. What
needs care is Ray's references and handles, as a session's server holds them and they end with it:

- A large value that leaves rides in its batch, and is never `put`.
- For each reference or handle that arrives, its sender is asked to *hold* it: to keep it alive
  until this process has dropped it. A third node could not do that. Ray tells an object's owner of
  a new holder only through the process that passed it on, which here is the server that dies.
- Ray Client names these objects by their ids. So they work again once a new session has fetched
  them from their holders.
- Those that the user made belong to their session, and are absent from what is sent after it.
"""

from __future__ import annotations

import itertools
import pickle
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

from dcesh_ray.node import Node, closed
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import StashLost
from dcesh_ray.transports.channels import TICK_SECONDS
from dcesh_ray.transports.ray.actor_calls import ActorCalls, OnDeath
from dcesh_ray.transports.ray.internals import client
from dcesh_ray.transports.ray.internals.shortcuts import when_answered
from dcesh_ray.transports.ray.link import Link, LinkTable
from dcesh_ray.transports.ray.link_watch import Soon
from dcesh_ray.transports.ray.links import RayTransport
from dcesh_ray.transports.sealing import Sealed


class RoamingCalls(ActorCalls):
    def __init__(self, node: Node, links: LinkTable, soon: Soon, on_death: OnDeath | None) -> None:
        super().__init__(node, links, soon, on_death)
        #: Says whether the latest session that the keeper has let in is over.
        self.is_offline = client.watch()
        self._has_resumed = False
        self._numbers = itertools.count()
        #: What each node holds for this process, by number. A later session keeps its copy here.
        self._held: dict[Link, dict[int, Any]] = {}
        #: By number: those of these objects that this process still uses.
        self._in_use: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        #: The present session's requests for held objects. A node that is busy answers late.
        self._fetches: list[Future[None]] = []

    # A new session

    def resume(self) -> None:
        """Go on in the session that has just been opened, and that the keeper has let in."""
        is_offline, keeper = client.watch(), self._links[KEEPER]
        # The keeper comes first, as it holds the handles of the other nodes.
        self._fetch_held(keeper).result()
        others = [link for link, held in list(self._held.items()) if held and link is not keeper]
        self._fetches = list(map(self._fetch_held, others))
        self._has_resumed, self.is_offline = True, is_offline

    def _fetch_held(self, link: Link) -> Future[None]:
        def keep(answer: Future[dict[int, Any]]) -> None:
            if (error := answer.exception()) is not None:
                return kept.set_exception(error)
            # The server knows an id only while this session has an object with that id.
            self._held.setdefault(link, {}).update(answer.result())
            kept.set_result(None)

        kept: Future[None] = Future()
        link.actor.held_for.remote(self._node.node_id).future().add_done_callback(keep)
        return kept

    def is_usable(self, item: Any) -> bool | None:
        """Say whether an object works in this session, or return None if that is not known yet."""
        is_settled = all(fetch.done() for fetch in self._fetches)
        if not self._has_resumed or type(item) is list or client.is_known(item):
            return True
        return False if is_settled and not self.is_offline() else None

    # Calling

    def send(self, link: Link, sealed: Sealed) -> None:
        # A call blocks until the server has answered, so no thread of the user's may make one.
        self._soon(partial(self._send_now, link, sealed))

    def _send_now(self, link: Link, sealed: Sealed) -> None:
        if not isinstance(sealed, bytes):
            data, beside = sealed
            usable = list(map(self.is_usable, beside))
            if None in usable:
                return self._failed(link, "exchange", ConnectionError())
            sealed = data, [it if works else None for it, works in zip(beside, usable, strict=True)]
        super().send(link, sealed)

    def _call(self, link: Link, method: str, argument: Any) -> None:
        if self.is_offline():
            self._failed(link, method, ConnectionError())
        else:
            super()._call(link, method, argument)

    def _failed(self, link: Link, method: str, error: BaseException) -> None:
        super()._failed(link, method, error)
        if self.is_offline() or isinstance(error, ConnectionError):
            # The fault is on this side, so calls to that node must not be given up for it.
            with self._lock:
                link.failed_at, link.channel.refusal = -inf, None

    # Having objects held

    def _answered(self, link: Link, method: str, answer: object, reply: Any) -> None:
        take_in = partial(super()._answered, link, method, answer)
        beside = reply[1] if isinstance(reply, tuple | list) else ()
        if objects := [each for each in beside if isinstance(each, self._node.transport.opaque)]:
            self._soon(partial(self._have_held, link, objects, take_in, reply))
        else:
            take_in(reply)

    def _have_held(
        self, link: Link, objects: list[Any], take_in: Callable[[Any], None], reply: Any
    ) -> None:
        """Take a reply in only once its objects are held.

        Until then its batch is not acknowledged, so the sender keeps that, with the objects in it.
        """

        def on_receipt(_: object, outcome: Any) -> None:
            take_in(outcome if isinstance(outcome, BaseException) else reply)

        numbered = {next(self._numbers): each for each in objects}
        self._in_use.update(numbered)
        self._held.setdefault(link, {}).update(dict.fromkeys(numbered))
        try:
            receipt = self._change_held(link, numbered, [])
            when_answered(receipt, partial(on_receipt, receipt))
        except Exception as error:
            take_in(error)

    def tick(self) -> None:
        super().tick()
        for link, held in list(self._held.items()):
            if link.node_id in self._node.roster.dead:
                del self._held[link]
            elif unused := [number for number in list(held) if number not in self._in_use]:
                with suppress(Exception):  # It is tried again at the next tick.
                    self._change_held(link, {}, unused)
                    for number in unused:
                        del held[number]

    def _change_held(self, link: Link, added: dict[int, Any], dropped: list[int]) -> Any:
        if self.is_offline() or self.is_stopped:
            raise ConnectionError
        return link.actor.hold.remote(self._node.node_id, added, dropped)

    def drain(self, seconds: float) -> None:
        super().drain(seconds)
        self._held.clear()


class RoamingTransport(RayTransport):
    calls: RoamingCalls
    _make_calls = RoamingCalls

    def stash(self, buffers: list[pickle.PickleBuffer]) -> Any:
        return [buffer.raw().tobytes() for buffer in buffers]

    def unstash(self, stashed: Any) -> list[Any]:
        # Another thread downloads it, so that this wait obeys `timeout` and Ctrl-C in an outage.
        # The bell keeps later calls on this thread from starting first.
        buffers, bell = Future[list[Any]](), Bell()
        buffers.add_done_callback(lambda _: bell.ring())
        self.node.start_thread(self._download, stashed, buffers)
        wait_until(buffers.done, bell=bell)
        return buffers.result()

    def _download(self, stashed: Any, buffers: Future[list[Any]]) -> None:
        while not self.calls.is_stopped:
            is_offline = self.calls.is_offline
            try:
                if (is_usable := self.calls.is_usable(stashed)) is False:
                    raise StashLost
                if is_usable and not is_offline():
                    return buffers.set_result(super().unstash(stashed))
            except Exception as error:
                time.sleep(TICK_SECONDS)  # Ray may fail a call just before it gives the session up.
                if not is_offline():
                    return buffers.set_exception(error)
            time.sleep(TICK_SECONDS)
        buffers.set_exception(closed())

    def _check_links(self) -> None:
        # No time passes while this process is away, so that it blames no other node.
        if not self.calls.is_offline():
            super()._check_links()
