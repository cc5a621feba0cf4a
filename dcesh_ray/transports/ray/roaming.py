"""The transport of a driver on Ray Client that outlasts its sessions.

The node and its channels stay in this process, and send again whatever an outage has dropped. What
needs care is Ray's references and handles, as a session's server holds them and they end with it:

- A large value that leaves rides in its batch, and is never `put`.
- Each reference or handle that arrives is deposited with its sender before its batch is taken in.
  No third node would do, as Ray forgets what a process that dies has lent on. Ray Client names
  these objects by their ids, so they work again once a new session has fetched the deposits.
- Those that the user made belong to their session, and are absent from what is sent after it.
"""

from __future__ import annotations

import itertools
import pickle
import time
import weakref
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from dcesh_ray.node import Node, closed
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.internals import client
from dcesh_ray.transports.ray.internals.shortcuts import when_answered
from dcesh_ray.transports.ray.link_watch import TICK_SECONDS, Link
from dcesh_ray.transports.ray.links import RayTransport

#: A new session waits this long for the deposit of a node that is busy, and then goes on.
_BUSY_SECONDS = 30.0


class RoamingTransport(RayTransport):
    def __init__(
        self,
        node_id: NodeId,
        make_surroundings: Callable[[Node], Surroundings],
        on_death: Callable[[NodeId, str, bool], None],
    ) -> None:
        #: Says whether the latest session that the keeper has let in is over.
        self.is_offline = client.watch()
        self._has_resumed = False
        self._numbers = itertools.count()
        #: By number: the deposited objects that this process still uses. A link's `deposit` has the
        #: numbers that its other end holds, each with the twin that a later session has fetched.
        self._in_use: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        super().__init__(node_id, make_surroundings, None, on_death)

    def resume(self) -> None:
        """Go on in the session that has just been opened, and that the keeper has let in."""
        is_offline, keeper = client.watch(), self._links[KEEPER]
        # The keeper's deposit comes first, as it has the handles of the other nodes.
        self._ask_for_deposit(keeper).result()
        others = [
            link for link in list(self._links.values()) if link.deposit and link is not keeper
        ]
        futures.wait(map(self._ask_for_deposit, others), _BUSY_SECONDS)
        self._has_resumed, self.is_offline = True, is_offline

    def _ask_for_deposit(self, link: Link) -> Future[None]:
        def keep(answer: Future[dict[int, Any]]) -> None:
            if (error := answer.exception()) is not None:
                return kept.set_exception(error)
            link.deposit.update(answer.result())
            kept.set_result(None)

        kept: Future[None] = Future()
        link.actor.deposit.remote(self.node.node_id, None, []).future().add_done_callback(keep)
        return kept

    def stash(self, buffers: list[pickle.PickleBuffer], to: NodeId | None) -> Any:
        return [buffer.raw().tobytes() for buffer in buffers]

    def unstash(self, stashed: Any) -> list[Any]:
        # Another thread fetches it, so that this wait obeys `timeout` and Ctrl-C in an outage.
        fetched: Future[list[Any]] = Future()
        fetched.add_done_callback(current_caller().wake)
        self.node.start_thread(self._fetch, stashed, fetched)
        wait_until(fetched.done)
        return fetched.result()

    def _fetch(self, stashed: Any, fetched: Future[list[Any]]) -> None:
        while not self._is_stopped:
            is_offline = self.is_offline
            try:
                if not is_offline():
                    return fetched.set_result(super().unstash(stashed))
            except Exception as error:
                time.sleep(TICK_SECONDS)  # Ray may fail a call just before it gives the session up.
                if not is_offline():
                    return fetched.set_exception(error)
            time.sleep(TICK_SECONDS)
        fetched.set_exception(closed())

    def _call(self, link: Link, method: str, *args: Any) -> None:
        # A call blocks until the server has answered, so no thread of the user's may make one.
        self._to_send.put(partial(self._call_now, link, method, *args))

    def _call_now(self, link: Link, method: str, *args: Any) -> None:
        if self.is_offline():
            return self._failed(link, method, ConnectionError())
        if self._has_resumed and type(args[-1]) is list:
            beside = [it if type(it) is list or client.is_known(it) else None for it in args[-1]]
            args = *args[:-1], beside
        super()._call(link, method, *args)

    def _answered(self, link: Link, method: str, answer: object, reply: Any) -> None:
        take_in = partial(super()._answered, link, method, answer)
        beside = reply[1] if isinstance(reply, tuple | list) else ()
        if objects := [each for each in beside if isinstance(each, self.opaque)]:
            self._to_send.put(partial(self._deposit, link, objects, take_in, reply))
        else:
            take_in(reply)

    def _deposit(
        self, link: Link, objects: list[Any], take_in: Callable[[Any], None], reply: Any
    ) -> None:
        """Take the reply in once its objects are deposited. Until then, their batch holds them."""

        def on_receipt(_: object, outcome: Any) -> None:
            take_in(outcome if isinstance(outcome, BaseException) else reply)

        numbered = {next(self._numbers): each for each in objects}
        self._in_use.update(numbered)
        link.deposit.update(dict.fromkeys(numbered))
        try:
            receipt = self._change_deposit(link, numbered, [])
            when_answered(receipt, partial(on_receipt, receipt))
        except Exception as error:
            take_in(error)

    def _change_deposit(self, link: Link, added: dict[int, Any], dropped: list[int]) -> Any:
        if self.is_offline() or self._is_stopped:
            raise ConnectionError
        return link.actor.deposit.remote(self.node.node_id, added, dropped)

    def _mind_links(self) -> None:
        # No time passes while this process is away, so that it blames no other node.
        if self.is_offline():
            return
        super()._mind_links()
        for link in list(self._links.values()):
            if unused := [number for number in list(link.deposit) if number not in self._in_use]:
                with suppress(Exception):  # It is tried again at the next tick.
                    self._change_deposit(link, {}, unused)
                    for number in unused:
                        del link.deposit[number]
