"""A node's direct links: dialling them, and moving packets over them instead of actor calls."""

from __future__ import annotations

import socket
import threading

from dcesh_ray._clock import monotonic
from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.link import Link, LinkTable
from dcesh_ray.transports.sealing import unseal
from dcesh_ray.transports.unix import Route, Sockets

_DIAL_SECONDS = 1.0


class DirectLinks:
    def __init__(self, node: Node, links: LinkTable) -> None:
        self._node, self._links = node, links
        self.sockets = Sockets(node.node_id, node.lock, self._receive, self._route_changed)

    def dial(self, link: Link) -> None:
        """Try to open a direct link, and do so less often after each failure."""
        place = self._node.roster.places.get(link.node_id)
        is_due = place is not None and place.socket and monotonic() >= link.dial_at
        if place and is_due and place.host == socket.gethostname():
            link.dials += 1
            link.dial_at = monotonic() + _DIAL_SECONDS * min(link.dials**2, 60)
            args = link.node_id, place.socket
            threading.Thread(target=self.sockets.connect, args=args, daemon=True).start()

    def _receive(self, sender: NodeId, frame: bytes) -> None:
        self._links[sender].channel.accept(unseal(frame)[1])

    def _route_changed(self, route: Route, is_up: bool) -> None:
        link = self._links[route.node_id]
        if is_up:
            link.route, link.dials = link.route or route, 0
            link.offer_mail()
        else:
            link.route = None if link.route is route else link.route
            link.channel.broke()
            link.channel.probe()
            self._node.post.push(link.node_id, False)
