"""A driver of a named network.

It finds the network, joins it and leaves, and the network goes on.
"""

from __future__ import annotations

import dataclasses
import os
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, PlacementError
from dcesh_ray.cluster import attendance, keeper_actor, laptop, orphans
from dcesh_ray.cluster.applying import Proposal
from dcesh_ray.cluster.driver import CLIENT_LOST, WATCH_SECONDS
from dcesh_ray.cluster.finding import Reached, down, find_record, session_for, unknown
from dcesh_ray.cluster.keeper import UNWIND_SECONDS
from dcesh_ray.cluster.keeper_actor import Knock, NeverStarted, Welcome
from dcesh_ray.cluster.record import locator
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
from dcesh_ray.transports.ray.internals.upload import uploaded
from dcesh_ray.transports.ray.links import RayTransport
from dcesh_ray.transports.ray.roaming import RoamingTransport
from dcesh_ray.transports.ray.session import Session

_KNOCK_SECONDS, FAREWELL_SECONDS, _RETURN_SECONDS = 30.0, 3.0, 300.0
_REJOIN = "dc.connect(name=...) joins it again, and brings it back if it is down"


class NamedDriver:
    is_in_process = False

    def __init__(
        self,
        name: str,
        way: Topology,
        topology: Topology | None,
        is_onlooker: bool = False,
        may_start: bool = True,
        reached: Reached | None = None,
    ) -> None:
        """Join the network. `way` leads to its cluster, unless that has been `reached`.

        If it `may_start`, a network that is down comes back, or else a `topology` makes one.
        """
        self.name, self.way, self._may_start = name, way, may_start
        #: This gets the driver that takes this one's place, once a lost keeper has come back.
        self.on_return: Callable[[NamedDriver], bool] | None = None
        self._has_left = threading.Event()
        self._is_waiting = False
        #: Whether the network is known to have ended for good.
        self.is_stopped = False
        self._over = threading.Event()
        self._is_closed = False
        self._session, self._has_own_ray = reached or session_for(name, way, topology, may_start)
        self._address = way.address
        self._roaming: Roaming | None = None
        # We cannot renew a connection that the user has made, as we do not know its settings.
        if self._session.is_client and self._session.address and not is_onlooker:
            self._roaming = Roaming(name, self._session.address, self._session.servers)
        try:
            node_id, self.topology = self._knock(topology)
        except BaseException as error:
            self._stop_roaming(must_tell_keeper=not isinstance(error, DceshError))
            if reached is None:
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
        knock = Knock(self.name, topology, sent, *about, storage, ticket, self._may_start)
        deadline = monotonic() + _KNOCK_SECONDS
        while monotonic() < deadline:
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
        if topology is not None:
            return named.start_keeper(self.name, topology.runtime_env, locator.folder())
        known = find_record(self.name, self._has_own_ray)
        if not self._may_start:
            raise down(self.name)
        return named.start_keeper(self.name, known.runtime_env, locator.folder())

    def _ask_in(self, knock: Knock) -> Any:
        """Return a `Welcome`, a `NeverStarted`, an error, or None to try again."""
        try:
            answer = named.knock(self.name, self._keeper, pickle.dumps(knock), self._token)
        except PlacementError as error:
            return NeverStarted(error)
        if isinstance(answer, str):
            return DceshError(
                f"the network `{self.name}` runs {answer}, and this process has "
                f"{spawner.version()}. Join it with that version, or give it this one with "
                f"`dcesh restart {self.name}`"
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
                self._end_with_network(f"its Ray has died. {_REJOIN}")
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
            if "ray.kill" in why:
                self.is_stopped = True
                self._end_with_network("it was stopped")
            else:
                self._await_return(why)

    def _await_return(self, why: str) -> None:
        with self.node.lock:
            if self._over.is_set():
                return
            self._is_waiting = self.on_return is not None
            self._lose_all(
                f"the keeper of `{self.name}` was lost: {why}. The network comes back from its "
                "record, with new nodes. Read its handles and jobs from `shared` again then"
            )
        self._stop_roaming(must_tell_keeper=False)
        if self._is_waiting:
            self.node.start_thread(self._rejoin)

    def _rejoin(self) -> None:
        """Wait for the next keeper, and join its network as a new driver."""
        session, deadline = self._session, monotonic() + _RETURN_SECONDS
        why = f"it has not come back in {_RETURN_SECONDS:g} s"
        while not self._has_left.wait(WATCH_SECONDS) and monotonic() < deadline:
            if not session.is_up():
                why = "its Ray has gone"
                break
            try:
                if named.find_keeper(self.name) is None:
                    continue
                reached = Reached(session, self._has_own_ray)
                successor = NamedDriver(self.name, self.way, None, False, False, reached)
            except Exception as error:
                why = str(error)
                continue
            self._session, self._is_waiting = Session(), False
            if self.on_return is None or not self.on_return(successor):
                successor.close()
            self.surroundings.close()
            return
        with self.node.lock:
            if not self._has_left.is_set():
                self.node.say(f"this process has left `{self.name}`, as {why}. {_REJOIN}")
        self._is_waiting = False
        session.close()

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
        if not self._is_waiting:
            node.start_thread(self._session.close)

    def close(self) -> None:
        self._leave(attendance.leave)

    def stop(self) -> None:
        try:
            if self.is_usable():  # On Ray Client, this waits until the link is back.
                self.node.ask(KEEPER, keeper_actor.erase_record)
                self.is_stopped = True
        except BaseException:
            self.close()
            raise
        self._leave(keeper_actor.unwind, is_the_end=True)

    def unwind(self) -> None:
        """Delete the record and have the nodes end, but leave the keeper to be killed."""
        try:
            self.node.ask(KEEPER, keeper_actor.erase_record)
        finally:
            self._leave(keeper_actor.unwind)

    def _leave(self, last: Any, is_the_end: bool = False) -> None:
        if self._is_closed:
            return
        self._is_closed, is_usable = True, self.is_usable()
        self._over.set()
        self._has_left.set()
        has_told_keeper = False
        try:
            if is_usable:
                if last is keeper_actor.unwind:
                    with suppress(DceshError, TimeoutError), Deadline(WRITING_SECONDS):
                        self.node.ask(KEEPER, save_before_ending, None, WRITING_SECONDS)
                self.node.cancel_all()
                more = ending.ENDING_SECONDS if last is keeper_actor.unwind else 0
                with suppress(DceshError, TimeoutError), Deadline(FAREWELL_SECONDS + more):
                    ending.report_late(self.node.ask(KEEPER, last, self.node.node_id) or [])
                    has_told_keeper = True
        finally:
            self.surroundings.close()
            self.node.close()
            self._links.stop()
            try:
                if is_usable and is_the_end:
                    named.kill_keeper(self.name)
                self._links.drain(UNWIND_SECONDS if is_usable else 0)
            finally:
                self._keeper = self._token = None
                self._stop_roaming(must_tell_keeper=not (has_told_keeper or is_the_end))
                self._session.close()
        if is_the_end and is_usable and self._has_own_ray:
            laptop.await_end(self.name)


def _with_files_sent(topology: Topology) -> Topology:
    """Upload the topology's local files, as the keeper, which starts the actors, lacks them."""

    def sent(options: dict[str, Any]) -> dict[str, Any]:
        own = options.get("runtime_env")
        return options | {"runtime_env": uploaded(own)} if own else options

    loci = {n: dataclasses.replace(it, options=sent(it.options)) for n, it in topology.loci.items()}
    shared = uploaded(topology.runtime_env) if topology.runtime_env else {}
    return dataclasses.replace(topology, loci=loci, runtime_env=shared)
