"""Every node in this one process: the real nodes and real packing, with threads for machines.

Batches go from one node's outbox straight into the other node, so nothing is ever lost and no
channel is needed. The nodes share one lock, as two that each held their own could deadlock.
"""

from __future__ import annotations

import os
import socket
import threading
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pickle import PickleBuffer
from queue import SimpleQueue
from typing import Any, cast

from dcesh_ray._assembly import make_node
from dcesh_ray._clock import monotonic
from dcesh_ray._cpython import is_owned
from dcesh_ray.node import Keeper, Node, Roster
from dcesh_ray.node.membership import Change, NodePlace, Progress, is_driver
from dcesh_ray.node.upkeep import start_upkeep
from dcesh_ray.process.shared import SharedProcess, use_class_tables
from dcesh_ray.scheduler import Timers
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.exceptions import Variables
from dcesh_ray.transports import LocusSettings, Options

#: How long closing waits for the nodes' threads. One that is stuck in C is then left behind.
_JOIN_SECONDS = 1.0


class _Stashed(tuple[bytes, ...]):
    """A copy of large buffers, which goes beside its batch."""


class MemoryTransport:
    """A node's `Transport` to the other nodes of this process. It makes that node, too."""

    opaque: tuple[type, ...] = (_Stashed, Variables, Change)
    reader: Callable[[Any], None] | None = None

    def __init__(self, cluster: MemoryCluster, node_id: NodeId, keeper: Keeper | None) -> None:
        self._cluster, self._timers = cluster, cluster.timers
        #: The nodes whose mail the carrier thread has been asked to take.
        self._asked: set[NodeId] = set()
        self.node = make_node(node_id, self, keeper, SharedProcess, cluster.lock)
        self._own, self._lock, self._living = node_id, cluster.lock, cluster.living
        self._take, self._outboxes = self.node.post.take, self.node.post.outboxes
        cast(SharedProcess, self.node.surroundings).open()
        cluster.living[node_id] = self.node
        start_upkeep(self.node)

    def push(self, node_id: NodeId, is_urgent: bool) -> None:
        if not is_urgent or is_owned(self._lock):
            self._ask_carrier(node_id)
            return
        if (receiver := self._living.get(node_id)) is None:
            return
        with self._lock:
            try:
                if batch := self._take(node_id):
                    receiver.receive(self._own, batch)
            except Exception as error:
                receiver.crash(error)
            if self._outboxes[node_id]:
                self._ask_carrier(node_id)

    def _ask_carrier(self, node_id: NodeId) -> None:
        if node_id not in self._asked:
            self._asked.add(node_id)
            self._cluster.errands.put(partial(self._carry, node_id))

    def _carry(self, node_id: NodeId) -> None:
        self._asked.discard(node_id)
        self.push(node_id, True)

    def flush(self) -> None:
        if not is_owned(self.node.lock):
            for node_id in list(self._asked):
                self._carry(node_id)

    def adopt(self, roster: Roster, changed: Collection[NodeId]) -> None:
        """Do nothing, as every node can be reached from its start."""

    def stop(self) -> None:
        """Do nothing, as a closed node takes no batch."""

    def drain(self, seconds: float) -> None:
        self._cluster.close()

    def crash(self, report: str) -> None:
        if not is_driver(self.node.node_id):
            self._cluster.keeper.lose(self.node.node_id, report)

    def stash(self, buffers: list[PickleBuffer]) -> Any:
        return _Stashed(buffer.raw().tobytes() for buffer in buffers)

    def unstash(self, stashed: Any) -> list[Any]:
        return list(stashed)

    def has_results_for(self, driver: NodeId) -> bool:
        return False  # Within one process, no driver can be away.

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        return self._timers.later(seconds, action)


class MemoryCluster:
    """The `Spawner` of a network in one process. A node's address is its id."""

    keeper: Keeper

    def __init__(self) -> None:
        self.living: dict[NodeId, Node] = {}
        self.timers, self.lock = Timers(), threading.RLock()
        #: What the carrier thread is to do for nodes that could not send at once.
        self.errands: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._nodes: list[Node] = []
        use_class_tables()

    def make_keepers_node(self, node_id: NodeId, keeper: Keeper) -> Node:
        self.keeper = keeper
        self._nodes.append(node := MemoryTransport(self, node_id, keeper).node)
        node.start_thread(self.timers.run)
        node.start_thread(self._carry_mail)
        return node

    def _carry_mail(self) -> None:
        for errand in iter(self.errands.get, None):
            errand()

    def is_running(self) -> bool:
        return True

    def spawn(self, node_id: NodeId, options: Options, settings: LocusSettings) -> Any:
        self._nodes.append(node := MemoryTransport(self, node_id, None).node)
        node.scheduler.allow_threads(settings.max_concurrency)
        node.start_serving()
        return node_id

    def await_placed(
        self, nodes: dict[str, tuple[Any, Options]], patience: float
    ) -> dict[str, NodePlace]:
        return dict.fromkeys(nodes, NodePlace(socket.gethostname(), os.getpid(), "127.0.0.1", None))

    def finish(self, keeper: Node, node_ids: list[NodeId], reader: NodeId | None) -> list[str]:
        return SharedProcess.finish_all(keeper, node_ids)

    def kill(self, addresses: Iterable[Any]) -> None:
        for node_id in addresses:
            if (node := self.living.pop(node_id, None)) is not None:
                node.close()

    def read_journal(self, place: NodePlace) -> Progress | None:
        return None

    def clean_up(self, place: NodePlace) -> None:
        """Do nothing, as a node here has no files."""

    def check_room(self, nodes: dict[str, Options]) -> None:
        """Do nothing, as nothing is reserved here."""

    def try_out(self, locus: str, options: Options) -> None:
        """Do nothing, as every node has this process's environment."""

    def release(self, locus: str) -> None:
        """Do nothing, as nothing is reserved here."""

    def abandon(self) -> None:
        """Do nothing, as no node here can outlive its keeper."""

    def close(self) -> None:
        """Stop the shared threads, and wait for those of the nodes, which have been closed."""
        self.timers.stop()
        self.errands.put(None)
        self.living.clear()
        deadline, nodes, self._nodes = monotonic() + _JOIN_SECONDS, self._nodes, []
        for thread in [thread for node in nodes for thread in node.scheduler.started]:
            if thread is not threading.current_thread():
                thread.join(max(deadline - monotonic(), 0))
