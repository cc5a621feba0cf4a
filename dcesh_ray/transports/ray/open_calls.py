"""The actor's side of a link: the calls that other nodes make, which are held open for mail."""

from __future__ import annotations

from queue import SimpleQueue

from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.internals.shortcuts import wake_politely
from dcesh_ray.transports.ray.link import MOST_UNANSWERED, NOTHING, Link, LinkTable, OpenCall
from dcesh_ray.transports.ray.link_watch import CRASHED
from dcesh_ray.transports.sealing import Sealed, unseal

#: An actor's threads. Ray uses them in turn, so with few of them their stacks stay in the cache.
THREADS = 8
# Each open call takes a thread. So does the driver's `listen`, and two stay free for new calls.
_MOST_HELD = THREADS - 3
# An open call also pins its argument, so with a large one it is held only until the next tick.
_LARGE = 100_000


class OpenCalls:
    def __init__(self, node: Node, links: LinkTable, served: set[NodeId]) -> None:
        """`served` has the nodes whose mail some thread is on its way to take."""
        self._node, self._lock, self._push = node, node.lock, node.post.push
        self._links, self._served = links, served
        #: The links whose `exchange` may be held open, the latest last.
        self._recent: dict[Link, None] = {}
        #: The last of those. Its next call needs none of the checks in `_admit`.
        self._latest: Link | None = None
        self._large: dict[Link, OpenCall] = {}
        self.crash_report: str | None = None

    def exchange(self, sealed: Sealed) -> Sealed:
        """Take in a packet, and return the next one for its sender."""
        wake_politely()
        sender, packet = unseal(sealed)
        call: OpenCall = SimpleQueue()
        with self._lock:
            link = self._links[sender]
            if link is not self._latest and not self._admit(link):
                return NOTHING
            # The call is opened first, as its answer may be ready before this thread runs again.
            if "exchange" in link.open:
                link.open["exchange"].put(NOTHING)
            link.open["exchange"] = call
            if type(sealed) is not bytes or len(sealed) > _LARGE:
                self._large[link] = call
            link.channel.accept(packet)
            if link.is_stranded:
                link.offer_mail()
        reply = call.get()
        return self._take_mail(link, "exchange", call) if reply is None else reply

    def listen(self, sender: NodeId) -> Sealed:
        """Return the next packet for that node, whenever there is one."""
        wake_politely()
        call: OpenCall = SimpleQueue()
        with self._lock:
            self._check_health()
            if sender in self._node.roster.dead:
                return NOTHING
            link = self._links[sender]
            if "listen" in link.open:
                link.open["listen"].put(NOTHING)
            link.open["listen"] = call
            link.offer_mail()
        reply = call.get()
        return self._take_mail(link, "listen", call) if reply is None else reply

    def relay(self, addressed: tuple[NodeId, Sealed]) -> bytes:
        """On the keeper, pass a packet from one driver to another. Any route may drop one."""
        receiver, sealed = addressed
        with self._lock:
            if receiver in self._node.roster.drivers:
                link = self._links[receiver]
                if len(link.parked) < MOST_UNANSWERED:
                    link.parked.append(sealed)
                    self._push(receiver, False)
        return NOTHING

    def _admit(self, link: Link) -> bool:
        """Make room for that node's `exchange`. Return False if the node is dead."""
        self._check_health()
        if link.node_id in self._node.roster.dead:
            return False
        recent, self._latest = self._recent, link
        recent.pop(link, None)
        recent[link] = None
        if len(recent) > _MOST_HELD:
            del recent[oldest := next(iter(recent))]
            if call := oldest.open.pop("exchange", None):
                call.put(NOTHING)
        return True

    def _take_mail(self, link: Link, method: str, call: OpenCall) -> Sealed:
        """Answer a call that was woken for mail. If none can leave, hold it open again."""
        reply = None
        while reply is None:
            with self._lock:
                self._check_health()
                self._served.discard(link.node_id)
                if (sealed := link.take()) is not None:
                    return sealed
                if not self._may_hold(link, method):
                    return NOTHING
                link.open[method], link.is_stranded = call, False
            reply = call.get()
        return reply

    def _may_hold(self, link: Link, method: str) -> bool:
        if method in link.open or link.node_id in self._node.roster.dead:
            return False
        return method == "listen" or link in self._recent

    def dismiss_large(self) -> None:
        """Let go of the calls that pin large arguments. The caller has the lock."""
        for link, call in list(self._large.items()):
            if link.open.get("exchange") is call:
                link.open.pop("exchange").put(NOTHING)
            del self._large[link]

    def forget(self, link: Link) -> None:
        """Dismiss the calls of a node that has died. The caller has the lock."""
        while link.open:
            link.open.popitem()[1].put(NOTHING)
        self._recent.pop(link, None)
        self._latest = None

    def crash(self, report: str) -> None:
        """Have each call raise this report, those that are open too. It takes no lock."""
        self.crash_report, self._latest = report, None
        for link in list(self._links.values()):
            for call in list(link.open.values()):
                call.put(None)

    def _check_health(self) -> None:
        if self.crash_report is not None:
            raise RuntimeError(CRASHED, self.crash_report)
