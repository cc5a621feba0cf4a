"""The user's own process. It is watched, and never changed."""

from __future__ import annotations

import _thread
import builtins
import sys
import warnings
from contextlib import suppress
from typing import Any

from dcesh_ray._frames import Site
from dcesh_ray.node import Node
from dcesh_ray.node.transport import Surroundings
from dcesh_ray.node.updates import MODULES
from dcesh_ray.process import displays, logs
from dcesh_ray.process.warning_filters import FilterWatch
from dcesh_ray.shipping.edits import Edits
from dcesh_ray.shipping.folders import Source, UserFolders
from dcesh_ray.shipping.rebinding import RebindingWatch

#: How much of the modules that a driver has not imported is left with a named network.
MOST_MODULE_BYTES = 16 * 2**20


class DriversSurroundings(Surroundings):
    def __init__(self, node: Node) -> None:
        self._node = node
        self.folders = UserFolders()
        self.edits = Edits(node, self.folders)
        self._filters = FilterWatch()
        self._argv: list[str] | None = None
        self._level_watch = logs.LevelWatch()
        self._levels: logs.Levels | None = None
        self._records = logs.Inlet()
        self._lock = _thread.RLock()
        self._is_looking = False
        self._names: frozenset[str] = frozenset()

    def open(self) -> None:
        self._rebindings = RebindingWatch(self._node)
        finder: Any = self.edits
        sys.meta_path.insert(0, finder)
        self.list_modules()
        self.before_request()

    def close(self) -> None:
        with suppress(ValueError):
            sys.meta_path.remove(self.edits)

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
        self.edits.look()
        self._rebindings.look()

    def list_modules(self) -> None:
        if (names := self.folders.names()) != self._names:
            self._names = names
            self._node.updates.announce(MODULES, tuple(names))

    def read_module(self, name: str) -> Source | None:
        return self.edits.source_of(name)

    def all_modules(self) -> dict[str, Source]:
        found = self.edits.imported()
        size = sum(len(source.text) for source in found.values())
        for name in self.folders.walk():
            with suppress(OSError):
                if name not in found and (source := self.edits.source_of(name)) is not None:
                    size += len(source.text)
                    if size > MOST_MODULE_BYTES:
                        break
                    found[name] = source
        if size > MOST_MODULE_BYTES:
            warnings.warn(
                f"your folders have more than {MOST_MODULE_BYTES >> 20} MiB of Python, so the "
                "network keeps only a part. Import what a job needs before you start it",
                stacklevel=1,
            )
        return found

    def show(self, stream: str, value: Any, site: Site | None) -> None:
        if stream == "log":
            self._records.handle(value)
        elif stream == "warning":
            self._filters.show(value, site)
        else:
            displays.show(*value)
