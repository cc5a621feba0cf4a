"""What must be done to a running network to give it another topology."""

from __future__ import annotations

from typing import Literal, NamedTuple

from dcesh_ray._errors import TopologyError
from dcesh_ray.cluster.topology.reading import Locus, Topology, differences_of

_SIZES = {"replicas", "max_replicas", "downscale_delay_s"}


class LocusChange(NamedTuple):
    #: To *replace* is to give each node a successor in turn. To *remake* is to remove and add.
    action: Literal["add", "resize", "replace", "remake", "remove"]
    name: str
    why: str = ""

    @property
    def ends_nodes(self) -> bool:
        return self.action not in ("add", "resize")

    def __str__(self) -> str:
        return f"{self.action} `{self.name}`{self.why and ': '}{self.why}"


def changes_between(has: Topology, wanted: Topology) -> list[LocusChange]:
    """List the changes. Removals come first, as they free room for the others."""
    if has.open or wanted.open:
        raise TopologyError("a topology can be applied only if both it and the network's list loci")
    if has.links != wanted.links:
        raise _fixed("`links`")
    check_fixed(has, wanted)
    found = [LocusChange("remove", name) for name in has.loci if name not in wanted.loci]
    for name, locus in wanted.loci.items():
        if name not in has.loci:
            found.append(LocusChange("add", name))
        elif unlike := differences_of(has.loci[name], locus):
            why = "; ".join(unlike.values())
            if _kind_of(has.loci[name]) != _kind_of(locus) or locus.is_group or locus.dial_in:
                found.append(LocusChange("remake", name, why))
            else:
                found.append(
                    LocusChange("resize" if set(unlike) <= _SIZES else "replace", name, why)
                )
    return found


def check_fixed(has: Topology, wanted: Topology) -> None:
    """Raise if the saves of a network would be out of sight with the other topology."""
    if has.storage_path != wanted.storage_path:
        raise _fixed("`storage_path`")
    for name in has.loci.keys() & wanted.loci.keys():
        if has.loci[name].storage_path != wanted.loci[name].storage_path:
            raise _fixed(f"`storage_path` of `{name}`")


def _kind_of(locus: Locus) -> tuple[bool, ...]:
    return locus.replicas is None, locus.is_group, locus.dial_in


def _fixed(what: str) -> TopologyError:
    return TopologyError(f"{what} cannot change while a network runs. Stop it, and make it anew")
