"""Carrying a node's packets in Ray actor calls.

One call carries a batch each way: the callee holds `exchange` open until it has something for the
caller, or the caller calls again. So a call and its RET, or a call and a callback, cost one actor
call. With no call open, a node calls the other itself. A driver is no actor, so it keeps a
`listen` open to each node, which also fails when that node dies. Two drivers reach each other
through the keeper's `relay`.

A call that fails loses nothing: the `Channel` sends its batches again.
"""

from __future__ import annotations

import marshal
import os
import pickle
import socket
import threading
from collections.abc import Callable, Collection
from functools import partial
from queue import SimpleQueue
from time import monotonic, sleep
from typing import Any

import ray

from dcesh_ray._assembly import make_node
from dcesh_ray.node import Keeper, Node, Roster
from dcesh_ray.node.channels import Packet
from dcesh_ray.node.membership import KEEPER, is_driver
from dcesh_ray.node.steps import Step
from dcesh_ray.node.upkeep import start_upkeep
from dcesh_ray.scheduler import Timers
from dcesh_ray.serialize.endpoint import AbsentRayObject, NodeId, StashLost, with_absent_objects
from dcesh_ray.transports.channels import Channels
from dcesh_ray.transports.ray.internals.descriptors import keep_ray_from_forks
from dcesh_ray.transports.ray.internals.identity import handle_types
from dcesh_ray.transports.ray.internals.shortcuts import (
    caller_of,
    keep_thread_state,
    wake_politely,
    when_answered,
)
from dcesh_ray.transports.ray.link_watch import (
    CRASHED,
    MOST_UNANSWERED,
    TICK_SECONDS,
    Link,
    LinkTable,
    LinkWatch,
    OpenCall,
    cause_of_death,
)
from dcesh_ray.transports.unix import Route, Sockets

#: An actor's threads. Ray uses them in turn, so with few of them their stacks stay in the cache.
THREADS = 8
#: In a named network, each driver takes one more of every actor's threads.
MOST_DRIVERS = 32
NAMED_THREADS = THREADS + MOST_DRIVERS
# Each open call takes a thread. So does the driver's `listen`, and two stay free for new calls.
_MOST_HELD = THREADS - 3
# An open call also pins its arguments, so with large ones it is held only briefly.
_LARGE, _BRIEF_HOLD_SECONDS = 100_000, 0.1
_FLUSH_SECONDS = 0.0003
_DIAL_SECONDS = 1.0
_LAST_WORDS_SECONDS = 3.0


class RayTransport:
    """A node's `Transport` on Ray. It makes that node, too."""

    def __init__(
        self,
        node_id: NodeId,
        make_surroundings: Callable[[Node], Step],
        keeper: Keeper | None = None,
        on_death: Callable[[NodeId, str, bool], None] | None = None,
    ) -> None:
        """With `on_death(node_id, *death)`, listen to each actor, and report when one ends."""
        self._leave_forks_alone = keep_ray_from_forks()
        self._on_death = on_death
        #: An onlooker calls the keeper alone, as Ray keeps state in an actor for each caller.
        self.is_onlooker = False
        self.reader: Callable[[Any], None] | None = None
        self.sockets: Sockets | None = None
        self.opaque = handle_types()
        self.node = make_node(node_id, self, keeper, make_surroundings)
        self._lock = self.node.lock
        self._channels = Channels(self.node)
        self._links = LinkTable(self._channels)
        #: The links whose `exchange` may be held open here, the latest last.
        self._recent: dict[Link, None] = {}
        self._to_send: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._watch = LinkWatch(self.node, self._channels, self._links, self._to_send.put)
        self._unanswered: set[object] = set()
        self._is_stopped = False
        self._crash_report: str | None = None
        self._timers = Timers()
        for job in (self._keep_sending, self._timers.run):
            self.node.start_thread(job)
        self._to_send.put(self._tick)
        start_upkeep(self.node)

    # What the node asks for

    def push(self, node_id: NodeId, now: bool) -> None:
        link = self._links[node_id]
        if link.is_served:
            return
        with self._lock:
            if link.is_served:
                return
            if link.route is not None and not link.parked:
                if not now:
                    link.is_served = True
                    self._to_send.put(partial(self._send_directly, link))
                    return
                if not self._write(link, link.route):
                    return
            if link.open:
                link.is_served = True
                (link.open.pop("exchange", None) or link.open.pop("listen")).ring()
                return
            if link.actor is None and not self._is_relayed(node_id):
                # The other node's next call finds the mail, or the roster that says where that node
                # is.
                return
            if not now:
                link.is_served = True
                self._to_send.put(partial(self._send, link))
                return
        self._send(link)

    def _is_relayed(self, node_id: NodeId) -> bool:
        """Say whether packets for that node go through the keeper, as neither end can be called."""
        own, roster = self.node.node_id, self.node.roster
        return node_id != own and not (roster.has_address(node_id) or roster.has_address(own))

    def flush(self) -> None:
        for _ in range(20):
            is_taken = not any(link.is_served for link in list(self._links.values()))
            sleep(_FLUSH_SECONDS)  # Ray needs the GIL again after the batch has been taken.
            if is_taken:
                return

    def adopt(self, roster: Roster, changed: Collection[NodeId]) -> None:
        if roster.secret and (sockets := self.open_sockets()) is not None:
            sockets.secret = roster.secret
        for node_id, actor in roster.addresses.items():
            if self.is_onlooker and node_id != roster.keeper:
                continue
            link = self._links[node_id]
            if link.actor is None and node_id != self.node.node_id:
                link.actor = actor
                self._to_send.put(partial(self._listen, link))
            if link.channel.has_mail():
                self.push(node_id, False)
        for node_id in filter(roster.dead.__contains__, list(self._links)):
            link = self._links.pop(node_id)
            self._watch.stop_probing(link)
            if link.route is not None and self.sockets is not None:
                self.sockets.drop(link.route)
            for call in link.open.values():
                call.dismiss()

    def crash(self, report: str) -> None:
        if is_driver(self.node.node_id) or self._crash_report is not None:
            return
        self._crash_report = report
        for link in list(self._links.values()):
            for call in list(link.open.values()):
                call.dismiss()
        # The keeper's `listen` now raises the report, and the keeper kills this actor. If no keeper
        # listens, this timer ends the process.
        threading.Timer(_LAST_WORDS_SECONDS, os._exit, [1]).start()

    def stash(self, buffers: list[pickle.PickleBuffer], to: NodeId | None) -> Any:
        outside, own = self.node.roster.outside, self.node.node_id
        # What a named network's keeper stores may be read by a driver that has yet to join.
        is_stored = to is None and own == KEEPER
        if is_stored or (outside and (to is None or not outside.isdisjoint((to, own)))):
            # Ray Client pickles again what it carries, and cannot do that with shared memory.
            return ray.put([buffer.raw().tobytes() for buffer in buffers])
        return ray.put([pickle.PickleBuffer(buffer.raw()) for buffer in buffers])

    def unstash(self, stashed: Any) -> list[Any]:
        try:
            return list(ray.get(stashed))
        except ray.exceptions.ObjectLostError:
            raise StashLost from None

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        return self._timers.later(seconds, action)

    # Being called

    def exchange(self, data: bytes, beside: Any = ()) -> Any:
        link, packet = self._decode(data, beside)
        is_large = beside or len(data) > _LARGE
        with self._lock:
            # The call is opened first, as its answer may be ready before this thread runs again.
            call = self._open(link, "exchange")
            self._accept(link, packet)
            self._make_room(link)
        return self._keep_open(link, "exchange", call, _BRIEF_HOLD_SECONDS if is_large else None)

    def listen(self, sender: NodeId) -> Any:
        link = self._links[sender]
        with self._lock:
            call = self._open(link, "listen")
            if link.parked or link.channel.has_mail():
                self.push(link.node_id, False)
        return self._keep_open(link, "listen", call, None)

    def relay(self, receiver: NodeId, *sealed: Any) -> bytes:
        """On the keeper, pass a packet from one driver to another.

        As any route may, it can drop it.
        """
        with self._lock:
            if receiver in self.node.roster.drivers:
                link = self._links[receiver]
                if len(link.parked) < MOST_UNANSWERED:
                    link.parked.append(sealed)
                    self.push(receiver, False)
        return b""

    def hold(self, driver: NodeId, added: dict[int, Any], dropped: list[int]) -> None:
        """Change which of Ray's objects this node keeps alive for a roaming driver."""
        (held := self._links[driver].held).update(added)
        for number in dropped:
            held.pop(number, None)

    def held_for(self, driver: NodeId) -> dict[int, Any]:
        return dict(self._links[driver].held)

    def has_results_for(self, driver: NodeId) -> bool:
        """Say whether that driver has yet to receive a result from here, or to download one."""
        with self._lock:
            link = self._links[driver]
            return bool(link.held) or link.channel.has_results()

    def _open(self, link: Link, name: str) -> OpenCall:
        if name in link.open:
            link.open[name].dismiss()
        call = link.open[name] = OpenCall()
        if link.node_id in self.node.roster.dead:
            call.dismiss()
        return call

    def _make_room(self, latest: Link) -> None:
        recent = self._recent
        recent.pop(latest, None)
        recent[latest] = None
        if len(recent) > _MOST_HELD:
            del recent[oldest := next(iter(recent))]
            if call := oldest.open.pop("exchange", None):
                call.dismiss()

    def _keep_open(self, link: Link, name: str, call: OpenCall, seconds: float | None) -> Any:
        wake_politely()
        while self._crash_report is None:
            if not call.wait(seconds):
                with self._lock:
                    if link.open.get(name) is call:
                        del link.open[name]
                        return b""
                continue
            if call.is_dismissed and self._crash_report is None:
                return b""
            with self._lock:
                sealed = self._take(link)
                if sealed is not None:
                    return sealed[0] if len(sealed) == 1 else sealed
                has_room = name == "listen" or link in self._recent
                if not has_room or link.open.setdefault(name, call) is not call:
                    return b""
        raise RuntimeError(CRASHED, self._crash_report)

    # Calling

    def _send(self, link: Link) -> None:
        with self._lock:
            sealed = self._take(link)
        if sealed is None:
            return
        if self.sockets is not None and link.route is None:
            self._dial(link)
        if link.actor is None:
            self._call(self._links[self.node.roster.keeper], "relay", link.node_id, *sealed)
        else:
            self._call(link, "exchange", *sealed)

    def _listen(self, link: Link) -> None:
        if self._on_death is not None and not link.is_listening:
            link.is_listening = True
            self._call(link, "listen", self.node.node_id)

    def _call(self, link: Link, method: str, *args: Any) -> None:
        if self._is_stopped:
            return
        try:
            if method not in link.callers:
                link.callers[method] = caller_of(link.actor, method)
            answer = link.callers[method](*args)
            self._unanswered.add(answer)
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
        self._unanswered.discard(answer)
        link.unanswered.discard(answer)
        if isinstance(reply, BaseException):
            self._failed(link, method, reply)
            return
        if reply:
            sender, packet = self._decode(*((reply,) if isinstance(reply, bytes) else reply))
            with self._lock:
                self._accept(sender, packet)
        if method == "listen":
            link.is_listening = False
            self._to_send.put(partial(self._listen, link))

    def _failed(self, link: Link, method: str, error: BaseException) -> None:
        with self._lock:
            link.channel.broke()
            link.failed_at = monotonic()
            link.is_listening = link.is_listening and method != "listen"
            if not isinstance(error, ray.exceptions.RayActorError):
                link.channel.refusal = f"{type(error).__name__}: {str(error).strip()[-300:]}"
        if self._on_death is not None and (death := cause_of_death(error)) is not None:
            self._on_death(link.node_id, *death)

    # Direct links

    def open_sockets(self) -> Sockets | None:
        if self.sockets is None and hasattr(socket, "AF_UNIX") and hasattr(socket, "MSG_DONTWAIT"):
            self.sockets = Sockets(self.node.node_id, self._lock, self._read, self._route_changed)
            self.reader = self.sockets.read_until
        return self.sockets

    def _route_changed(self, route: Route, is_up: bool) -> None:
        link = self._links[route.node_id]
        if is_up:
            link.route, link.dials = link.route or route, 0
        else:
            link.route = None if link.route is route else link.route
            link.channel.broke()
            link.channel.probe()
            self.push(link.node_id, False)

    def _dial(self, link: Link) -> None:
        """Try to open a direct link, and do so less often after each failure."""
        place = self.node.roster.places.get(link.node_id)
        is_near = place is not None and place.socket and place.host == socket.gethostname()
        if place and is_near and self.sockets is not None and monotonic() >= link.dial_at:
            link.dials += 1
            link.dial_at = monotonic() + _DIAL_SECONDS * min(link.dials**2, 60)
            args = link.node_id, place.socket
            threading.Thread(target=self.sockets.connect, args=args, daemon=True).start()

    def _send_directly(self, link: Link) -> None:
        link.is_served = False
        self.push(link.node_id, True)

    def _write(self, link: Link, route: Route) -> bool:
        """Write the next packet to the socket. Return True if it needs an actor call after all."""
        sealed = self._take(link)
        if sealed is not None and len(sealed) == 1:
            route.send(sealed[0], self._lock)
        elif sealed is not None:
            link.parked.append(sealed)
        return bool(link.parked)

    def _read(self, data: bytes) -> None:
        self._accept(*self._decode(data))

    # Shared by both routes

    def _take(self, link: Link) -> tuple[Any, ...] | None:
        link.is_served = False
        if link.parked:
            self._to_send.put(partial(self.push, link.node_id, True))
            return link.parked.popleft()
        try:
            packet = link.channel.take()
        except Exception as error:
            self.node.crash(error)
            return None
        if packet is None:
            return None
        if link.channel.has_mail():
            self._to_send.put(partial(self.push, link.node_id, True))
        # Ray passes bytes as they are, and takes far longer over any other type.
        if len(batch := packet[-1]) < 2:
            return (marshal.dumps((self.node.node_id, packet)),)
        # The objects go in a list, so that Ray passes references on and does not fetch them.
        beside = [None if type(each) is AbsentRayObject else each for each in batch[1:]]
        return marshal.dumps((self.node.node_id, (*packet[:-1], batch[:1]))), beside

    def _decode(self, data: bytes, beside: Any = ()) -> tuple[Link, Packet]:
        sender, packet = marshal.loads(data)
        if beside:
            packet = (*packet[:-1], (*packet[-1], *with_absent_objects(beside)))
        return self._links[sender], packet

    def _accept(self, link: Link, packet: Packet) -> None:
        try:
            link.channel.accept(packet)
        except Exception as error:  # The rest of its batch is lost, and was acknowledged.
            self.node.crash(error)
        if link.parked or link.channel.has_mail():
            self.push(link.node_id, False)

    # As time passes

    def _tick(self) -> None:
        self._mind_links()
        self.later(TICK_SECONDS, partial(self._to_send.put, self._tick))

    def _mind_links(self) -> None:
        node_ids = self._watch.tick()
        for link in list(self._links.values()):
            if link.actor is not None:
                self._listen(link)
        for node_id in node_ids:
            self.push(node_id, True)

    def _keep_sending(self) -> None:
        for action in iter(self._to_send.get, None):
            action()
            del action

    def stop(self) -> None:
        self._is_stopped = True
        self._leave_forks_alone()
        self._to_send.put(None)
        self._timers.stop()
        if self.sockets is not None:
            self.sockets.close()

    def drain(self, seconds: float) -> None:
        """Wait for open calls to fail: Ray must not call back into a Python that is exiting."""
        deadline = monotonic() + (seconds if ray.is_initialized() else 0)
        while self._unanswered and monotonic() < deadline:
            sleep(0.002)
        self._links.clear()
