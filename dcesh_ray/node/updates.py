"""What has changed in the driver's process, such as a reloaded module or a logging level.

Each node passes on what it has heard, ahead of its next call on each link. So a call runs with the
news of its moment, however it gets to its node, and nobody waits a round trip for it.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Hashable
from functools import partial
from typing import Any

from dcesh_ray.node.membership import Membership, is_driver
from dcesh_ray.node.messages import Bulletin
from dcesh_ray.node.post import Post
from dcesh_ray.node.steps import Steps
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import Endpoint, NodeId
from dcesh_ray.serialize.parcels import unpack

#: The topic whose payload names the top-level modules of the user's.
MODULES = "modules"


class DriverUpdates:
    def __init__(
        self, membership: Membership, endpoint: Endpoint, post: Post, steps: Steps
    ) -> None:
        self._lock, self._endpoint, self._post = membership.lock, endpoint, post
        self._steps = steps
        self._serials = itertools.count(1)
        #: The latest bulletin for each (origin, topic), oldest first, with its place in this node's
        #: order.
        self._bulletins: dict[tuple[NodeId, Hashable], tuple[int, Bulletin]] = {}
        #: How many bulletins it has had, and that count when each node was last told of them.
        self.count = 0
        self.told: dict[NodeId, int] = {}
        self._waiting: deque[Bulletin] = deque()
        self.arrived = self.applied = 0
        self._applying = RLock()
        self.modules: frozenset[str] = frozenset()

    def announce(self, topic: Hashable, value: Any) -> None:
        """Add a bulletin of this node's own. Raise whatever packing `value` raises."""
        is_plain = topic == MODULES
        parcel = value if is_plain else Packer(self._endpoint, value, pointers={}).pack_whole()
        with self._lock:
            self._keep(Bulletin(self._endpoint.node_id, next(self._serials), topic, parcel))

    def _keep(self, bulletin: Bulletin) -> None:
        self.count += 1
        self._bulletins.pop((bulletin.origin, bulletin.topic), None)
        self._bulletins[bulletin.origin, bulletin.topic] = self.count, bulletin

    def tell(self, node_id: NodeId) -> None:
        """Queue the bulletins that this node has yet to pass to that one, under the lock."""
        told, self.told[node_id] = self.told.get(node_id, 0), self.count
        if not is_driver(node_id) and node_id != self._endpoint.node_id:
            for count, bulletin in self._bulletins.values():
                if count > told:
                    self._post.queue(node_id, bulletin)

    def tell_modules(self, node_id: NodeId) -> None:
        """Queue the names of this driver's modules for that node, under the lock."""
        if known := self._bulletins.get((self._endpoint.node_id, MODULES)):
            self._post.queue(node_id, known[1])

    def accept(self, bulletin: Bulletin) -> None:
        if bulletin.topic != MODULES:
            self._waiting.append(bulletin)
            self.arrived += 1
        elif self._is_new(bulletin):  # Code that is being loaded may need these names at once.
            self._keep(bulletin)
            self.modules |= set(bulletin.payload)

    def settings_of(self, driver: NodeId) -> list[Bulletin]:
        """Return a driver's latest bulletins, but for those about its modules."""
        with self._lock:
            own = (
                bulletin for _, bulletin in self._bulletins.values() if bulletin.origin == driver
            )
            return [each for each in own if each.topic != MODULES and len(each.topic) == 1]

    def take_in(self, bulletins: list[Bulletin]) -> None:
        """On a keeper: take bulletins that an earlier keeper had, to pass them on."""
        with self._lock:
            for bulletin in filter(self._is_new, bulletins):
                self._keep(bulletin)

    def _is_new(self, bulletin: Bulletin) -> bool:
        known = self._bulletins.get((bulletin.origin, bulletin.topic))
        return known is None or known[1].serial < bulletin.serial

    def apply(self, arrived: int) -> None:
        """Take in the first so many bulletins. It runs the user's code, and may wait."""
        with self._applying:
            while self.applied < arrived and self._waiting:
                bulletin = self._waiting.popleft()
                origin, _, topic, parcel = bulletin
                try:
                    if self._is_new(bulletin):
                        with self._lock:
                            self._keep(bulletin)
                        load = partial(unpack, self._endpoint, parcel)
                        for step in self._steps.on_bulletin:
                            step(origin, topic, load)
                finally:
                    self.applied += 1

    def forget(self, node_ids: set[NodeId]) -> list[Any]:
        """Remove and return the bulletins of the dead, so that they are dropped on the right
        thread.
        """
        for node_id in node_ids:
            self.told.pop(node_id, None)
        return [self._bulletins.pop(key) for key in list(self._bulletins) if key[0] in node_ids]
