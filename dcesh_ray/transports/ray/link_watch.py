"""Time for a node's links: which are silent, which are cut, and which have come back."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic

from dcesh_ray.node import Node
from dcesh_ray.node.channels import PROBE_SECONDS, Channels
from dcesh_ray.node.membership import Place
from dcesh_ray.transports.ray.link import MOST_UNANSWERED, Link, LinkTable
from dcesh_ray.transports.ray.port_probe import Reach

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

    def tick(self) -> tuple[float, list[str]]:
        """Gives the seconds that have passed, and the lives that there is something to send to."""
        now = monotonic()
        # A longer gap means that this process was stopped, which says nothing about the others.
        seconds, self._ticked = min(now - self._ticked, 2 * TICK_SECONDS), now
        with self._node.lock:
            for life in filter(self._node.roster.dead.__contains__, list(self._links)):
                del self._links[life]  # a late packet has made it again
            links = list(self._links.values())
            with_mail = self._channels.tick(seconds, self._is_cut)
        for link in links:
            if link.actor is not None:
                self._reach_for(link, seconds)
        return seconds, [life for life in with_mail if _is_worth_a_call(self._links[life])]

    def _is_cut(self, life: str) -> bool:
        link = self._links[life]
        if link.reach is not None:
            return link.reach.is_cut
        return self._place_to_try(life) is None and monotonic() - link.failed_at < _FAILED_SECONDS

    def _place_to_try(self, life: str) -> Place | None:
        roster = self._node.roster
        place = roster.places.get(life)
        return (
            None if place is None or not place.port or self._node.life in roster.outside else place
        )

    def _reach_for(self, link: Link, seconds: float) -> None:
        if link.channel.silence < 2.5 * PROBE_SECONDS:
            self.stop_reaching(link)
        elif (place := self._place_to_try(link.life)) is not None:
            link.reach = reach = link.reach or Reach(place)
            if reach.look(seconds):
                with self._node.lock:
                    link.channel.broke()
                    link.channel.probe()
                    link.unanswered.clear()

    def stop_reaching(self, link: Link) -> None:
        if (reach := link.reach) is not None:
            link.reach = None
            self._soon(reach.close)


def _is_worth_a_call(link: Link) -> bool:
    return len(link.unanswered) < MOST_UNANSWERED or link.channel.silence < PROBE_SECONDS
