"""A driver of a named network.

It finds the network, joins it and leaves, and the network goes on.
"""

from __future__ import annotations

import dataclasses
import os
import pickle
import threading
import time
from contextlib import suppress
from typing import Any, cast

from dcesh_ray._errors import DceshError, PlacementError, did_you_mean
from dcesh_ray.cluster import attendance, keeper_actor, laptop, orphans
from dcesh_ray.cluster.applying import Proposal
from dcesh_ray.cluster.driver import CLIENT_LOST, WATCH_SECONDS
from dcesh_ray.cluster.keeper import UNWIND_SECONDS
from dcesh_ray.cluster.keeper_actor import Knock, NeverStarted, Welcome
from dcesh_ray.cluster.roaming import NetworkEnded, NoWayBack, Roaming
from dcesh_ray.cluster.storage import storage_for
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.node.membership import KEEPER, naming
from dcesh_ray.process import ending
from dcesh_ray.process.environment import THREADS_VARIABLE
from dcesh_ray.process.surroundings import DriversSurroundings
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.subjects import WRITING_SECONDS, save_before_ending
from dcesh_ray.transports.ray import named, spawner
from dcesh_ray.transports.ray.address import find_cluster
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.internals.upload import uploaded
from dcesh_ray.transports.ray.links import RayTransport
from dcesh_ray.transports.ray.roaming import RoamingTransport
from dcesh_ray.transports.ray.session import Session, open_session


def session_for(name: str, way: Topology, may_start: bool) -> tuple[Session, bool]:
    """Connect to the Ray that has this network, and say whether it was started for it alone."""
    laptop.check_name(name)
    own = laptop.address_of(name)
    if named.is_connected():
        return open_session(), own is not None and named.own_address() == own
    is_directed = not way.local and bool(way.address or os.environ.get("RAY_ADDRESS"))
    if own is None and not is_directed:
        own = laptop.find_address(name)
    if own is None or is_directed:
        if not way.local and (cluster := find_cluster(way.address)) is not None:
            return open_session(cluster), cluster == own
        if own is None and not may_start:
            raise unknown(name, laptop.names())
        own = laptop.address_for(name)
    loading.turn_tokens_on()
    return open_session(own, is_exact=True), True


def known_names(address: str | None) -> list[str]:
    """List the cluster's networks, and with no address also those of this machine."""
    names = [] if address else laptop.names()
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


_KNOCK_SECONDS, _FAREWELL_SECONDS = 30.0, 3.0


class NamedDriver:
    is_in_process = False

    def __init__(
        self, name: str, way: Topology, topology: Topology | None, is_onlooker: bool = False
    ) -> None:
        """Join the network, or make it if a `topology` is given. `way` leads to the cluster."""
        self.name = name
        self._over = threading.Event()
        self._is_closed = False
        self._session, self._has_own_ray = session_for(name, way, topology is not None)
        self._address = way.address
        self._roaming: Roaming | None = None
        # We cannot renew a connection that the user has made, as we do not know its settings.
        if self._session.is_client and self._session.address and not is_onlooker:
            self._roaming = Roaming(name, self._session.address, self._session.servers)
        try:
            node_id, self.topology = self._knock(topology)
        except BaseException as error:
            self._stop_roaming(must_tell_keeper=not isinstance(error, DceshError))
            self._session.close()
            raise
        self._links = self._make_transport(node_id)
        self._links.is_onlooker = is_onlooker
        self.node = node = self._links.node
        self.surroundings = cast(DriversSurroundings, node.surroundings)
        node.start_serving()
        node.start_thread(self._watch_ray)
        try:
            with node.lock:
                node.rosters.adopt(naming(KEEPER, self._keeper))
            self.surroundings.open()
            node.ask(KEEPER, keeper_actor.greet)  # The keeper's answer arrives after its roster.
        except BaseException:
            self.close()
            raise

    def _make_transport(self, node_id: NodeId) -> RayTransport:
        if self._roaming is None:
            return orphans.DriversTransport(
                self._session, node_id, DriversSurroundings, None, self._hear_of_death
            )
        links = RoamingTransport(node_id, DriversSurroundings, None, self._hear_of_death)
        self._roaming.start(links)
        return links

    def _knock(self, topology: Topology | None) -> Welcome:
        self._token = named.make_token()
        sent = topology and _with_files_sent(topology)
        has_own_threads = self._has_own_ray and THREADS_VARIABLE in os.environ
        storage = None if topology is None else storage_for(topology, self.name)
        about = self._session.is_client, has_own_threads, self._has_own_ray
        ticket = None if self._roaming is None else self._roaming.ticket
        knock = Knock(self.name, topology, sent, *about, storage, ticket)
        deadline = time.monotonic() + _KNOCK_SECONDS
        while time.monotonic() < deadline:
            self._keeper = self._find_keeper(sent)
            answer = self._ask_in(knock)
            if isinstance(answer, Welcome):
                return answer
            if isinstance(answer, NeverStarted):
                spawner.kill([self._keeper])
                raise answer.error
            if answer is not None:
                raise answer
            time.sleep(0.2)
        raise unknown(self.name, named.names())

    def _find_keeper(self, topology: Topology | None) -> Any:
        if (keeper := named.find_keeper(self.name)) is not None:
            return keeper
        if topology is None:
            raise unknown(self.name, sorted({*named.names(), *laptop.names()}))
        return named.start_keeper(self.name, topology.runtime_env)

    def _ask_in(self, knock: Knock) -> Any:
        """Return a `Welcome`, a `NeverStarted`, an error, or None to try again."""
        try:
            answer = named.knock(self.name, self._keeper, pickle.dumps(knock), self._token)
        except PlacementError as error:
            return NeverStarted(error)
        if isinstance(answer, str):
            return DceshError(
                f"the network `{self.name}` runs {answer}, and this process has "
                f"{spawner.version()}. Join it with that version, or end it with "
                f"`dcesh stop {self.name}`"
            )
        return answer and pickle.loads(answer)

    def propose(self, topology: Topology) -> Proposal:
        return Proposal(topology, _with_files_sent(topology), storage_for(topology, self.name))

    def is_usable(self) -> bool:
        return not self._over.is_set() and (self._session.is_up() or self._may_come_back())

    def _may_come_back(self) -> bool:
        return self._roaming is not None and self._session.has_lost_link()

    def _watch_ray(self) -> None:
        while not self._over.wait(WATCH_SECONDS):
            if self._may_come_back():
                self._come_back()
            elif self._session.has_lost_client():
                self._cut_off(CLIENT_LOST)
            elif self._session.has_lost_ray() and self._has_own_ray:
                self._end_with_network("its Ray has died")
            elif self._session.has_lost_ray():
                self._cut_off(orphans.RAY_LOST)
            elif not self._session.is_up():
                self._cut_off("Ray was shut down in this process")

    def _come_back(self) -> None:
        assert self._roaming is not None
        try:
            self._session, self._keeper = self._roaming.come_back(self._session)
        except NetworkEnded:
            self._end_with_network("it was stopped or lost while this process was away")
        except NoWayBack as error:
            self._cut_off(f"{CLIENT_LOST}, and {error}")
        if self._over.is_set():
            self._session.close()

    def _cut_off(self, why: str) -> None:
        address = f"address={self._address!r}, " if self._address else ""
        self._lose_all(
            f"{why}. The network `{self.name}` and its jobs go on for as long as their cluster "
            f"does; rejoin with dc.connect({address}name={self.name!r})"
        )
        self._stop_roaming(must_tell_keeper=True)

    def _stop_roaming(self, must_tell_keeper: bool) -> None:
        if self._roaming is not None:
            self._roaming.end(must_tell_keeper)

    def _hear_of_death(self, node_id: NodeId, why: str, has_exited: bool = False) -> None:
        """Handle the keeper's death. The keeper announces all other deaths."""
        if node_id == KEEPER and not self._session.has_lost_client():
            is_stopped = "ray.kill" in why
            self._end_with_network("it was stopped" if is_stopped else f"its keeper is lost: {why}")

    def _end_with_network(self, how: str) -> None:
        self._lose_all(f"the network `{self.name}` has ended: {how}")
        self._stop_roaming(must_tell_keeper=False)

    def _lose_all(self, why: str) -> None:
        node = self.node
        with node.lock:
            if self._over.is_set():
                return
            self._over.set()
            orphans.lose_all(node, why)
            node.say(why)
        node.start_thread(self._session.close)

    def close(self) -> None:
        self._leave(attendance.leave)

    def stop(self) -> None:
        try:
            if self._roaming is not None and self.is_usable():
                self.node.ask(KEEPER, keeper_actor.greet)  # This waits until the link is back.
        except BaseException:
            self.close()
            raise
        self._leave(keeper_actor.unwind, is_the_end=True)

    def _leave(self, last: Any, is_the_end: bool = False) -> None:
        if self._is_closed:
            return
        self._is_closed, is_usable = True, self.is_usable()
        self._over.set()
        has_told_keeper = False
        try:
            if is_usable:
                if last is keeper_actor.unwind:
                    with suppress(DceshError, TimeoutError), Deadline(WRITING_SECONDS):
                        self.node.ask(KEEPER, save_before_ending, None, WRITING_SECONDS)
                self.node.cancel_all()
                more = ending.ENDING_SECONDS if last is keeper_actor.unwind else 0
                with suppress(DceshError, TimeoutError), Deadline(_FAREWELL_SECONDS + more):
                    ending.report_late(self.node.ask(KEEPER, last, self.node.node_id) or [])
                    has_told_keeper = True
        finally:
            self.surroundings.close()
            self.node.close()
            self._links.stop()
            try:
                if is_usable and is_the_end:
                    named.kill_keeper(self.name, self._keeper)
                self._links.drain(UNWIND_SECONDS if is_usable else 0)
            finally:
                self._keeper = self._token = None
                self._stop_roaming(must_tell_keeper=not (has_told_keeper or is_the_end))
                self._session.close()
        if is_the_end and self._has_own_ray:
            laptop.await_end(self.name)


def _with_files_sent(topology: Topology) -> Topology:
    """Upload the topology's local files, as the keeper, which starts the actors, lacks them."""

    def sent(options: dict[str, Any]) -> dict[str, Any]:
        own = options.get("runtime_env")
        return options | {"runtime_env": uploaded(own)} if own else options

    loci = {n: dataclasses.replace(it, options=sent(it.options)) for n, it in topology.loci.items()}
    shared = uploaded(topology.runtime_env) if topology.runtime_env else {}
    return dataclasses.replace(topology, loci=loci, runtime_env=shared)


def stop_by_name(name: str, way: Topology) -> None:
    """End a network, even one of another version, with a silent keeper, or with a bad record."""
    try:
        session, has_own_ray = session_for(name, way, may_start=False)
    except laptop.DamagedRecord:
        laptop.end_process(name)
        return
    try:
        if (keeper := named.find_keeper(name)) is None:
            raise unknown(name, named.names())
        polite = threading.Thread(target=_stop_politely, args=(name, way), daemon=True)
        polite.start()
        polite.join(3 * _FAREWELL_SECONDS)
        named.kill_keeper(name, keeper)
    finally:
        session.close()
    if has_own_ray:
        laptop.await_end(name)


def _stop_politely(name: str, way: Topology) -> None:
    with suppress(Exception):
        NamedDriver(name, way, None)._leave(keeper_actor.unwind)
