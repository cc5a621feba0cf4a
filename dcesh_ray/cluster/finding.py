"""Finding a named network: the Ray that it runs on, or its record if it is down."""

from __future__ import annotations

import os
from typing import NamedTuple

from dcesh_ray._errors import DceshError, PlacementError, did_you_mean
from dcesh_ray.cluster import laptop
from dcesh_ray.cluster.record import locator
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.address import find_cluster
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.session import Session, open_session


class Reached(NamedTuple):
    session: Session
    #: Whether that Ray was started for this network alone.
    has_own_ray: bool


class Unknown(PlacementError):
    """The network has neither a keeper nor a record."""


class Down(PlacementError):
    """The network has a record, and no keeper."""


def session_for(name: str, way: Topology, topology: Topology | None, may_start: bool) -> Reached:
    """Connect to the Ray that has this network, or is to have it."""
    laptop.check_name(name)
    own = laptop.address_of(name)
    if named.is_connected():
        return Reached(open_session(), own is not None and named.own_address() == own)
    is_directed = not way.local and bool(way.address or os.environ.get("RAY_ADDRESS"))
    if own is None and not is_directed:
        own = laptop.find_address(name)
    known = None if own or is_directed else locator.read(locator.folder(), name)
    was_here = known is not None and known.has_own_ray
    if own is None or is_directed:
        if not (way.local or was_here) and (cluster := find_cluster(way.address)) is not None:
            return Reached(open_session(cluster), cluster == own)
        if own is None and topology is None and not (was_here and may_start):
            raise down(name) if was_here else unknown(name, _on_this_machine())
        own = laptop.address_for(name)
    loading.turn_tokens_on()
    return Reached(open_session(own, is_exact=True), True)


def _on_this_machine() -> list[str]:
    return sorted({*laptop.names(), *locator.of_own_rays()})


def find_record(name: str, has_own_ray: bool) -> locator.Locator:
    """Return the locator of a network that has no keeper on the Ray that this process is in."""
    place = locator.folder()
    texts = {} if has_own_ray else named.read_locators(place)
    known = locator.read(place, name) if has_own_ray else locator.parse(name, texts.get(name))
    if known is None:
        raise unknown(name, sorted({*named.names(), *texts, *_on_this_machine()}))
    return known


def known_names(address: str | None) -> dict[str, bool]:
    """List the cluster's networks, and with no address this machine's, and say which run."""
    running, recorded = ([], []) if address else (laptop.names(), locator.of_own_rays())
    if named.is_connected() or (cluster := find_cluster(address)) is not None:
        session = open_session(None if named.is_connected() else cluster)
        try:
            running += named.names()
            recorded += named.read_locators(locator.folder())
        finally:
            session.close()
    return {name: name in running for name in sorted({*running, *recorded})}


def unknown(name: str, known: list[str]) -> DceshError:
    listed = f"the known ones are {', '.join(known)}" if known else "there is none"
    return Unknown(
        f"no network is named `{name}`; {listed}{did_you_mean(name, known)}. To make it, give a "
        f"topology: dc.connect(topology, name={name!r})"
    )


def down(name: str) -> DceshError:
    return Down(
        f"the network `{name}` is down. Bring it back with `dcesh restart {name}`, or end it for "
        f"good with `dcesh stop {name}`"
    )
