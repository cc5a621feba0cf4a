"""Where a network's loci save. The keeper hands this to every node, in the roster."""

from __future__ import annotations

from typing import NamedTuple

from dcesh_ray.node import Roster

#: The key in `Roster.extras`.
STORAGE = "storage"


class StorageSettings(NamedTuple):
    """Where and how often one locus saves its durable objects."""

    #: An absolute folder, one that starts with `~`, or a URL. It is empty if none would be safe.
    path: str
    interval: float = 0
    #: Whether the user gave no path, though the locus may restart on another machine.
    may_lose_sight: bool = False
    #: Whether the user gave no path.
    is_default: bool = False


class Storage(NamedTuple):
    """What a network's nodes must know to save objects."""

    #: Tells this network from all others. A later network's id sorts after an earlier one's.
    network: str
    #: The machine on which the network was made.
    host: str
    #: The settings of each declared locus or pool, and under "" those of any other locus.
    loci: dict[str, StorageSettings]

    def of(self, locus: str) -> StorageSettings:
        return self.loci.get(locus.partition("/")[0]) or self.loci[""]


def storage_in(roster: Roster) -> Storage | None:
    """Return None on a node that has yet to get its first roster."""
    return roster.extras.get(STORAGE)
