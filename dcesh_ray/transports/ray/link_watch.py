"""The state of a node's links on Ray: which are silent, which are cut, and whose end has died."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Any, NamedTuple

import ray

from dcesh_ray.node import Node
from dcesh_ray.node.channels import Channel
from dcesh_ray.node.membership import Place
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.channels import PROBE_SECONDS, Channels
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
    """The routes between this node and one other. The node's lock guards it."""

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
        #: The packets that only an actor call can carry: those with objects beside them, and those
        #: that the keeper is passing on.
        self.parked: deque[tuple[Any, ...]] = deque()
        #: By number: Ray's objects that a node keeps alive for a driver. See `roaming.py`.
        self.held: dict[int, Any] = {}
        #: The other side's open calls, by method.
        self.open: dict[str, OpenCall] = {}
        #: Whether a thread is already on its way to take the mail.
        self.is_served = False


class LinkTable(dict[NodeId, Link]):
    def __init__(self, channels: Channels) -> None:
        self._channels = channels

    def __missing__(self, node_id: NodeId) -> Link:
        return self.setdefault(node_id, Link(self._channels[node_id]))


TICK_SECONDS = 0.2
# If a node's port cannot be probed, it counts as cut off for this long after each failed call.
_FAILED_SECONDS = 30.0


class LinkWatch:
    def __init__(
        self,
        node: Node,
        channels: Channels,
        links: LinkTable,
        soon: Callable[[Callable[[], None]], None],
    ) -> None:
        """`soon` has an action run on the thread that calls `tick`."""
        self._node, self._channels, self._links, self._soon = node, channels, links, soon
        self._ticked = monotonic()

    def tick(self) -> list[NodeId]:
        """Let time pass on every link, and return the nodes that there is something to send to."""
        now = monotonic()
        # A longer gap means that this process was stopped, which says nothing about the others.
        seconds, self._ticked = min(now - self._ticked, 2 * TICK_SECONDS), now
        with self._node.lock:
            for node_id in filter(self._node.roster.dead.__contains__, list(self._links)):
                del self._links[node_id]  # A late packet has made this link again.
            links = list(self._links.values())
            with_mail = self._channels.tick(seconds, self._is_cut)
        for link in links:
            if link.actor is not None:
                self._probe(link, seconds)
        return [node_id for node_id in with_mail if _is_worth_a_call(self._links[node_id])]

    def _is_cut(self, node_id: NodeId) -> bool:
        link = self._links[node_id]
        if link.probe is not None:
            return link.probe.is_cut
        return (
            self._place_to_try(node_id) is None and monotonic() - link.failed_at < _FAILED_SECONDS
        )

    def _place_to_try(self, node_id: NodeId) -> Place | None:
        roster = self._node.roster
        place = roster.places.get(node_id)
        return (
            None
            if place is None or not place.port or self._node.node_id in roster.outside
            else place
        )

    def _probe(self, link: Link, seconds: float) -> None:
        if link.channel.silence < 2.5 * PROBE_SECONDS:
            self.stop_probing(link)
        elif (place := self._place_to_try(link.node_id)) is not None:
            link.probe = probe = link.probe or PortProbe(place)
            if probe.poll(seconds):
                with self._node.lock:
                    link.channel.broke()
                    link.channel.probe()
                    link.unanswered.clear()

    def stop_probing(self, link: Link) -> None:
        if (probe := link.probe) is not None:
            link.probe = None
            self._soon(probe.close)


def _is_worth_a_call(link: Link) -> bool:
    return len(link.unanswered) < MOST_UNANSWERED or link.channel.silence < PROBE_SECONDS


#: An actor that has met an error of ours raises a `RuntimeError` of this, and its report.
CRASHED = "dcesh crashed"


class Death(NamedTuple):
    why: str
    #: Whether the process is certain to have ended, on a machine that is still there.
    has_exited: bool = False


_OUT_OF_MEMORY = Death("Ray killed its process, as its machine ran out of memory", True)
#: Ray gives the cause of a machine's end on a line of its own.
_MACHINES_END = re.compile(r"the actor's node was (.+)", re.IGNORECASE)
_CAUSES = {
    "NODE_OUT_OF_MEMORY": _OUT_OF_MEMORY,
    "low on memory": _OUT_OF_MEMORY,
    "health check": Death("its machine failed Ray's health checks"),
    "ray.kill": Death("it was killed with ray.kill"),
    "owner has died": Death("the process that started it has ended"),
    "SIGTERM": Death("its process or its machine's Ray was told to end"),
    "node has died": Death("its machine's Ray has ended"),
    "node was terminated": Death("its machine's Ray has ended"),
    "connection error code 2": Death(
        "its process crashed, or was killed (perhaps for lack of memory)", True
    ),
}


def cause_of_death(error: BaseException) -> Death | None:
    """Return None unless Ray, or the actor itself, says that the actor has ended.

    Any other error means only that a call to it has failed, and the fault may well be the caller's.
    """
    errors = ray.exceptions
    if isinstance(error, errors.RayTaskError):
        is_ours = getattr(error.cause, "args", ())[:1] == (CRASHED,)
        return Death(error.cause.args[1]) if is_ours else None
    is_dead = isinstance(error, errors.RayActorError | errors.OutOfMemoryError)
    if not is_dead or isinstance(error, errors.ActorUnavailableError):
        return None
    if reason := _MACHINES_END.search(str(error)):
        return Death(f"its machine's Ray has ended: it was {reason[1].strip()[:300]}")
    text = " ".join(line.strip() for line in str(error).splitlines() if line[:1] != "\t")
    detail = text.partition("The actor is dead because")[2].strip() or text
    return next((death for sign, death in _CAUSES.items() if sign in text), Death(detail[:300]))
