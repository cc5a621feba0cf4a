"""Finding a named network: which Ray it is on, and its keeper there."""

from __future__ import annotations

import dataclasses
import os
from contextlib import suppress

import ray

from dcesh_ray._errors import DceshError, PlacementError, did_you_mean
from dcesh_ray.cluster import records, standing
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.transports.ray.address import find_cluster
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.session import Session, open_session


def session_for(name: str, way: Topology, may_start: bool) -> tuple[Session, bool]:
    """`way` says how to get there. Also gives whether the Ray is that network's own."""
    records.check_name(name)
    own = records.address_of(name)
    if ray.is_initialized():
        return open_session(way), _is_connected_to(own)
    is_directed = not way.local and bool(way.address or os.environ.get("RAY_ADDRESS"))
    if own is None and not is_directed:
        own = standing.find_address(name)
    if own is None or is_directed:
        if not way.local and (cluster := find_cluster(way.address)) is not None:
            return open_session(dataclasses.replace(way, address=cluster)), cluster == own
        if own is None and not may_start:
            raise unknown(name, records.names())
        own = standing.address_for(name)
    loading.turn_tokens_on()
    return open_session(Topology(address=own), is_exact=True), True


def _is_connected_to(address: str | None) -> bool:
    with suppress(Exception):  # Ray Client does not say
        return address is not None and ray.get_runtime_context().gcs_address == address
    return False


def names_on_this_ray() -> list[str]:
    actors = ray.util.list_named_actors(all_namespaces=True)
    return sorted(actor["name"] for actor in actors if actor["namespace"] == standing.NAMESPACE)


def known_names(address: str | None) -> list[str]:
    """Those on the cluster, and with no address those that have a Ray of their own here."""
    names = [] if address else records.names()
    if ray.is_initialized() or (cluster := find_cluster(address)) is not None:
        session = open_session(Topology(address=None if ray.is_initialized() else cluster))
        try:
            names += names_on_this_ray()
        finally:
            session.close()
    return sorted(set(names))


def unknown(name: str, known: list[str]) -> DceshError:
    listed = f"the known ones are {', '.join(known)}" if known else "there is none"
    return PlacementError(
        f"no network is named `{name}`; {listed}{did_you_mean(name, known)}. To make it, give a "
        f"topology: dc.connect(topology, name={name!r})"
    )
