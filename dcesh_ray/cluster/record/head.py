"""The first file of a record: what a keeper must know to start the network's nodes."""

from __future__ import annotations

import dataclasses
import pickle
import sys
from dataclasses import dataclass, field
from typing import Any

from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.sturdy.settings import Storage, StorageSettings

PYTHON = "{}.{}".format(*sys.version_info)


@dataclass
class Head:
    #: The topology as the user gave it, and with its local files sent to the cluster.
    declared: Topology
    uploaded: Topology
    storage: Storage
    has_own_threads: bool
    is_own_machine: bool
    #: The bounds that `resize` has given to pools since their topology was applied.
    sizes: dict[str, tuple[int, int]] = field(default_factory=dict)
    #: No node so far has had a higher number.
    most_number: int = 0
    #: The record's code is bytecode of this Python's.
    python: str = PYTHON

    def encode(self) -> bytes:
        """Write it in built-in values, so that its classes may change."""
        loci = {name: own._asdict() for name, own in self.storage.loci.items()}
        storage = self.storage._asdict() | {"loci": loci}
        return pickle.dumps(dataclasses.asdict(self) | {"storage": storage}, 5)

    @classmethod
    def decode(cls, body: Any) -> Head:
        fields = pickle.loads(body)
        for key in ("declared", "uploaded"):
            loci = {name: Locus(**own) for name, own in fields[key]["loci"].items()}
            fields[key] = Topology(**fields[key] | {"loci": loci})
        stores = {name: StorageSettings(**own) for name, own in fields["storage"]["loci"].items()}
        return cls(**fields | {"storage": Storage(**fields["storage"] | {"loci": stores})})
