"""The process around a node, as a step of each call.

The driver's process is the user's, so it is watched and never changed. A locus's process is made
to follow it: in `sys.argv`, log levels and warning filters, and in a network with no name also in
its environment variables, working folder and seeds.
"""

from __future__ import annotations

import _thread
import builtins
import importlib
import os
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from dcesh_ray._frames import Site, hide_our_frames
from dcesh_ray.integrations.generators import GENERATORS
from dcesh_ray.node import DRIVER, Node, Roster
from dcesh_ray.node.origin import Origin, driver_of
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.process import logs
from dcesh_ray.process.display import DISPLAY_MODULE, Display, Figures, show_display
from dcesh_ray.process.environment import THREADS_VARIABLE, EnvironmentFollower, EnvironmentWatch
from dcesh_ray.process.printing import Streams
from dcesh_ray.process.seeds import FirstCall, RandomStreams
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.shipping.catalog import Catalog
from dcesh_ray.shipping.edits import Edits
from dcesh_ray.shipping.importing import DriversModules
from dcesh_ray.shipping.versions import VersionedCatalog


class DriversSurroundings(Step):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._filters = logs.FilterWatch()
        self._argv: list[str] | None = None
        self._level_watch = logs.LevelWatch()
        self._levels: logs.Levels | None = None
        self._records, self._figures = logs.Inlet(), Figures(node)
        self._environment: EnvironmentWatch | None = None
        self._lock = _thread.RLock()

    def open(self) -> None:
        catalog = Catalog if self._node.node_id == DRIVER else VersionedCatalog
        self.modules = Edits(self._node, catalog(self._node))
        if self._node.node_id == DRIVER:  # A named network's loci belong to no one script.
            self._environment = EnvironmentWatch()
            self._node.steps.add(FirstCall(self._node))
        self.before_request()
        self.modules.open()

    def close(self) -> None:
        self.modules.close()

    def add_folder(self, folder: Path) -> None:
        """Let the loci import the modules in `folder`."""
        self.modules.catalog.add_folder(folder)

    def before_request(self) -> None:
        """Announce what the user has changed. The lock keeps any call from overtaking that."""
        with self._lock:
            if sys.argv != self._argv:
                self._argv = list(sys.argv)
                self._node.updates.announce(("script",), (self._argv, hasattr(builtins, "display")))
            if (
                levels := self._level_watch.changed_levels()
            ) is not None and levels != self._levels:
                self._levels = levels
                self._node.updates.announce(("levels",), levels)
            if (filters := self._filters.changed_filters()) is not None:
                self._node.updates.announce(("filters",), filters)
            if self._environment and (environment := self._environment.changed_environment()):
                self._node.updates.announce(("environment",), environment)

    def on_output(self, stream: str, value: Any, site: Site | None) -> None:
        if stream == "log":
            self._records.handle(value)
        elif stream == "warning":
            self._filters.show(value, site)
        elif stream == "figures":
            self._figures.expect(value)
        else:
            show_display(*value)


class LocusSurroundings(Step):
    def __init__(self, cpus: float | None, node: Node) -> None:
        """Take the `cpus` that the locus reserves, or None if the user has set its threads."""
        self._node = node
        self._cpus = None if has_user_set_threads() else cpus
        self._streams = Streams(node)
        self._display = Display(node, self._streams)
        #: The driver whose settings the process has.
        self._driver = DRIVER
        self._levels: logs.Levels = {}
        self._filters: list[logs.Filter] | None = None
        self._imported, self._is_notebook = 0, False
        self.environment, self._random = EnvironmentFollower(), RandomStreams(node.node_id)
        #: What to do once some libraries are imported.
        self.after_import: dict[str, Any] = dict.fromkeys(GENERATORS, self._random.seed)
        self.after_import[DISPLAY_MODULE] = self._display.replace_in
        #: Maps each driver to its arguments, levels and filters, by topic.
        self._settings: defaultdict[NodeId, dict[str, Any]] = defaultdict(dict)

    def open(self) -> None:
        self._streams.take_over()
        logs.forward_records(self._node, self._streams)
        logs.forward_warnings(self._node, self._streams)
        DriversModules(self._node, self.after_import, self._random.kept).open()
        sys.breakpointhook = _break
        if self._node.roster.is_named:
            self._node.steps.add(DriversTurns(self.turn_to))

    def before_request(self) -> None:
        self._streams.drain()

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        self._streams.drain()
        if self._is_notebook and error is None:
            self._display.announce_figures()

    def recent_output(self) -> list[tuple[str, Any]]:
        self._streams.drain()
        return list(self._streams.recent)

    def turn_to(self, driver: NodeId, origin: Origin) -> None:
        """Give the process that driver's settings, and give loose output to that origin."""
        self._streams.latest = origin
        if driver != self._driver:
            self._driver = driver
            for topic, value in self._settings[driver].items():
                self._set(topic, value)

    def after_unpacking(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        self.before_unpacking(call)

    def before_unpacking(self, call: CallIn) -> None:
        if len(sys.modules) != self._imported:
            # A library sets its logger's level as it is imported. In the driver that came first.
            self._imported = len(sys.modules)
            logs.set_levels({name: level for name, level in self._levels.items() if name}, {})

    def on_bulletin(self, driver: NodeId, topic: Any, load: Callable[[], Any]) -> None:
        match topic:
            case (setting,):
                value = self._settings[driver][setting] = load()
                if driver == self._driver:
                    self._set(setting, value)

    def _set(self, topic: str, value: Any) -> None:
        if topic == "script":
            sys.argv[:], self._is_notebook = value
            if self._is_notebook:
                vars(builtins)["display"] = self._display
        elif topic == "levels":
            before, self._levels = self._levels, value
            logs.set_levels(value, before)
        elif topic == "environment":
            self.environment.follow(value)
        elif topic == "seeds":
            self._random.take(value)
        else:
            old, self._filters = self._filters, value
            logs.set_filters(value, old)

    def on_roster(self, roster: Roster) -> None:
        if self._cpus is not None and self._node.node_id not in roster.starting:
            share_cores(self._node.node_id, self._cpus, roster)
            self._cpus = None
        if gone := set(filter(roster.is_gone, list(self._settings))):
            self._node.on_home_thread(partial(self._forget, gone))

    def _forget(self, drivers: set[NodeId]) -> None:
        for driver in drivers:
            self._settings.pop(driver, None)


class DriversTurns(Step):
    """In a named network, has the process follow the driver of the latest call under way."""

    def __init__(self, turn_to: Callable[[NodeId, Origin], None]) -> None:
        self._turn_to = turn_to
        #: The driver and the origin of each call that is under way, the latest last.
        self._calls: dict[CallIn, tuple[NodeId, Origin]] = {}

    def before_loading(self, call: CallIn) -> None:
        if (driver := driver_of(call.origin)) is not None:
            self._calls[call] = driver, call.origin
            self._turn_to(driver, call.origin)

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        if self._calls.pop(call, None) and self._calls:
            self._turn_to(*next(reversed(self._calls.values())))


def _break(*args: Any, **options: Any) -> None:
    from dcesh_ray.process.debugger import break_here

    try:
        break_here(sys._getframe(1))
    except BaseException as error:
        hide_our_frames(error)
        raise


def has_user_set_threads() -> bool:
    """Ask the parent process, as Ray gives every actor a value of its own."""
    with suppress(OSError):
        variables = Path(f"/proc/{os.getppid()}/environ").read_bytes().split(b"\0")
        return any(variable.startswith(f"{THREADS_VARIABLE}=".encode()) for variable in variables)
    return False


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # A container may have fewer.
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores or 1, -(-quota // period))
    return cores or 1


def share_cores(node_id: NodeId, cpus: float, roster: Roster) -> None:
    names = roster.pools.get(locus_in(node_id).partition("/")[0], [])
    places = [roster.places.get(roster.nodes[name]) for name in names]
    own = roster.places.get(node_id)
    beside = sum(bool(place and own and place.ip == own.ip) for place in places)
    threads = max(1, int(cpus) if cpus else _cores() // max(beside, 1))
    os.environ[THREADS_VARIABLE] = str(threads)
    # Where pyarrow is installed, Ray has imported NumPy already, which has read the old value.
    if "numpy" in sys.modules:
        with suppress(ImportError):
            importlib.import_module("threadpoolctl").threadpool_limits(threads)
