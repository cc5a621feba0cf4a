"""The keeper's policy: it writes the roster, and starts, watches, replaces and ends the nodes.

It lives in the driver's process, or for a named network in a detached actor. It calls no Ray, but
a `Spawner`. Only the keeper declares a death, so all nodes see the same deaths in the same order.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from dcesh_ray._errors import PlacementError, TopologyError
from dcesh_ray.cluster.replicas import refuse_calls
from dcesh_ray.cluster.scaling import Scaler
from dcesh_ray.cluster.topology import Locus, Topology, check_locus_name
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.membership import Deaths, Place, Progress
from dcesh_ray.process import ending
from dcesh_ray.process.surroundings import THREADS_VARIABLE
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.sturdy.subjects import WRITING_SECONDS, save_before_ending
from dcesh_ray.transports import LocusSettings, Spawner

MOST_LOCI_ON_DEMAND = 64
UNWIND_SECONDS = ending.UNWIND_SECONDS
_RETRY_SECONDS = 3.0


class Keeper:
    topology: Topology

    def __init__(self, spawner: Spawner, make_node: Callable[[Keeper], Node]) -> None:
        self._spawner = spawner
        #: What each locus or replica asks for, and how many of its nodes have died.
        self._loci: dict[str, Locus] = {}
        self._deaths: Counter[str] = Counter()
        #: For each node that replaces a dead one, an event that is set once it is placed or lost.
        self._successors: dict[NodeId, threading.Event] = {}
        #: The addresses of the nodes that have been asked for, and are in no roster yet.
        self._unjoined: dict[NodeId, Any] = {}
        #: The nodes whose death is about to be published.
        self._losing: set[NodeId] = set()
        self._numbers = itertools.count(1)
        #: Held while the roster changes. It is not the node's lock, as the spawner runs under it.
        self.changing = threading.RLock()
        self.closing = threading.Event()
        self._has_own_threads = self._is_own_machine = False
        self._scaler = Scaler(self)
        self.node = make_node(self)
        self.node.start_serving()

    def start(
        self, topology: Topology, has_own_threads: bool, is_own_machine: bool, **roster: Any
    ) -> None:
        """Start every locus, and publish the first roster, with these further fields.

        `has_own_threads` says whether the nodes inherit a number of threads from the user.
        `is_own_machine` says that no other job shares the cluster, so any locus may use its GPUs.
        """
        self.topology, self._has_own_threads = topology, has_own_threads
        self._is_own_machine = is_own_machine or topology.local
        pools = {}
        for name, locus in self.topology.loci.items():
            if locus.replicas is not None:
                pools[name] = [f"{name}/{index}" for index in range(locus.replicas)]
            self._loci.update(dict.fromkeys(pools.get(name, [name]), locus))
        actors = self._spawn(self._loci)
        secret = os.urandom(32) if topology.links == "direct" else b""
        places, vacant = self.await_placed(actors), frozenset(filter(self._is_dialled, actors))
        places = {node_id: place for node_id, place in places.items() if node_id not in vacant}
        self.admit(actors, places, pools=pools, secret=secret, starting=vacant, **roster)
        for name, locus in self.topology.loci.items():
            if locus.max_replicas is not None and not locus.dial_in:
                self._scaler.resize(name, locus.replicas or 0, locus.max_replicas)

    def _is_dialled(self, node_id: NodeId) -> bool:
        return self._loci[locus_in(node_id)].dial_in

    def new_node_id(self, name: str) -> NodeId:
        return NodeId(f"{name}#{next(self._numbers)}")

    def with_death(self, node_id: NodeId, why: str) -> Deaths:
        return self.node.roster.with_deaths({node_id: why}, self._unjoined)

    def _spawn(self, names: Iterable[str]) -> dict[NodeId, Any]:
        actors: dict[NodeId, Any] = {}
        try:
            for name in names:
                node_id = self.new_node_id(name)
                locus = self._loci[name]
                variables = locus.options.get("runtime_env", {}).get("env_vars", {})
                has_own_threads = self._has_own_threads or THREADS_VARIABLE in variables
                settings = LocusSettings(
                    keeper=self.node.node_id,
                    max_concurrency=locus.max_concurrency,
                    cpus=None if has_own_threads else locus.cpus,
                    has_direct_links=self.topology.links == "direct",
                    may_restart=locus.max_restarts != 0,
                    may_use_gpus=self._is_own_machine or bool(locus.options.get("num_gpus")),
                    is_dialled=locus.dial_in,
                )
                actors[node_id] = self._spawner.spawn(node_id, locus.options, settings)
        except BaseException:
            self._spawner.kill(actors.values())
            raise
        return actors

    def await_placed(
        self, actors: dict[NodeId, Any], patience: float | None = None
    ) -> dict[NodeId, Place]:
        named = {locus_in(node_id): actor for node_id, actor in actors.items()}
        asked = {name: (actor, self._loci[name].options) for name, actor in named.items()}
        places = self._spawner.await_placed(asked, patience or self.topology.wait_for_resources)
        return {node_id: places[locus_in(node_id)] for node_id in actors}

    def ask_for(self, name: str, locus: Locus) -> dict[NodeId, Any]:
        """Ask for a node that joins only once it is placed. Call `stop_awaiting` in any case."""
        self._loci[name] = locus
        self._unjoined.update(actors := self._spawn([name]))
        return actors

    def stop_awaiting(self, actors: dict[NodeId, Any]) -> None:
        for node_id in actors:
            self._unjoined.pop(node_id, None)

    def give_up(self, actors: dict[NodeId, Any]) -> None:
        self._spawner.kill(actors.values())

    def admit(self, actors: dict[NodeId, Any], places: dict[NodeId, Place], **changes: Any) -> None:
        """Publish a roster with these nodes, which have been placed."""
        lost_after = {name: it.lost_after for name, it in self._loci.items() if it.lost_after}
        self._join(
            actors, places=self.node.roster.places | places, lost_after=lost_after, **changes
        )

    def _join(self, actors: dict[NodeId, Any], **changes: Any) -> None:
        roster = self.node.roster
        addresses = {**changes.pop("addresses", roster.addresses), **actors}
        node_ids = {**roster.nodes, **{locus_in(node_id): node_id for node_id in actors}}
        self.publish(nodes=node_ids, addresses=addresses, **changes)

    def publish(self, **changes: Any) -> None:
        with self.changing:
            changes = {"last_progress": None, "last_failure": None} | changes
            self.node.rosters.publish(dataclasses.replace(self.node.roster, **changes))

    def locate(self, *names: str) -> None:
        """See that these loci exist. With no topology, they are made; calls wait for them."""
        with self.changing:
            roster = self.node.roster
            missing = [name for name in dict.fromkeys(names) if not roster.has(name)]
            if not missing or self.closing.is_set():
                return
            if not self.topology.open:
                raise roster.unknown(missing[0])
            for name in missing:
                check_locus_name(name)
            if len(self._loci) + len(missing) > MOST_LOCI_ON_DEMAND:
                raise TopologyError(
                    f"locus `{missing[-1]}` is one too many: without a topology a network makes "
                    f"at most {MOST_LOCI_ON_DEMAND} loci; list them in a topology"
                )
            shared = self.topology.runtime_env
            locus = Locus(options=Locus().options | ({"runtime_env": shared} if shared else {}))
            self._loci.update(dict.fromkeys(missing, locus))
            actors = self._spawn(missing)
            self._join(actors)
        for node_id, actor in actors.items():
            self.node.start_thread(self._see_placed, node_id, actor)

    def _see_placed(self, node_id: NodeId, actor: Any) -> None:
        """Watch an actor that is in the roster already, with calls waiting for it."""
        places = {}
        try:
            places = self.await_placed({node_id: actor})
        except PlacementError as error:
            self._lose(node_id, str(error), has_lived=False)
        with self.changing:
            roster = self.node.roster
            if places and not (self.closing.is_set() or self._is_dialled(node_id)):
                self.publish(starting=roster.starting - {node_id}, places=roster.places | places)
            self._successors.pop(node_id, threading.Event()).set()

    def note_waiting(self, pool: str, sender: NodeId, count: int) -> None:
        self._scaler.note_waiting(pool, sender, count)

    def resize(self, name: str, least: int, most: int) -> None:
        """Give a pool new bounds, or bring back a single locus that is lost."""
        with self.changing:
            roster = self.node.roster
            if name in roster.devices:
                raise TopologyError(
                    f"`{name}` has the devices that dial in, so it cannot be resized"
                )
            if name in roster.pools:
                self._scaler.resize(name, least, most)
                return
            if name not in self._loci or "/" in name:
                raise roster.unknown(name)
            if (least, most) != (1, 1):
                raise TopologyError(
                    f"`{name}` is no pool, so its size can only be 1. To make it a pool, give it "
                    "`replicas` or `max_replicas` in the topology"
                )
            if roster.nodes[name] not in roster.dead or name in roster.returning:
                return
            self._deaths[name] = 0
            self._start_now(name)

    def _start_now(self, name: str, **changes: Any) -> None:
        """Start a node that is in the roster at once, so that calls wait for it."""
        actors = self._spawn([name])
        self._successors.update((node_id, threading.Event()) for node_id in actors)
        self.admit(actors, {}, starting=self.node.roster.starting.union(actors), **changes)
        for node_id, actor in actors.items():
            self.node.start_thread(self._see_placed, node_id, actor)

    def is_being_placed(self, node_id: NodeId) -> bool:
        return node_id in self._successors

    def add_mailbox(self, pool: str) -> str:
        """Give a pool of devices one more replica, and return its name."""
        with self.changing:
            pools = self.node.roster.pools
            name = f"{pool}/{len(pools[pool])}"
            self._loci[name] = self.topology.loci[pool]
            self._start_now(name, pools=pools | {pool: [*pools[pool], name]})
        return name

    def retire(self, node_id: NodeId) -> None:
        """End a replica that nothing needs any more, as it would end with its network."""
        save_before_ending(self.node, [node_id], WRITING_SECONDS)
        ending.report_late(self._spawner.finish(self.node, [node_id], None))
        # A node that is away, or has just come back, may have calls on their way to it. They go
        # to another replica, as the journal shows that they never began.
        progress, roster = None, self.node.roster
        place = roster.places.get(node_id)
        if place and housekeeping.ask_all(self.node, [node_id], refuse_calls, UNWIND_SECONDS):
            progress = self._spawner.read_journal(place)
        self._lose(node_id, "its pool has shrunk, and it was retired", progress=progress)

    def lose(
        self, node_id: NodeId, why: str, has_exited: bool = False, is_preempted: bool = False
    ) -> None:
        """Publish a death soon. If the process `has_exited`, its journal is final."""

        def lose() -> None:
            # Wait to learn whether a successor ever lived, as only then has it used up a restart.
            if placed := self._successors.get(node_id):
                placed.wait()
            place = self.node.roster.places.get(node_id)
            progress = self._spawner.read_journal(place) if place and has_exited else None
            self._lose(node_id, why, progress=progress, is_preempted=is_preempted)
            self._losing.discard(node_id)

        if not self.closing.is_set() and node_id not in self._losing:
            self._losing.add(node_id)
            self.node.start_thread(lose)

    def _lose(
        self,
        node_id: NodeId,
        why: str,
        has_lived: bool = True,
        progress: Progress | None = None,
        is_preempted: bool = False,
    ) -> None:
        """End one node for good, and start the next if the locus may restart.

        A node that was only silent is killed, so that a call that was reported lost does not go on.
        """
        with self.changing:
            roster, name = self.node.roster, locus_in(node_id)
            if self.closing.is_set() or node_id not in roster.addresses:
                return
            addresses = dict(roster.addresses)
            lost, successors = addresses.pop(node_id), {}
            is_retiring = node_id in roster.retiring
            self._deaths[name] += has_lived and not (is_preempted or is_retiring)
            allowed = 0 if is_retiring else self._loci[name].max_restarts
            is_replaced = not is_retiring and name.partition("/")[0] in roster.elastic
            may_restart = allowed != 0 and (allowed < 0 or self._deaths[name] <= allowed)
            if may_restart and has_lived:
                with contextlib.suppress(PlacementError):
                    successors = self._spawn([name])
            self._successors.update((successor, threading.Event()) for successor in successors)
            # One roster has the death and the successor, so whoever catches the loss can call again
            # at once.
            starting = roster.starting.union(successors) - {node_id}
            restarts = roster.restarts.get(name, 0) + (has_lived and (may_restart or is_replaced))
            places = dict(roster.places)
            if (place := places.pop(node_id, None)) is not None:
                why = f"{why} (process {place.pid} on {place.host}{place.ip and ', '}{place.ip})"
                if not (may_restart or is_retiring or is_replaced) and self._spawner.is_running():
                    has = f"has used up its {allowed}" if allowed else "has no"
                    why += f". It {has} `max_restarts` in the topology, so it stays lost"
            self._join(
                successors,
                addresses=addresses,
                places=places,
                dead=roster.with_deaths({node_id: why}, [*self._unjoined, *successors]),
                last_progress=progress,
                starting=starting,
                retiring=roster.retiring - {node_id},
                away=roster.away - {node_id},
                restarts=roster.restarts | {name: restarts},
                returning=roster.returning | ({name} if may_restart and not successors else set()),
            )
        self._spawner.kill([lost])
        if place is not None:
            self._spawner.clean_up(place)
        for successor in successors.items():
            self._see_placed(*successor)
        if may_restart and not successors:
            self.node.start_thread(self._bring_back, name)

    def _bring_back(self, name: str) -> None:
        """Keep asking for a locus whose machine is away. Until it is back, calls to it fail."""
        while not self.closing.wait(_RETRY_SECONDS) and self._spawner.is_running():
            actors = {}
            try:
                with self.changing:
                    if self.closing.is_set():
                        return
                    actors = self.ask_for(name, self._loci[name])
                places = self.await_placed(actors)
                with self.changing:
                    if not self.closing.is_set():
                        roster, vacant = self.node.roster, [*filter(self._is_dialled, actors)]
                        self.admit(
                            actors,
                            {} if vacant else places,
                            returning=roster.returning - {name},
                            starting=roster.starting.union(vacant),
                        )
                return
            except PlacementError as error:
                with self.changing:
                    failures = self.node.roster.failures
                    if failures.get(name) != str(error) and not self.closing.is_set():
                        self.publish(failures=failures | {name: str(error)})
            finally:
                with self.changing:
                    self.stop_awaiting(actors)

    def unwind(self, reader: NodeId | None = None) -> list[str]:
        """Cancel all work and end the nodes, and return the loci that took too long over that.

        A node that is stuck in C is not waited for. What the others print goes to `reader`.
        """
        save_before_ending(self.node, None, WRITING_SECONDS)
        self.closing.set()
        self.node.cancel_all()
        loci = self.node.roster.loci()
        idle = housekeeping.ask_all(self.node, loci, ending.unwind, UNWIND_SECONDS)
        if len(idle) < len(loci) and self._await_ctrl_c_handlers(loci):
            idle = housekeeping.ask_all(self.node, loci, ending.unwind, UNWIND_SECONDS)
        return self._spawner.finish(self.node, list(idle), reader)

    def _await_ctrl_c_handlers(self, loci: list[NodeId]) -> bool:
        """Give code that saves its work on Ctrl-C all the time it needs. Tell if there was any."""
        for turn in itertools.count():
            answers = housekeeping.ask_all(
                self.node, loci, housekeeping.is_handling_ctrl_c, UNWIND_SECONDS
            )
            if not (busy := [locus_in(node_id) for node_id, is_busy in answers.items() if is_busy]):
                break
            if turn == 0:
                news = f"`{busy[0]}` is still handling Ctrl-C; press it again to stop at once"
                print(f"dcesh: {news}", file=sys.stderr, flush=True)
            time.sleep(UNWIND_SECONDS / 2)
        return turn > 0

    def close(self) -> None:
        self.closing.set()
        self.node.close()
        self.node.transport.stop()
        with self.changing:
            roster = self.node.roster
            own = [
                actor for node_id, actor in roster.addresses.items() if node_id != self.node.node_id
            ]
            self.node.membership.roster = dataclasses.replace(roster, addresses={})
        self._spawner.kill([*own, *self._unjoined.values()])
        for place in roster.places.values():
            self._spawner.clean_up(place)
        self.node.transport.drain(UNWIND_SECONDS)


def resize(node: Node, name: str, least: int, most: int) -> None:
    assert isinstance(node.keeper, Keeper)
    node.keeper.resize(name, least, most)
