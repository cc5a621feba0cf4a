"""The transport of a node that can only dial out. Its packets go through a mailbox on the cluster.

    this process <--pipes--> ray/dialer.py <--Ray Client--> ray/mailbox.py <--actor calls--> nodes

The node and its channels outlast any number of dialers, so an outage loses nothing.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Collection
from functools import partial
from queue import SimpleQueue
from typing import Any

from dcesh_ray._assembly import make_node
from dcesh_ray._clock import monotonic
from dcesh_ray.node import Roster
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.node.upkeep import start_upkeep
from dcesh_ray.process.surroundings import LocusSurroundings
from dcesh_ray.scheduler import Timers
from dcesh_ray.serialize.endpoint import NodeId, StashLost
from dcesh_ray.transports.channels import TICK_SECONDS, Channels
from dcesh_ray.transports.dialling import SideProcess
from dcesh_ray.transports.sealing import Sealed, seal, unseal


def _only_data(sealed: Sealed) -> Sealed:
    """Leave out any of Ray's own objects, which would mean nothing in the dialer's session."""
    if isinstance(sealed, bytes):
        return sealed
    return sealed[0], [each if type(each) is list else None for each in sealed[1]]


class DeviceTransport:
    """A device's `Transport`. It makes the node, too."""

    opaque: tuple[type, ...] = ()
    reader: Callable[[Any], None] | None = None

    def __init__(self, node_id: NodeId, on_crash: Callable[[str], None]) -> None:
        self._on_crash = on_crash
        self._dialer: SideProcess | None = None
        self._timers = Timers()
        #: The nodes that have mail, and the queue in which each waits once for the sender thread.
        self._asked: set[NodeId] = set()
        self._to_send: SimpleQueue[NodeId] = SimpleQueue()
        self.node = node = make_node(node_id, self, None, partial(LocusSurroundings, None))
        node.rosters.belong_to(KEEPER)
        self._channels = Channels(node)
        node.start_thread(self._timers.run)
        node.start_thread(self._keep_sending)
        start_upkeep(node)
        self._tick(monotonic())

    def connect(self, dialer: SideProcess | None) -> None:
        """Send through this dialer from now on, or with None keep all mail."""
        with self.node.lock:
            self._dialer, self.node.outlet.is_offline = dialer, dialer is None
            for node_id, channel in list(self._channels.items()) if dialer else ():
                channel.broke()
                channel.probe()
                self.push(node_id, False)

    def accept(self, packets: list[Sealed]) -> None:
        for sender, packet in map(unseal, packets):
            with self.node.lock:
                self._channels[sender].accept(packet)

    def push(self, node_id: NodeId, is_urgent: bool) -> None:
        if node_id not in self._asked and node_id != self.node.node_id:
            self._asked.add(node_id)
            self._to_send.put(node_id)

    def _keep_sending(self) -> None:
        while True:
            self._asked.discard(node_id := self._to_send.get())
            with self.node.lock:
                dialer, channel = self._dialer, self._channels[node_id]
                self._channels.in_use.add(node_id)
                if dialer is None or (packet := channel.take()) is None:
                    continue
            dialer.send([(node_id, _only_data(seal(self.node.node_id, packet)))])

    def _tick(self, last: float) -> None:
        now, node = monotonic(), self.node
        with node.lock:
            if self._dialer is None:
                node.outlet.printed(KEEPER)  # A job goes on, though its log cannot be reached.
            for node_id in self._channels.tick(min(now - last, 2 * TICK_SECONDS), lambda _: False):
                self.push(node_id, False)
        self.later(TICK_SECONDS, partial(self._tick, now))

    def flush(self) -> None:
        """Do nothing, as the sender thread needs the GIL only for a moment."""

    def adopt(self, roster: Roster, changed: Collection[NodeId]) -> None:
        """Do nothing, as the mailbox knows the addresses."""

    def stop(self) -> None:
        self.connect(None)

    def drain(self, seconds: float) -> None:
        """Do nothing, as nothing calls back into this process."""

    def crash(self, report: str) -> None:
        self._on_crash(report)

    def stash(self, buffers: list[pickle.PickleBuffer]) -> Any:
        # A list rides in its batch, where it counts against the link's limits.
        return [buffer.raw().tobytes() for buffer in buffers]

    def unstash(self, stashed: Any) -> list[Any]:
        raise StashLost  # The mailbox turns each stash that still exists into a list.

    def has_results_for(self, driver: NodeId) -> bool:
        with self.node.lock:
            return self._channels[driver].has_results()

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        return self._timers.later(seconds, action)
