"""Watching a node's links on Ray: which are silent, which are cut, and whose end has died."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import ray

from dcesh_ray._clock import monotonic
from dcesh_ray.node import Node
from dcesh_ray.node.membership import NodePlace
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.channels import PROBE_SECONDS, TICK_SECONDS, Channels
from dcesh_ray.transports.ray.link import MOST_UNANSWERED, Link, LinkTable
from dcesh_ray.transports.ray.port_probe import PortProbe

#: Has an action run on the transport's sender thread.
Soon = Callable[[Callable[[], None]], None]

# If a node's port cannot be probed, it counts as cut off for this long after each failed call.
_FAILED_SECONDS = 30.0


class LinkWatch:
    """Only the sender thread uses it."""

    def __init__(self, node: Node, channels: Channels, links: LinkTable) -> None:
        self._node, self._channels, self._links = node, channels, links
        self._probes: dict[NodeId, PortProbe] = {}
        self._ticked = monotonic()

    def tick(self) -> list[NodeId]:
        """Let time pass on the links in use, and return the nodes that there is mail for."""
        now = monotonic()
        # A longer gap means that this process was stopped, which says nothing about the others.
        seconds, self._ticked = min(now - self._ticked, 2 * TICK_SECONDS), now
        with self._node.lock:
            with_mail = self._channels.tick(seconds, self._is_cut)
            links = {node_id: self._links[node_id] for node_id in list(self._channels.in_use)}
        self._probe_ports([link for link in links.values() if _is_silent(link)], seconds)
        return [node_id for node_id in with_mail if _is_worth_a_call(links[node_id])]

    def _is_cut(self, node_id: NodeId) -> bool:
        if node_id in self._probes:
            return self._probes[node_id].is_cut
        has_failed = monotonic() - self._links[node_id].failed_at < _FAILED_SECONDS
        return has_failed and self._place_to_try(node_id) is None

    def _place_to_try(self, node_id: NodeId) -> NodePlace | None:
        roster = self._node.roster
        place = roster.places.get(node_id)
        return (
            None
            if place is None or not place.port or self._node.node_id in roster.outside
            else place
        )

    def _probe_ports(self, silent: list[Link], seconds: float) -> None:
        for node_id in self._probes.keys() - {link.node_id for link in silent}:
            self._probes.pop(node_id).close()
        for link in silent:
            if (place := self._place_to_try(link.node_id)) is None:
                continue
            if link.node_id not in self._probes:
                self._probes[link.node_id] = PortProbe(place)
            if self._probes[link.node_id].poll(seconds):
                with self._node.lock:
                    link.channel.broke()
                    link.channel.probe()
                    link.written_off = len(link.unanswered)


def _is_silent(link: Link) -> bool:
    return link.actor is not None and link.channel.silence >= 2.5 * PROBE_SECONDS


def _is_worth_a_call(link: Link) -> bool:
    waiting = len(link.unanswered) - link.written_off
    return waiting < MOST_UNANSWERED or link.channel.silence < PROBE_SECONDS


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
