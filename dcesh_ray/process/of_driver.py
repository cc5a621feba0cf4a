"""The user's own process. It is watched, and never changed."""

from __future__ import annotations

import _thread
import builtins
import sys
from typing import Any

from dcesh_ray._frames import Site
from dcesh_ray.node import Node
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.process import displays, logs
from dcesh_ray.process.warning_filters import FilterWatch
from dcesh_ray.shipping.edits import Edits


class DriversSurroundings(Surroundings):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._filters = FilterWatch()
        self._argv: list[str] | None = None
        self._level_watch = logs.LevelWatch()
        self._levels: logs.Levels | None = None
        self._records = logs.Inlet()
        self._lock = _thread.RLock()
        self._is_looking = False

    def open(self) -> None:
        self.modules = Edits(self._node)
        self.before_request()
        self.modules.open()

    def close(self) -> None:
        self.modules.close()

    def before_request(self) -> None:
        with self._lock:
            if self._is_looking:  # comparing or packing a value has made a call
                return
            self._is_looking = True
            try:
                self._look()
            finally:
                self._is_looking = False

    def _look(self) -> None:
        if sys.argv != self._argv:
            self._argv = list(sys.argv)
            self._node.updates.announce(("script",), (self._argv, hasattr(builtins, "display")))
        if (levels := self._level_watch.changed_levels()) is not None and levels != self._levels:
            self._levels = levels
            self._node.updates.announce(("levels",), levels)
        if (filters := self._filters.changed_filters()) is not None:
            self._node.updates.announce(("filters",), filters)

    def show(self, stream: str, value: Any, site: Site | None) -> None:
        if stream == "log":
            self._records.handle(value)
        elif stream == "warning":
            self._filters.show(value, site)
        else:
            displays.show(*value)
