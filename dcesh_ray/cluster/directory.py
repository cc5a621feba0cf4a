"""Finding a named network: which Ray it is on, and its keeper there."""

from __future__ import annotations

import os

from dcesh_ray._errors import DceshError, PlacementError, did_you_mean
from dcesh_ray.cluster import records, standing
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.address import find_cluster
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.session import Session, open_session


def session_for(name: str, way: Topology, may_start: bool) -> tuple[Session, bool]:
    """Connect to the Ray that has this network, and say whether it was started for it alone."""
    records.check_name(name)
    own = records.address_of(name)
    if named.is_connected():
        return open_session(), own is not None and named.own_address() == own
    is_directed = not way.local and bool(way.address or os.environ.get("RAY_ADDRESS"))
    if own is None and not is_directed:
        own = standing.find_address(name)
    if own is None or is_directed:
        if not way.local and (cluster := find_cluster(way.address)) is not None:
            return open_session(cluster), cluster == own
        if own is None and not may_start:
            raise unknown(name, records.names())
        own = standing.address_for(name)
    loading.turn_tokens_on()
    return open_session(own, is_exact=True), True


def known_names(address: str | None) -> list[str]:
    """List the cluster's networks, and with no address also those of this machine."""
    names = [] if address else records.names()
    if named.is_connected() or (cluster := find_cluster(address)) is not None:
        session = open_session(None if named.is_connected() else cluster)
        try:
            names += named.names()
        finally:
            session.close()
    return sorted(set(names))


def unknown(name: str, known: list[str]) -> DceshError:
    listed = f"the known ones are {', '.join(known)}" if known else "there is none"
    return PlacementError(
        f"no network is named `{name}`; {listed}{did_you_mean(name, known)}. To make it, give a "
        f"topology: dc.connect(topology, name={name!r})"
    )
