"""The state of the routes between this node and one other. The node's lock guards it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import inf
from queue import SimpleQueue
from typing import Any

from dcesh_ray.node import Node
from dcesh_ray.node.channels import Channel
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.channels import Channels
from dcesh_ray.transports.sealing import Sealed, seal
from dcesh_ray.transports.unix import Route

# Probes to a node that is busy in compiled code queue up there, so few are sent.
MOST_UNANSWERED = 16

#: An actor call that is held open waits on such a queue for what it is to return. None wakes it
#: with no answer: it then looks for mail itself, so all that is queued meanwhile goes in one batch.
OpenCall = SimpleQueue[Sealed | None]
#: What a call returns when it has no packet.
NOTHING = b""


class Link:
    def __init__(self, node: Node, channel: Channel) -> None:
        self._own, self._push = node.node_id, node.post.push
        self.node_id, self.channel = channel.node_id, channel
        self.actor: Any = None
        self.callers: dict[str, Callable[[Any], Any]] = {}
        self.unanswered: set[object] = set()
        #: How many of those calls were made before an outage, and may never be answered.
        self.written_off = 0
        self.failed_at = -inf
        self.route: Route | None = None
        #: When a direct link may next be tried, and how often that has been done.
        self.dial_at, self.dials = 0.0, 0
        #: The packets that only an actor call can carry: those with objects beside them, and those
        #: that the keeper is passing on.
        self.parked: deque[Sealed] = deque()
        #: The other side's open calls, by method.
        self.open: dict[str, OpenCall] = {}
        #: Whether there was mail and no route for it. It then waits for `offer_mail`.
        self.is_stranded = False

    def take(self) -> Sealed | None:
        """Return the next packet that is to leave, or None."""
        if self.parked:
            self._push(self.node_id, False)  # There may be more.
            return self.parked.popleft()
        packet = self.channel.take()
        return None if packet is None else seal(self._own, packet)

    def offer_mail(self) -> None:
        """Push whatever waits, as there may be a new route for it."""
        self.is_stranded = False
        if self.parked or self.channel.has_mail():
            self._push(self.node_id, False)


class LinkTable(dict[NodeId, Link]):
    """A node's links. One is made when something first goes to that node, or comes from it."""

    def __init__(self, node: Node, channels: Channels) -> None:
        self._node, self._channels = node, channels

    def __missing__(self, node_id: NodeId) -> Link:
        return self.setdefault(node_id, Link(self._node, self._channels[node_id]))
