"""A node's own process, which is made to look like its driver's."""

from __future__ import annotations

import builtins
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray._frames import hide_our_frames
from dcesh_ray.node import DRIVER, Node, Roster
from dcesh_ray.node.messages import Trail, drivers_on
from dcesh_ray.node.steps import CallIn
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.process import arithmetic, displays, logs, warning_filters
from dcesh_ray.process.streams import Streams
from dcesh_ray.scheduler import current_task
from dcesh_ray.shipping.importing import DriversModules
from dcesh_ray.shipping.rebinding import Renewals


class LocusSurroundings(Surroundings):
    def __init__(self, cpus: float | None, node: Node) -> None:
        """`cpus` is what the locus reserves. None if the user has set its threads."""
        self._node = node
        self._cpus = None if arithmetic.is_set_on_this_machine() else cpus
        self._streams = Streams(node)
        self._display = displays.Display(node, self._streams)
        #: The driver whose settings the process has.
        self._driver = DRIVER
        self._levels: logs.Levels = {}
        self._filters: list[warning_filters.Filter] | None = None
        self._imported = 0
        #: Driver -> its arguments, levels and filters, by topic.
        self._settings: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        #: In a named network: the calls under way, the latest last, with their trails.
        self._calls: dict[object, Trail] = {}

    def open(self) -> None:
        self._streams.take_over()
        logs.forward_records(self._node, self._streams)
        warning_filters.forward_warnings(self._node, self._streams)
        Renewals.of(self._node).listen()
        DriversModules(self._node, {displays.MODULE: self._display.replace_in}).open()
        sys.breakpointhook = _break

    def before_request(self) -> None:
        self._streams.drain(current_task())

    def before_loading(self, call: CallIn) -> None:
        if self._node.roster.is_named and drivers_on(trail := call.trail):
            self._calls[current_task()] = trail
            self._turn_to(trail)

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        self._streams.drain(task := current_task())
        if task in self._calls:
            del self._calls[task]
            for trail in list(self._calls.values())[-1:]:
                self._turn_to(trail)

    def _turn_to(self, trail: Trail) -> None:
        self._streams.latest, driver = trail, drivers_on(trail)[-1]
        if driver != self._driver:
            self._driver = driver
            for topic, value in self._settings[driver].items():
                self._set(topic, value)

    def before_running(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if len(sys.modules) != self._imported:
            # A library sets its logger's level as it is imported. In the driver that came first.
            self._imported = len(sys.modules)
            logs.set_levels({name: level for name, level in self._levels.items() if name}, {})

    def hear(self, origin: str, topic: Any, load: Callable[[], Any], digest: int) -> None:
        match topic:
            case (setting,):
                value = self._settings[origin][setting] = load()
                if origin == self._driver:
                    self._set(setting, value)

    def _set(self, topic: str, value: Any) -> None:
        if topic == "script":
            sys.argv[:], is_notebook = value
            if is_notebook:
                vars(builtins)["display"] = self._display
        elif topic == "levels":
            before, self._levels = self._levels, value
            logs.set_levels(value, before)
        else:
            old, self._filters = self._filters, value
            warning_filters.set_filters(value, old)

    def on_roster(self, roster: Roster) -> None:
        if self._cpus is not None and self._node.node_id not in roster.starting:
            arithmetic.share_cores(self._node.node_id, self._cpus, roster)
            self._cpus = None
        if gone := set(filter(roster.is_gone, list(self._settings))):
            self._node.on_home_thread(partial(self._forget, gone))

    def _forget(self, drivers: set[str]) -> None:
        for driver in drivers:
            self._settings.pop(driver, None)


def _break(*args: Any, **options: Any) -> None:
    from dcesh_ray.process.debugger import break_here

    try:
        break_here(sys._getframe(1))
    except BaseException as error:
        hide_our_frames(error)
        raise
