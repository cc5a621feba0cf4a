"""The driver's node, and the actors that it starts, watches, replaces and ends."""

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
from typing import Any, cast

import ray

from dcesh_ray._errors import PlacementError, TopologyError
from dcesh_ray.node import DRIVER, requests
from dcesh_ray.node.membership import Place
from dcesh_ray.node.node import Request
from dcesh_ray.runtime import placement
from dcesh_ray.runtime.links import Links
from dcesh_ray.runtime.session import open_session
from dcesh_ray.surroundings import arithmetic
from dcesh_ray.surroundings.folders import Source
from dcesh_ray.surroundings.of_driver import DriversSurroundings
from dcesh_ray.topology import Locus, Topology, check_locus_name
from dcesh_ray.values.endpoint import locus_in

MOST_LOCI_ON_DEMAND = 64
_UNWIND_SECONDS = 1.0
_WATCH_SECONDS = 0.5
_RETRY_SECONDS = 3.0


class Driver:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.loci: dict[str, Locus] = {}
        self._deaths: Counter[str] = Counter()
        self._successors: dict[str, threading.Event] = {}
        self._unjoined: dict[str, Any] = {}
        self._losing: set[str] = set()
        self._numbers = itertools.count(1)
        # Held while the roster is changed. Ray is called under it, so it is not the node's lock.
        self._changing = threading.RLock()
        self._closing = threading.Event()
        self._is_orphan = False
        self._session = open_session(topology)
        self._links = Links(DRIVER, DriversSurroundings, keeper=self)
        self.node = node = self._links.node
        self._surroundings = cast(DriversSurroundings, node.surroundings)
        self.folders = self._surroundings.folders
        for target in (
            node.scheduler.home.serve,
            node.scheduler.housekeeper.serve,
            self._watch_ray,
        ):
            _in_background(target)
        try:
            self._surroundings.open()
            self._start()
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        pools = {}
        for name, locus in self.topology.loci.items():
            if locus.replicas is not None:
                pools[name] = [f"{name}/{index}" for index in range(locus.replicas)]
            self.loci.update(dict.fromkeys(pools.get(name, [name]), locus))
        actors = self._spawn(self.loci)
        self._join(
            actors,
            places=self._await(actors),
            pools=pools,
            modules=self.folders.names(),
            lost_after={name: it.lost_after for name, it in self.loci.items() if it.lost_after},
            outside=frozenset([DRIVER] if self._session.is_client else []),
        )

    def _spawn(self, names: Iterable[str]) -> dict[str, Any]:
        actors: dict[str, Any] = {}
        try:
            for name in names:
                life = f"{name}#{next(self._numbers)}"
                locus = self.loci[name]
                cpus = None if self._has_own_threads(locus) else locus.cpus
                actors[life] = placement.spawn(life, locus.options, locus.max_concurrency, cpus)
        except BaseException:
            _kill(actors.values())
            raise
        return actors

    def _has_own_threads(self, locus: Locus) -> bool:
        variables = locus.options.get("runtime_env", {}).get("env_vars", {})
        is_inherited = self._session.is_local and arithmetic.VARIABLE in os.environ
        return arithmetic.VARIABLE in variables or is_inherited

    def _await(self, actors: dict[str, Any]) -> dict[str, Place]:
        named = {locus_in(life): actor for life, actor in actors.items()}
        asked = {name: (actor, self.loci[name].options) for name, actor in named.items()}
        places = placement.await_placed(asked, self.topology.wait_for_resources)
        return {life: places[locus_in(life)] for life in actors}

    def _join(self, actors: dict[str, Any], **changes: Any) -> None:
        roster = self.node.roster
        addresses = {**changes.pop("addresses", roster.addresses), **actors}
        lives = {**roster.lives, **{locus_in(life): life for life in actors}}
        self.publish(lives=lives, addresses=addresses, **changes)

    def publish(self, **changes: Any) -> None:
        with self._changing:
            self.node.publish(dataclasses.replace(self.node.roster, **changes))

    def read_module(self, name: str) -> Source | None:
        return self._surroundings.edits.source_of(name)

    def list_modules(self) -> None:
        if (names := self.folders.names()) != self.node.roster.modules:
            self.publish(modules=names)

    def locate(self, *names: str) -> None:
        """See that these loci exist. With no topology, they are made; calls wait for them."""
        with self._changing:
            roster = self.node.roster
            missing = [name for name in dict.fromkeys(names) if not roster.has(name)]
            if not missing or self._closing.is_set():
                return
            if not self.topology.open:
                raise roster.unknown(missing[0])
            for name in missing:
                check_locus_name(name)
            if len(self.loci) + len(missing) > MOST_LOCI_ON_DEMAND:
                raise TopologyError(
                    f"locus `{missing[-1]}` is one too many: without a topology a network makes "
                    f"at most {MOST_LOCI_ON_DEMAND} loci; list them in a topology"
                )
            self.loci.update(dict.fromkeys(missing, Locus()))
            actors = self._spawn(missing)
            self._join(actors)
        for life, actor in actors.items():
            _in_background(self._see_placed, life, actor)

    def _see_placed(self, life: str, actor: Any) -> None:
        """Watch an actor that is in the roster already, with calls waiting for it."""
        places = {}
        try:
            places = self._await({life: actor})
        except PlacementError as error:
            self._lose(life, str(error), has_lived=False)
        with self._changing:
            roster = self.node.roster
            if places and not self._closing.is_set():
                self.publish(starting=roster.starting - {life}, places=roster.places | places)
            self._successors.pop(life, threading.Event()).set()

    def lose(self, life: str, why: str) -> None:
        def lose() -> None:
            # Whether a successor ever lived decides whether it has used up a restart.
            if placed := self._successors.get(life):
                placed.wait()
            self._lose(life, why)

        if not self._closing.is_set() and life not in self._losing:
            self._losing.add(life)
            _in_background(lose)

    def _lose(self, life: str, why: str, has_lived: bool = True) -> None:
        """End one life for good, and start the next if the locus may restart.

        A node that was only silent is killed, so that a call that was reported lost does not go on.
        """
        with self._changing:
            roster, name = self.node.roster, locus_in(life)
            if self._closing.is_set() or life not in roster.addresses:
                return
            addresses = dict(roster.addresses)
            lost, successors = addresses.pop(life), {}
            self._deaths[name] += has_lived
            allowed = self.loci[name].max_restarts
            may_restart = allowed != 0 and (allowed < 0 or self._deaths[name] <= allowed)
            if may_restart and has_lived:
                with contextlib.suppress(PlacementError):
                    successors = self._spawn([name])
            self._successors.update((successor, threading.Event()) for successor in successors)
            # One roster has both, so that whoever catches the loss can call again at once.
            starting = roster.starting.union(successors) - {life}
            places = dict(roster.places)
            if (place := places.pop(life, None)) is not None:
                why = f"{why} (process {place.pid} on {place.host}, {place.ip})"
            self._join(
                successors,
                addresses=addresses,
                places=places,
                dead={**roster.dead, life: why},
                starting=starting,
                returning=roster.returning | ({name} if may_restart and not successors else set()),
            )
        _kill([lost])
        for successor in successors.items():
            self._see_placed(*successor)
        if may_restart and not successors:
            _in_background(self._bring_back, name)

    def _bring_back(self, name: str) -> None:
        """Keep asking for a locus whose machine is away. Until it is back, calls to it fail."""
        while not self._closing.wait(_RETRY_SECONDS) and self.has_ray():
            actors = {}
            try:
                with self._changing:
                    if self._closing.is_set():
                        return
                    self._unjoined.update(actors := self._spawn([name]))
                places = self._await(actors)
                with self._changing:
                    if not self._closing.is_set():
                        roster = self.node.roster
                        returning = roster.returning - {name}
                        self._join(actors, places=roster.places | places, returning=returning)
                return
            except PlacementError:
                continue
            finally:
                with self._changing:
                    for life in actors:
                        del self._unjoined[life]

    def has_ray(self) -> bool:
        return not self._is_orphan and bool(ray.is_initialized())

    def _watch_ray(self) -> None:
        # If the user shuts Ray down, open calls neither return nor fail.
        while not self._closing.wait(_WATCH_SECONDS):
            if not ray.is_initialized():
                self._is_orphan = True
                for life in list(self.node.roster.addresses):
                    self._lose(life, "Ray was shut down")

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        try:
            if self.has_ray():
                self._unwind()
        finally:
            self._surroundings.close()
            self.node.close()
            self._links.stop()
            with self._changing:
                actors = [*self.node.roster.addresses.values(), *self._unjoined.values()]
                self.node.membership.roster = dataclasses.replace(self.node.roster, addresses={})
            try:
                _kill(actors)
                self._links.drain(_UNWIND_SECONDS if ray.is_initialized() else 0)
            finally:
                self._session.close()

    def _unwind(self) -> None:
        """Give `finally` blocks a moment. A node that is stuck in C is not waited for."""
        self.node.cancel_all()
        unwound = self.ask_all(requests.unwind, _UNWIND_SECONDS)
        has_said = False
        # Code that saves its work on Ctrl-C gets the time that it would get in one process.
        while unwound.keys() != self.node.roster.addresses.keys():
            answers = self.ask_all(requests.is_handling_ctrl_c, _UNWIND_SECONDS)
            if not (busy := [locus_in(life) for life, is_busy in answers.items() if is_busy]):
                return
            if not has_said:
                has_said = True
                news = f"`{busy[0]}` is still handling Ctrl-C; press it again to stop at once"
                print(f"dcesh: {news}", file=sys.stderr, flush=True)
            time.sleep(_WATCH_SECONDS)

    def ask_all(self, request: Request, seconds: float | None = None) -> dict[str, Any]:
        roster = self.node.roster
        lives = [life for life in roster.addresses if life not in roster.starting]
        return requests.ask_all(self.node, lives, request, seconds)


def _kill(actors: Iterable[Any]) -> None:
    for actor in actors:
        # With no Ray running, a call into Ray would start one. A dead cluster needs no killing.
        with contextlib.suppress(Exception):
            if ray.is_initialized():
                ray.kill(actor)


def _in_background(target: Callable[..., None], *args: Any) -> None:
    threading.Thread(target=target, args=args, name="dcesh-driver", daemon=True).start()
