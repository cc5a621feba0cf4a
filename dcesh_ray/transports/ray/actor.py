"""A node in its actor's process."""

from __future__ import annotations

import atexit
import time
from functools import partial
from typing import Any, cast

import ray

from dcesh_ray.integrations import ThisProcess
from dcesh_ray.node import housekeeping
from dcesh_ray.node.membership import DRIVER
from dcesh_ray.process import ending
from dcesh_ray.process.environment import THREADS_VARIABLE, EnvironmentFollower
from dcesh_ray.process.surroundings import LocusSurroundings
from dcesh_ray.process.takeover import exit_on_sigterm
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.subjects import WRITING_SECONDS, save_before_ending
from dcesh_ray.transports.locus import LEAVING_SECONDS, SAVING_SECONDS, start_locus, wind_up
from dcesh_ray.transports.ray.internals import descriptors
from dcesh_ray.transports.ray.internals.identity import collects_metrics, is_draining, place
from dcesh_ray.transports.ray.internals.shortcuts import trim_actor_calls, wake_politely
from dcesh_ray.transports.ray.links import NAMED_THREADS, THREADS, RayTransport
from dcesh_ray.transports.ray.metrics import CallMetrics
from dcesh_ray.transports.ray.spawner import open_journal

#: A node that has had no file descriptor for this long is lost, as it can open no link.
_MOST_SECONDS_WITHOUT_FILES = 20
_DRAIN_POLL_SECONDS = 3.0


class LocusActor:
    def __init__(
        self,
        node_id: NodeId,
        keeper: NodeId = DRIVER,
        max_concurrency: int | None = None,
        cpus: float | None = None,
        is_direct: bool = False,
        may_restart: bool = False,
        may_use_gpus: bool = True,
        network: str | None = None,
    ) -> None:
        ThisProcess.may_use_gpus = may_use_gpus
        given = ray.get_runtime_context().runtime_env if ray.is_initialized() else {}
        variables = given.get("env_vars") or {}
        if THREADS_VARIABLE in variables:
            cpus = None  # The job has set its own number of threads.
        self._links = links = RayTransport(node_id, partial(LocusSurroundings, cpus))
        self.exchange, self.listen = links.exchange, links.listen
        self.hold, self.held_for = links.hold, links.held_for
        self._node = node = links.node
        follower = EnvironmentFollower(set(variables), bool(given.get("working_dir")))
        cast(LocusSurroundings, node.surroundings).environment = follower
        node.rosters.belong_to(keeper)
        if is_direct and (direct := links.open_direct_links()) is not None:
            direct.sockets.listen()
            node.scheduler.home.reader = links.reader
        self._journal: str | None = None
        if (opened := open_journal()) is not None:
            journal, self._journal = opened
            node.steps.add(journal)
        if network is not None and collects_metrics():
            node.steps.add(CallMetrics(node, network))
        trim_actor_calls()
        descriptors.keep_spare()
        start_locus(node, max_concurrency, _prepare_thread)
        node.start_thread(self._watch_files)
        node.start_thread(self._watch_for_draining, may_restart)
        atexit.unregister(ray.shutdown)  # The user's exit hooks run while the node still needs Ray.
        exit_on_sigterm(self._end, LEAVING_SECONDS)

    def place(self) -> tuple[Any, ...]:
        """Finish starting, and return the fields of this node's `NodePlace`."""
        machine = ""
        if ray.is_initialized():  # Otherwise either call would start a Ray.
            descriptors.seed_actor_threads(NAMED_THREADS if self._node.roster.is_named else THREADS)
            machine = ray.get_runtime_context().get_node_id()
            # Ray connects at the first question, and hangs the node if no descriptor is free then.
            is_draining(machine)
        socket = self._links.direct and self._links.direct.sockets.path
        return *place(), socket, self._journal, machine

    def save(self) -> None:
        """Save the durable objects, as the keeper has died and the warden is about to exit."""
        save_before_ending(self._node, [self._node.node_id], SAVING_SECONDS)

    def _watch_files(self) -> None:
        seconds = 0
        while seconds < _MOST_SECONDS_WITHOUT_FILES:
            time.sleep(1)
            seconds = seconds + 1 if descriptors.has_run_out() else 0
        self._end(
            f"it had no file descriptor left for {seconds} s; close the files and sockets that "
            "its code leaves open, or raise `ulimit -n`"
        )

    def _watch_for_draining(self, may_restart: bool) -> None:
        """Save when Ray gives notice that this machine will go, and move if the locus may."""
        node = self._node
        while True:
            time.sleep(_DRAIN_POLL_SECONDS)
            descriptors.seed_this_thread()
            if (own := node.roster.places.get(node.node_id)) and is_draining(own.machine):
                break
        save_before_ending(node, [node.node_id], WRITING_SECONDS)
        if may_restart:
            self._end("its machine is being drained, so the locus has moved", is_preempted=True)

    def _end(
        self,
        why: str = "its process or its machine's Ray was told to end",
        is_preempted: bool = False,
    ) -> None:
        """End as at the network's close, and have the keeper give `why` as the cause."""
        node = self._node
        wind_up(node)
        node.ask(node.roster.keeper, housekeeping.declare_lost, node.node_id, why, is_preempted)
        # The keeper kills this process once the cause is on record.
        time.sleep(ending.UNWIND_SECONDS)


def _prepare_thread() -> None:
    wake_politely()
    descriptors.seed_this_thread()
