"""A node's transport on Ray, which chooses the route for each packet.

One actor call carries a packet each way: the callee holds `exchange` open until it has something
for the caller, or the caller calls again. So a call and its RET, or a call and a callback, cost one
actor call. A driver is no actor, so it keeps a `listen` open to each node, which also fails when
that node dies. A packet takes the first of these routes that there is:

1. a direct link (`direct.py`), unless the packet has Ray's objects beside it;
2. the answer to a call that the other node holds open (`open_calls.py`);
3. a new call to the other node's actor, or to the keeper's `relay` (`actor_calls.py`).
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Collection
from functools import partial
from pickle import PickleBuffer
from queue import SimpleQueue
from time import sleep
from typing import Any

from dcesh_ray._assembly import make_node
from dcesh_ray.node import Keeper, Node, Roster
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.steps import Step
from dcesh_ray.node.upkeep import start_upkeep
from dcesh_ray.scheduler import Timers
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.channels import TICK_SECONDS, Channels
from dcesh_ray.transports.ray import open_calls, stashes
from dcesh_ray.transports.ray.actor_calls import ActorCalls, OnDeath
from dcesh_ray.transports.ray.direct import DirectLinks
from dcesh_ray.transports.ray.internals.descriptors import keep_ray_from_forks
from dcesh_ray.transports.ray.internals.identity import handle_types
from dcesh_ray.transports.ray.link import Link, LinkTable
from dcesh_ray.transports.ray.link_watch import LinkWatch
from dcesh_ray.transports.unix import HAS_SOCKETS, Route

THREADS = open_calls.THREADS
#: In a named network, each driver takes one more of every actor's threads.
MOST_DRIVERS = 32
NAMED_THREADS = THREADS + MOST_DRIVERS
_FLUSH_SECONDS = 0.0003
_LAST_WORDS_SECONDS = 3.0


class RayTransport:
    """A node's `Transport` on Ray. It makes that node, too."""

    _make_calls = ActorCalls

    def __init__(
        self,
        node_id: NodeId,
        make_surroundings: Callable[[Node], Step],
        keeper: Keeper | None = None,
        on_death: OnDeath | None = None,
    ) -> None:
        """With `on_death`, listen to each actor, and report when one ends."""
        self._leave_forks_alone = keep_ray_from_forks()
        self._is_watcher = on_death is not None
        #: An onlooker calls the keeper alone, as Ray keeps state in an actor for each caller.
        self.is_onlooker = False
        self.reader: Callable[[Any], None] | None = None
        self.direct: DirectLinks | None = None
        self.opaque = handle_types()
        self.node = node = make_node(node_id, self, keeper, make_surroundings)
        self._lock = node.lock
        self._channels = Channels(node)
        self._links = links = LinkTable(node, self._channels)
        #: The nodes whose mail some thread is already on its way to take.
        self._served: set[NodeId] = set()
        self._to_send: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.calls = self._make_calls(node, links, self._to_send.put, on_death)
        self._open_calls = called = open_calls.OpenCalls(node, links, self._served)
        self._holdings = stashes.Holdings()
        # These are the methods of the node's actor.
        self.exchange, self.listen, self.relay = called.exchange, called.listen, called.relay
        self.hold, self.held_for = self._holdings.hold, self._holdings.held_for
        self._watch = LinkWatch(node, self._channels, links)
        self._timers = Timers()
        for job in (self._keep_sending, self._timers.run):
            node.start_thread(job)
        self._to_send.put(self._tick)
        start_upkeep(node)

    # Sending

    def push(self, node_id: NodeId, is_urgent: bool) -> None:
        if node_id in self._served:
            return
        link = self._links[node_id]
        if is_urgent:
            if link.route is None or not self._write(link, link.route):
                self._send_through_ray(link)
        elif not link.is_stranded:
            self._send_soon(link)

    def _write(self, link: Link, route: Route) -> bool:
        """Send the next packet over a direct link. Return False if it needs Ray after all."""
        with self._lock:
            if link.parked:
                return False
            sealed = link.take()
            if type(sealed) is bytes:
                route.send(sealed)
            elif sealed is not None:
                link.parked.append(sealed)
                return False
        return True

    def _send_through_ray(self, link: Link) -> None:
        with self._lock:
            if link.open:
                call = link.open.pop("exchange", None) or link.open.pop("listen")
                call.put(link.take())
                return
            if link.actor is None and not self._find_route(link):
                return
            sealed = link.take()
        if sealed is not None:
            self.calls.send(link, sealed)
            if self.direct is not None and link.route is None:
                self.direct.dial(link)

    def _send_soon(self, link: Link) -> None:
        """Have another thread take the mail, with all that is added to it until then."""
        with self._lock:
            if link.node_id in self._served:
                return
            has_socket = link.route is not None and not link.parked
            if link.open and not has_socket:
                self._served.add(link.node_id)
                (link.open.pop("exchange", None) or link.open.pop("listen")).put(None)
            elif has_socket or link.actor is not None or self._find_route(link):
                self._served.add(link.node_id)
                self._to_send.put(partial(self._serve, link.node_id))

    def _serve(self, node_id: NodeId) -> None:
        self._served.discard(node_id)
        self.push(node_id, True)

    def _find_route(self, link: Link) -> bool:
        """Say whether that node can be called, or else be reached through the keeper.

        If not, its mail waits until it calls, or until a roster gives its address.
        """
        own, roster, node_id = self.node.node_id, self.node.roster, link.node_id
        if self._connect(link):
            return True
        if node_id != own and not (roster.has_address(node_id) or roster.has_address(own)):
            return True
        link.is_stranded = True
        self._channels.in_use.add(node_id)
        return False

    def _connect(self, link: Link) -> bool:
        """Give a link its actor, if the roster has one for it. The caller has the lock."""
        if link.actor is None and (actor := self._actor_of(link.node_id)) is not None:
            link.actor, link.is_stranded = actor, False
            if self._is_watcher:
                self.calls.listen(link)
        return link.actor is not None

    def _actor_of(self, node_id: NodeId) -> Any:
        roster = self.node.roster
        if node_id == self.node.node_id or (self.is_onlooker and node_id != roster.keeper):
            return None
        return None if node_id in roster.dead else roster.addresses.get(node_id)

    def flush(self) -> None:
        for _ in range(20):
            is_taken = not self._served
            sleep(_FLUSH_SECONDS)  # Ray needs the GIL again after the batch has been taken.
            if is_taken:
                return

    def _keep_sending(self) -> None:
        for action in iter(self._to_send.get, None):
            action()
            del action

    # Membership

    def adopt(self, roster: Roster, changed: Collection[NodeId]) -> None:
        if roster.secret and (direct := self.open_direct_links()) is not None:
            direct.sockets.secret = roster.secret
        for node_id in (roster.keeper, *changed):
            if node_id in roster.dead:
                self._drop(node_id)
                continue
            if self._is_watcher and self._actor_of(node_id) is not None:
                self._connect(self._links[node_id])
            if node_id in self._links:
                self._links[node_id].offer_mail()

    def _drop(self, node_id: NodeId) -> None:
        """Forget a node that has died. The caller has the lock."""
        if (link := self._links.get(node_id)) is not None:
            if link.route is not None and self.direct is not None:
                self.direct.sockets.drop(link.route)
            self._open_calls.forget(link)
            del self._links[node_id]
        self._holdings.pop(node_id, None)
        self._channels.forget(node_id)

    def open_direct_links(self) -> DirectLinks | None:
        if self.direct is None and HAS_SOCKETS:
            self.direct = DirectLinks(self.node, self._links)
            self.reader = self.direct.sockets.read_until
        return self.direct

    # Large values

    def stash(self, buffers: list[PickleBuffer]) -> Any:
        return stashes.put(buffers, self.node.node_id in self.node.roster.outside)

    def unstash(self, stashed: Any) -> list[Any]:
        return stashes.get(stashed)

    def has_results_for(self, driver: NodeId) -> bool:
        """Say whether that driver has yet to receive a result from here, or to download one."""
        with self._lock:
            return bool(self._holdings.get(driver)) or self._channels[driver].has_results()

    # Time, and the end

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        return self._timers.later(seconds, action)

    def _tick(self) -> None:
        self._check_links()
        self.later(TICK_SECONDS, partial(self._to_send.put, self._tick))

    def _check_links(self) -> None:
        with self._lock:
            self._open_calls.dismiss_large()
            # A late packet or call may have made a dead node's link again.
            is_dead = self.node.roster.dead.__contains__
            for node_id in filter(is_dead, [*self._channels.in_use, *self._holdings]):
                self._drop(node_id)
        with_mail = self._watch.tick()
        self.calls.tick()
        for node_id in with_mail:
            self.push(node_id, True)

    def crash(self, report: str) -> None:
        if is_driver(self.node.node_id) or self._open_calls.crash_report is not None:
            return
        self._open_calls.crash(report)
        # The keeper's `listen` now raises the report, and the keeper kills this actor. If no keeper
        # listens, this timer ends the process.
        threading.Timer(_LAST_WORDS_SECONDS, os._exit, [1]).start()

    def stop(self) -> None:
        self.calls.is_stopped = True
        self._leave_forks_alone()
        self._to_send.put(None)
        self._timers.stop()
        if self.direct is not None:
            self.direct.sockets.close()

    def drain(self, seconds: float) -> None:
        self.calls.drain(seconds)
        self._links.clear()
