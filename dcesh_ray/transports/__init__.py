"""What carries a node's packets, and what starts and ends the processes that nodes run in.

`Transport` (in `node/transport.py`) and `Spawner` (here) are all that the rest needs of them.
`ray/` has both on Ray, and is the only code that imports Ray. `memory.py` has both in one process.
`unix.py` is a second, faster route between Ray's processes on one machine. `device.py` is the
transport of a node outside the cluster. `locus.py` starts and ends a node that owns its process.

It may import every layer but `cluster/`, `language/` and `cli/`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from dcesh_ray.node import Node
from dcesh_ray.node.membership import NodePlace, Progress
from dcesh_ray.serialize.endpoint import NodeId

#: What a locus asks of the cluster, as Ray's actor options.
Options = dict[str, Any]


class LocusSettings(NamedTuple):
    """What a locus's node must know as it starts, before its first roster."""

    keeper: NodeId
    max_concurrency: int | None
    #: The CPUs that it reserves, or None if the user has set its number of arithmetic threads.
    cpus: float | None
    has_direct_links: bool
    #: Whether a successor would be started if the node ended.
    may_restart: bool
    #: Whether tensors may arrive on a GPU: it has reserved one, or the machine is the user's own.
    may_use_gpus: bool
    #: Whether a device serves it, so that the cluster runs only its mailbox.
    is_dialled: bool = False
    #: If it is a rank: the size of its group.
    ranks: int = 0


class Spawner(Protocol):
    """Starts and ends nodes for the keeper. An *address* is whatever its transport needs."""

    def is_running(self) -> bool:
        """Say whether the cluster can still be asked for anything."""

    def spawn(self, node_id: NodeId, options: Options, settings: LocusSettings) -> Any:
        """Ask for a node, and return its address before it is placed. Raise `PlacementError`."""

    def await_placed(
        self, nodes: dict[str, tuple[Any, Options]], patience: float
    ) -> dict[str, NodePlace]:
        """Wait until these loci's nodes are ready. If one cannot be, kill them all and raise."""

    def finish(self, keeper: Node, node_ids: list[NodeId], reader: NodeId | None) -> list[str]:
        """Have these idle nodes run their finalizers. Return the loci that took too long.

        What they print goes to the driver `reader`.
        """

    def kill(self, addresses: Iterable[Any]) -> None:
        """End these nodes at once. They may be dead already."""

    def read_journal(self, place: NodePlace) -> Progress | None:
        """Return how far a node had got when its process ended, if that can be found out."""

    def clean_up(self, place: NodePlace) -> None:
        """Remove the files that a node which was killed has left."""

    def check_room(self, nodes: dict[str, Options]) -> None:
        """Raise `PlacementError` if the cluster's machines could never hold all these nodes."""

    def try_out(self, locus: str, options: Options) -> None:
        """Raise `PlacementError` if no node can start in the environment of these options."""

    def release(self, locus: str) -> None:
        """Free what is reserved for a locus that has been removed."""

    def abandon(self) -> None:
        """The network is ending, so keep no node for a last save, and wait for no `spawn`."""
