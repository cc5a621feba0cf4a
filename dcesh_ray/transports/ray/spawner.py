"""Starting actors, waiting for them to be placed, and reading their journals after a crash.

Ray waits without end for an actor that cannot be placed, so this watches the cluster meanwhile.
"""

from __future__ import annotations

import contextlib
import functools
import math
import mmap
import os
import socket
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
import ray.cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import PlacementError, TopologyError
from dcesh_ray.node import Node
from dcesh_ray.node.journal import JOURNAL_BYTES, Journal, read_progress
from dcesh_ray.node.membership import NodePlace, Progress
from dcesh_ray.process import ending
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.transports import LocusSettings, Options, hashing
from dcesh_ray.transports.locus import SAVING_SECONDS
from dcesh_ray.transports.ray import bootstrap, survivors, warden
from dcesh_ray.transports.ray.internals import identity, starting, survey
from dcesh_ray.transports.ray.internals.parts import release
from dcesh_ray.transports.ray.internals.upload import uploaded
from dcesh_ray.transports.ray.links import THREADS
from dcesh_ray.transports.ray.placement import Placements
from dcesh_ray.transports.ray.session import keep_ray_for
from dcesh_ray.transports.ray.shortage import Shortage, demand_of, find_shortage

_PREFIX = "dcesh-journal-"
_READ_SECONDS = 10.0
_STALE_SECONDS = 3600.0


def open_journal() -> tuple[Journal, str] | None:
    """Return a new journal and its file. A node with no room for the file does without."""
    with suppress(OSError):
        _remove_stale()
        descriptor, path = tempfile.mkstemp(prefix=f"{_PREFIX}{os.getpid()}-")
        with open(descriptor, "r+b") as file:
            # It is written out now, as a full disk would later end the process with SIGBUS.
            file.write(bytes(JOURNAL_BYTES))
            file.flush()
            return Journal(mmap.mmap(descriptor, JOURNAL_BYTES)), path
    return None


def _remove_stale() -> None:
    """Remove the files of nodes that were killed along with their keeper."""
    for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*") if os.name == "posix" else ():
        with suppress(OSError, ValueError):
            if time.time() - path.stat().st_mtime > _STALE_SECONDS:
                try:
                    os.kill(int(path.name.split("-")[2]), 0)
                except ProcessLookupError:
                    path.unlink()


def read_journal(place: NodePlace) -> Progress | None:
    """Fetch and remove the journal of a process that has ended. None if it is out of reach."""

    def take(path: str) -> bytes:  # It is nested so that Ray sends it by value.
        with open(path, "rb") as file:
            content = file.read()
        os.unlink(path)
        return content

    if place.journal is None:
        return None
    with suppress(OSError):
        if place.host == socket.gethostname():
            return read_progress(take(place.journal))
    with suppress(OSError, ray.exceptions.RayError):
        if ray.is_initialized():
            there = NodeAffinitySchedulingStrategy(place.machine, soft=False)
            task = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)(take)
            return read_progress(ray.get(task.remote(place.journal), timeout=_READ_SECONDS))
    return None


_ACTOR = {"max_concurrency": THREADS, "max_restarts": 0, "enable_task_events": False}
WARDENS = "dcesh-wardens"
_WARDEN = _ACTOR | {
    "max_concurrency": 1,
    "num_cpus": 0,
    "lifetime": "detached",
    "namespace": WARDENS,
}
_NEWER_OPTIONS = {"fallback_strategy": (2, 52)}
_NEWER_ENVIRONMENTS = ("preload_modules",)
_POLL = 0.5
# How long resources may stay taken: those of a network that has just closed take a moment to free.
_GRACE = 5.0
_QUIET = 10.0
_REMIND = 60.0
_WAY_OUT = (
    "Change the topology, set `wait_for_resources` to wait for room, "
    "or run on this machine with --local (local=True in Python)."
)

ray.cloudpickle.register_pickle_by_value(bootstrap)
ray.cloudpickle.register_pickle_by_value(survey)
ray.cloudpickle.register_pickle_by_value(survivors)
ray.cloudpickle.register_pickle_by_value(warden)
_parcel = functools.cache(bootstrap.pack)
#: A connection to Ray, and the packed sources that it has been given.
_given: tuple[object, Any] = (None, None)


class RaySpawner:
    """The `Spawner` whose nodes are Ray actors, and whose addresses are their handles."""

    def __init__(self, threads: int = THREADS, network: str | None = None) -> None:
        """Give each actor so many `threads` for the calls that other nodes hold open."""
        self._options = _ACTOR | {"max_concurrency": threads}
        # Ray's tools show an actor's name. The namespace keeps it from an earlier network's.
        self._network, self._namespace = network, f"dcesh-{uuid.uuid4().hex}"
        self._custody, self._placements = _Custody(network), Placements()

    def is_running(self) -> bool:
        return bool(ray.is_initialized())

    def spawn(self, node_id: NodeId, options: Options, settings: LocusSettings) -> Any:
        # The settings go as built-in values, as the machine may lack this package until it starts.
        *own, is_dialled, ranks = settings
        if ranks and _asks_for_anything(options):
            _require_ray()
            options = self._placements.options_for(locus_in(node_id), ranks, options)
        elif (is_dialled or ranks or "/" not in node_id) and not _asks_for_anything(options):
            # Ray would pick any machine, even a flaky one. The keeper's own is no further risk.
            options = options | _on_this_machine()
        name = ":".join(filter(None, [self._network, node_id]))
        options = options | self._options | {"name": name, "namespace": self._namespace}
        if is_dialled:  # A mailbox has nothing to save, so it may die with the keeper.
            return spawn(node_id, options, bootstrap.MAILBOX, network=self._network)
        host = bootstrap.LOCUS, *own, self._network
        return spawn(node_id, options, *host, network=self._network, create=self._custody.create)

    def await_placed(
        self, nodes: dict[str, tuple[Any, Options]], patience: float
    ) -> dict[str, NodePlace]:
        try:
            return await_placed(nodes, patience, self._placements)
        except BaseException:
            self._placements.release(list(nodes))
            raise

    def finish(self, keeper: Node, node_ids: list[NodeId], reader: NodeId | None) -> list[str]:
        return ending.end_all(keeper, node_ids, reader)

    def kill(self, addresses: Iterable[Any]) -> None:
        kill(addresses)

    def read_journal(self, place: NodePlace) -> Progress | None:
        return read_journal(place)

    def clean_up(self, place: NodePlace) -> None:
        if place.host == socket.gethostname():
            for path in filter(None, (place.journal, place.socket)):
                with contextlib.suppress(OSError):
                    os.unlink(path)

    def check_room(self, nodes: dict[str, Options]) -> None:
        _require_ray()
        machines = [machine for machine in ray.nodes() if machine["Alive"]]
        if (shortage := find_shortage(nodes, list(nodes), machines, {}, [])) is not None:
            raise PlacementError(f"{shortage.report}\n{_WAY_OUT}")

    def try_out(self, locus: str, options: Options) -> None:
        # It reserves nothing, as the node that it is to replace may hold all there is.
        own = {"runtime_env": options["runtime_env"], "num_cpus": 0} | self._options
        if "label_selector" in options:
            own["label_selector"] = options["label_selector"]
        actor = spawn(NodeId(f"{locus}#0"), own, network=self._network)
        self.clean_up(await_placed({locus: (actor, own)}, 0, Placements())[locus])
        kill([actor])

    def release(self, locus: str) -> None:
        self._placements.release([locus])

    def appoint(self, node_id: NodeId, options: Options, *settings: Any) -> None:
        """Have this actor started once the keeper has died, and its nodes have saved."""

        def hand_over(title: str, options: Options, node_id: NodeId, _: Any, *rest: Any) -> None:
            self._custody.appoint([title, _ACTOR | options, [node_id, _parcel(), *rest]])

        spawn(node_id, options, *settings, network=self._network, create=hand_over)

    def abandon(self) -> None:
        self._custody.end()
        self._placements.release()


class _Custody:
    """The keeper's side of `warden.py`. Only `end` is called from another thread."""

    def __init__(self, network: str | None) -> None:
        self._network = network
        self._successor: list[Any] | None = None
        #: Each warden that it has started, the latest last, and the object that they watch.
        self._wardens: list[Any] = []
        self._token: Any = None
        self._has_ended = False

    def create(self, title: str, options: Options, node_id: NodeId, *arguments: Any) -> Any:
        """Have the warden create a node's actor. One that has died is replaced."""
        request = locus_in(node_id), title, options, [node_id, *arguments]
        if self._wardens:
            with suppress(ray.exceptions.RayActorError):
                return self._answer(self._wardens[-1].spawn.remote(*request))
        return self._answer(self._start_warden().spawn.remote(*request))

    def appoint(self, successor: list[Any]) -> None:
        self._successor = successor
        if self._wardens:
            self._answer(self._wardens[-1].appoint.remote(successor))
        else:
            self._start_warden()

    def _start_warden(self) -> Any:
        self._require_network()
        if self._token is None:
            self._token = ray.put(None)
        options = (
            _WARDEN | _on_this_machine() | {"name": f"{self._network or ''}/{uuid.uuid4().hex}"}
        )
        warden_class = ray.remote(**options)(warden.DceshWarden)
        actor = warden_class.remote(bootstrap.DceshNode, [self._token], SAVING_SECONDS)
        self._wardens.append(actor)
        keep_ray_for(self._answer(actor.pid.remote()))
        if self._successor is not None:
            self._answer(actor.appoint.remote(self._successor))
        return actor

    def _answer(self, call: Any) -> Any:
        """Wait in steps, as the call would never end if Ray died."""
        started, next_word = monotonic(), _QUIET
        while True:
            self._require_network()
            if ray.wait([call], timeout=_POLL)[0]:
                return ray.get(call)
            if (waited := monotonic() - started) >= next_word:
                next_word = waited + _REMIND
                say(f"Ray is still starting the network's first actor ({waited:.0f} s so far)")

    def _require_network(self) -> None:
        _require_ray()
        if self._has_ended:
            kill(self._wardens)  # `end` may have missed the latest.
            raise PlacementError("the network was closed while it was starting a node")

    def end(self) -> None:
        self._has_ended = True
        kill(self._wardens)


def _on_this_machine() -> Options:
    # The affinity is hard, as Ray ignores a soft one for an actor that reserves nothing.
    _require_ray()
    here = ray.get_runtime_context().get_node_id()
    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(here, False)}


def kill(actors: Iterable[Any]) -> None:
    for actor in actors:
        # With no Ray running, a call into Ray would start one. A dead cluster needs no killing.
        with contextlib.suppress(Exception):
            if ray.is_initialized():
                ray.kill(actor)


def _create_as_owner(title: str, options: Options, *arguments: Any) -> Any:
    actor_class = warden.actor_class(bootstrap.DceshNode, title)
    return actor_class.options(**_ACTOR | options).remote(*arguments)


def spawn(
    node_id: NodeId,
    options: Options,
    *settings: Any,
    network: str | None = None,
    create: Callable[..., Any] = _create_as_owner,
) -> Any:
    """Ask Ray for a node's actor, and give its handle without waiting for it to be placed."""
    _require_ray()
    _refuse_what_is_too_new(node_id.partition("#")[0], options)
    if not starting.has_one_hash_seed():
        options = with_hash_seed(options, hashing.seed_for_nodes())
    try:
        if "runtime_env" in options:
            # `RuntimeEnv` reads a file of requirements, which the warden's machine may lack.
            whole = ray.runtime_env.RuntimeEnv(**uploaded(options["runtime_env"]))
            options = options | {"runtime_env": dict(whole)}
        title = ":".join(filter(None, ["dcesh", network, locus_in(node_id).partition("/")[0]]))
        return create(title, options, node_id, _parcel_on_this_ray(), *settings)
    except (ValueError, TypeError, RuntimeError, OSError, ray.exceptions.RayError) as error:
        locus = node_id.partition("#")[0]
        raise PlacementError(f"Ray cannot start locus `{locus}`: {gist(error)}") from None


def with_hash_seed(options: Options, seed: str) -> Options:
    """Add the seed to an actor's environment, unless the topology gives one."""
    environment = options.get("runtime_env", {})
    variables = {hashing.VARIABLE: seed} | environment.get("env_vars", {})
    return options | {"runtime_env": environment | {"env_vars": variables}}


def _refuse_what_is_too_new(locus: str, options: Options) -> None:
    """Refuse the keys that this Ray lacks, as it would silently ignore one in `runtime_env`."""
    known = getattr(ray.runtime_env.RuntimeEnv, "known_fields", _NEWER_ENVIRONMENTS)
    lacking = [key for key in _NEWER_ENVIRONMENTS if key not in known]
    lacking += [key for key, since in _NEWER_OPTIONS.items() if release() < since]
    for key in lacking:
        if key in options or key in options.get("runtime_env", ()):
            raise TopologyError(
                f"locus `{locus}` has `{key}`, which Ray {ray.__version__} lacks; remove it, or "
                "use a later Ray"
            )


def await_placed(
    actors: dict[str, tuple[Any, Options]], wait_for_resources: float, groups: Placements
) -> dict[str, NodePlace]:
    """Return where these actors are, once all are ready. Otherwise kill them all, and say why."""
    try:
        return _watch(actors, wait_for_resources, groups)
    except BaseException:
        kill(handle for handle, _ in actors.values())
        raise


def _require_ray() -> None:
    # With no Ray running, any call into Ray would start a new one.
    if not ray.is_initialized():
        raise PlacementError("Ray was stopped while the network was starting a node")


def _parcel_on_this_ray() -> Any:
    """Return a reference to this package's sources, which are stored once for each connection."""
    global _given
    connection = identity.connection()
    if _given[0] != connection:
        _given = connection, ray.put(_parcel())
    return _given[1]


def _watch(
    actors: dict[str, tuple[Any, Options]], patience: float, groups: Placements
) -> dict[str, NodePlace]:
    started = monotonic()
    asked = {name: options for name, (_, options) in actors.items()}
    pending = {handle.ready.remote(): name for name, (handle, _) in actors.items()}
    watch = _ShortageWatch(groups)
    short_since: float | None = None
    next_word, announced = _QUIET, False
    places = {}
    while True:
        _require_ray()
        ready = (
            ray.wait(list(pending), num_returns=len(pending), timeout=_POLL)[0] if pending else []
        )
        for answer in ready:
            name = pending.pop(answer)
            places[name] = _place(name, answer)
        if not pending:
            return places
        waiting = list(pending.values())
        shortage = watch.shortage(asked, waiting)
        waited = monotonic() - started
        if shortage is None:
            short_since = None
            if waited >= next_word:
                next_word = waited + _REMIND
                installing = any("runtime_env" in asked[name] for name in waiting)
                doing = "setting up the runtime_env of" if installing else "starting"
                say(f"Ray is still {doing} {', '.join(waiting)} ({waited:.0f} s so far)")
            continue
        short_since = waited if short_since is None else short_since
        if waited >= patience and (shortage.certain or waited - short_since >= _GRACE):
            after = f"\nWaited {patience:g} s (`wait_for_resources`)." if patience else ""
            raise PlacementError(f"{shortage.report}{after}\n{_WAY_OUT}")
        if waited < patience and (not announced or waited >= next_word):
            next_word, announced = waited + _REMIND, True
            limit = "" if math.isinf(patience) else f" up to {patience:g} s"
            say(f"waiting{limit} for resources: {shortage.wanted}")


class _ShortageWatch:
    """Reads the cluster's free and queued resources for as long as some actor is not ready."""

    def __init__(self, groups: Placements) -> None:
        self._groups = groups
        self._errand: Any = None
        self._queued: list[dict[str, float]] = []
        self._free: dict[str, dict[str, float]] = {}

    def shortage(self, asked: dict[str, Options], waiting: list[str]) -> Shortage | None:
        # A rank whose group has its resources is only slow. Ray queues no request for the others.
        states = self._groups.are_waiting(waiting)
        waiting = [name for name in waiting if states.get(name, True)]
        unplaced = [demand_of(asked[name]) for name in waiting if name in states]
        if not any(map(_asks_for_anything, (asked[name] for name in waiting))):
            return None
        try:
            self._read_cluster()
            machines = [machine for machine in ray.nodes() if machine["Alive"]]
        except Exception as error:
            raise PlacementError(f"the cluster stopped answering: {gist(error)}") from None
        return find_shortage(asked, waiting, machines, self._free, self._queued + unplaced)

    def _read_cluster(self) -> None:
        if not identity.is_client():
            self._free, self._queued = survey.take()
            return
        # Ray Client cannot see the scheduler's queues, so a task on the cluster looks for it.
        if self._errand is None:
            self._errand = ray.remote(num_cpus=0)(survey.take).remote()
        if ray.wait([self._errand], timeout=0.1)[0]:
            (self._free, self._queued), self._errand = ray.get(self._errand), None


def _asks_for_anything(options: Options) -> bool:
    return any(value for key, value in options.items() if key != "runtime_env")


def _place(name: str, answer: Any) -> NodePlace:
    try:
        return NodePlace(*ray.get(answer))
    except (ray.exceptions.RayError, ConnectionError) as error:
        raise PlacementError(f"locus `{name}` did not start: {gist(error)}") from None


def gist(error: BaseException) -> str:
    """Return what Ray says, without the frames that it puts in its messages."""
    cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
    lines = str(cause).strip().splitlines()
    kept, in_frames = [], False
    for line in lines:
        in_frames = line.startswith('  File "') or (in_frames and line.startswith("    "))
        if line.strip() and not in_frames and not line.startswith("Traceback"):
            kept.append(line)
    return "\n".join(kept if len(kept) <= 16 else [*kept[:4], "...", *kept[-11:]])


def say(message: str) -> None:
    print(f"dcesh: {message}", file=sys.stderr, flush=True)


def version() -> str:
    return bootstrap.version_of(_parcel())
