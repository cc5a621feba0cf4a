"""A node's own process, which is made to look like its driver's."""

from __future__ import annotations

import builtins
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

from dcesh_ray._frames import hide_our_frames
from dcesh_ray.node import Node, Roster
from dcesh_ray.node.messages import Trail, drivers_on
from dcesh_ray.node.steps import CallIn
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.process import arithmetic, displays, logs, warning_filters
from dcesh_ray.process.streams import Streams
from dcesh_ray.scheduler import current_task
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.shipping.importing import DriversModules
from dcesh_ray.shipping.main_module import make_main
from dcesh_ray.shipping.pinned import load_travelling_code
from dcesh_ray.shipping.rebinding import Rebinding, Renewals


class LocusSurroundings(Surroundings):
    def __init__(self, cpus: float | None, node: Node) -> None:
        """`cpus` is what the locus reserves. None if the user has set its threads."""
        self._node = node
        self._cpus = None if arithmetic.is_set_on_this_machine() else cpus
        self._streams = Streams(node)
        self._display = displays.Display(node, self._streams)
        self._modules = DriversModules(node, {displays.MODULE: self._display.replace_in})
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
        sys.meta_path.insert(0, self._modules)
        self._rays_main, sys.modules["__main__"] = sys.modules["__main__"], make_main(self._node)
        sys.breakpointhook = _break
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork)

    def _before_fork(self) -> None:
        if current_task() is not None:
            load_travelling_code(self._node)

    def before_request(self) -> None:
        self._streams.drain(current_task())

    def before_loading(self, call: CallIn) -> None:
        if self._node.roster.is_named and (drivers := drivers_on(trail := call.trail)):
            self._calls[current_task()] = trail
            self._turn_to(trail)
            self._modules.follow_all(drivers[-1])

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        self._streams.drain(task := current_task())
        if task in self._calls:
            del self._calls[task]
            for trail in list(self._calls.values())[-1:]:
                self._turn_to(trail)

    def _turn_to(self, trail: Trail) -> None:
        self._streams.latest, driver = trail, drivers_on(trail)[-1]
        if driver != self._modules.driver:
            self._modules.driver = driver
            for topic, value in self._settings[driver].items():
                self._set(topic, value)

    def renew(self, code: Hashable, function: Callable[..., Any], objects: Iterable[Any]) -> None:
        Renewals.of(self._node).renew(code, function, objects)

    def before_unpacking(self, call: CallIn) -> None:
        if self.has_outdated:
            payload = call.message.payload
            objects = payload.come_home() if type(payload) is Parcel else ()
            self.renew((call.code, getattr(call.message, "ptr", None)), call.function, objects)

    def before_running(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if len(sys.modules) != self._imported:
            # A library sets its logger's level as it is imported. In the driver that came first.
            self._imported = len(sys.modules)
            logs.set_levels({name: level for name, level in self._levels.items() if name}, {})

    def hear(self, origin: str, topic: Any, load: Callable[[], Any], digest: int) -> None:
        match topic:
            case ("global", module, name):
                self._modules.hear_of_global(origin, module, name, load, digest)
            case ("rebound", module, name):
                self.has_outdated = True
                Renewals.of(self._node).hear((module, name), Rebinding(*load()))
            case ("reload" | "patch", module):
                self._modules.hear_of_edit(origin, module, *load())
            case (setting,):
                value = self._settings[origin][setting] = load()
                if origin == self._modules.driver:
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
        self._modules.forget(drivers)
        for driver in drivers:
            self._settings.pop(driver, None)


def _break(*args: Any, **options: Any) -> None:
    from dcesh_ray.process.debugger import break_here

    try:
        break_here(sys._getframe(1))
    except BaseException as error:
        hide_our_frames(error)
        raise
