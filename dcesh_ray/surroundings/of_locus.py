"""A node's own process, which is made to look like its driver's."""

from __future__ import annotations

import builtins
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from dcesh_ray._frames import hide_our_frames
from dcesh_ray.node import Node, Roster
from dcesh_ray.node.host import Surroundings
from dcesh_ray.python.pinned import load_travelling_code
from dcesh_ray.surroundings import arithmetic, displays, logs, warning_filters
from dcesh_ray.surroundings.importing import DriversModules
from dcesh_ray.surroundings.main_module import make_main
from dcesh_ray.surroundings.streams import Streams
from dcesh_ray.tasks import current_task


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

    def look(self) -> None:
        self._streams.drain(current_task())

    after_call = look

    def before_call(self, trail: Any) -> None:
        if len(sys.modules) != self._imported:
            # A library sets its logger's level as it is imported. In the driver that came first.
            self._imported = len(sys.modules)
            logs.set_levels({name: level for name, level in self._levels.items() if name}, {})

    def hear(self, origin: str, topic: Any, load: Callable[[], Any]) -> None:
        match topic:
            case ("script",):
                sys.argv[:], is_notebook = load()
                if is_notebook:
                    vars(builtins)["display"] = self._display
            case ("levels",):
                before, self._levels = self._levels, load()
                logs.set_levels(self._levels, before)
            case ("filters",):
                old, self._filters = self._filters, load()
                warning_filters.set_filters(self._filters or [], old)
            case ("global", module, name):
                self._modules.assign(module, name, load)
            case ("reload", module):
                self._follow_edit(self._modules.reload, module, *load())
            case ("patch", module):
                self._follow_edit(self._modules.patch, module, load())

    def _follow_edit(self, follow: Callable[..., None], module: str, *details: Any) -> None:
        try:
            follow(module, *details)
        except Exception as error:
            message = f"`{module}` could not be reloaded on `{self._node.locus}`: {error!r}"
            warnings.warn(message, stacklevel=1)

    def adopt(self, roster: Roster) -> None:
        if self._cpus is not None and self._node.life not in roster.starting:
            arithmetic.share_cores(self._node.life, self._cpus, roster)
            self._cpus = None


def _break(*args: Any, **options: Any) -> None:
    from dcesh_ray.surroundings.debugger import break_here

    try:
        break_here(sys._getframe(1))
    except BaseException as error:
        hide_our_frames(error)
        raise
