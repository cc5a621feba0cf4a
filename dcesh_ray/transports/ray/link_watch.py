"""Time for a node's links: which are silent, which are cut, and which have come back."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic

from dcesh_ray.node import Node
from dcesh_ray.node.channels import PROBE_SECONDS, Channels
from dcesh_ray.node.membership import Place
from dcesh_ray.transports.ray.link import MOST_UNANSWERED, Link, LinkTable
from dcesh_ray.transports.ray.port_probe import PortProbe

TICK_SECONDS = 0.2
# Where its port cannot be tried, a node is cut off for this long after each call that fails.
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

    def tick(self) -> list[str]:
        """Let time pass on every link, and return the nodes that there is something to send to."""
        now = monotonic()
        # A longer gap means that this process was stopped, which says nothing about the others.
        seconds, self._ticked = min(now - self._ticked, 2 * TICK_SECONDS), now
        with self._node.lock:
            for node_id in filter(self._node.roster.dead.__contains__, list(self._links)):
                del self._links[node_id]  # a late packet has made it again
            links = list(self._links.values())
            with_mail = self._channels.tick(seconds, self._is_cut)
        for link in links:
            if link.actor is not None:
                self._probe(link, seconds)
        return [node_id for node_id in with_mail if _is_worth_a_call(self._links[node_id])]

    def _is_cut(self, node_id: str) -> bool:
        link = self._links[node_id]
        if link.probe is not None:
            return link.probe.is_cut
        return (
            self._place_to_try(node_id) is None and monotonic() - link.failed_at < _FAILED_SECONDS
        )

    def _place_to_try(self, node_id: str) -> Place | None:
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
            if probe.look(seconds):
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
