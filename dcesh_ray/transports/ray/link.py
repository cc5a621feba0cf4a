"""What a node keeps about its routes to one other node."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

from dcesh_ray.node.channel import Channel
from dcesh_ray.node.channels import Channels
from dcesh_ray.scheduler.bell import Bell
from dcesh_ray.transports.ray.port_probe import PortProbe
from dcesh_ray.transports.unix import Route

# Probes to a node that is busy in compiled code queue up there, so few are sent.
MOST_UNANSWERED = 16


class OpenCall(Bell):
    """An actor call that is held open. It is rung when there is mail, or when it must return."""

    __slots__ = ("is_dismissed",)

    def __init__(self) -> None:
        super().__init__()
        self.is_dismissed = False

    def dismiss(self) -> None:
        self.is_dismissed = True
        self.ring()


class Link:
    """Both directions between this node and one other. The node's lock guards it."""

    def __init__(self, channel: Channel) -> None:
        self.node_id, self.channel = channel.node_id, channel
        self.actor: Any = None
        self.callers: dict[str, Callable[..., Any]] = {}
        self.unanswered: set[object] = set()
        self.is_listening = False
        self.failed_at = -inf
        self.probe: PortProbe | None = None
        self.route: Route | None = None
        #: When a direct link may next be tried, and how often that has been done.
        self.dial_at, self.dials = 0.0, 0
        #: Packets that only an actor call can carry: with objects beside them, or to be passed on.
        self.parked: deque[tuple[Any, ...]] = deque()
        #: The other side's open calls, by method.
        self.open: dict[str, OpenCall] = {}
        #: Whether a thread is already on its way to take the mail.
        self.is_served = False


class LinkTable(dict[str, Link]):
    def __init__(self, channels: Channels) -> None:
        self._channels = channels

    def __missing__(self, node_id: str) -> Link:
        return self.setdefault(node_id, Link(self._channels[node_id]))
