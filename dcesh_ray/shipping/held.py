"""Which tables of a locus hold each version of a package, and dropping one that none holds."""

from __future__ import annotations

import _thread
import gc
import weakref
from collections.abc import Iterable
from time import thread_time
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.loans.shelf import GlobalsShelf
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import Node
from dcesh_ray.node.code import TableName
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.shipping.catalog import Version
from dcesh_ray.shipping.packages import Package, Packages

#: Collections of garbage take at most about this share of a locus's time.
_SHARE = 0.1


class Table:
    """The version of each package that one driver or one release has."""

    def __init__(self, name: TableName, author: NodeId) -> None:
        """`author` is the driver whose modules it has."""
        self.name, self.author = name, author
        #: The driver that it follows. A release's table has none.
        self.driver = name if isinstance(name, str) else None
        self.packages: dict[str, Package] = {}
        #: The globals that its objects see: a release's copies, or those that a driver had lent.
        self.shelves: list[GlobalsShelf] = []
        #: The code of the functions that have been pinned on this locus.
        self.definitions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        #: The packages that its driver has had to leave behind, and those that its will lacks.
        self.left: weakref.WeakSet[Package] = weakref.WeakSet()
        self.lacking: set[str] = set()
        #: The code from which another node makes a table like this one, if it is a release's.
        self.portable: Any = None
        #: For the objects of a shared value: for each piece of their driver's code, the copy that
        #: they call once that driver has other modules.
        self.stand_ins: dict[int, int] = {}
        self.is_outdated = False

    def put(self, package: Package) -> None:
        self.packages[package.name] = package
        package.tables.add(self)


class HeldVersions:
    def __init__(self, node: Node, packages: Packages) -> None:
        self._node, self._packages, self._by_name = node, packages, packages.by_name
        self.lock = _thread.RLock()
        self._is_tidy_due = self._has_garbage = False
        self._next_tidy = 0.0

    def learn(self, table: Table, versions: dict[str, Version]) -> None:
        """Give a table the packages that it does not have yet."""
        with self.lock:
            for name in (new := versions.keys() - table.packages.keys()):
                known, version = self._by_name.setdefault(name, []), versions[name]
                if (
                    package := next((it for it in known if it.suits(version, table.author)), None)
                ) is None:
                    known.append(package := Package(name, version))
                table.put(package)
            for name in new:
                package, needs = table.packages[name], versions[name].needs
                package.needs = package.needs or {each: table.packages[each] for each in needs}
            self._drop_unused(new)

    def tidy_soon(self) -> None:
        """Any thread may call it, also from a finalizer."""
        if not (self._is_tidy_due or self._node.is_closed):
            self._is_tidy_due = True
            self._node.on_housekeeper(self._plan_tidy)

    def _plan_tidy(self) -> None:
        seconds = max(self._next_tidy - monotonic(), 0)
        self._node.transport.later(seconds, lambda: self._node.on_home_thread(self._tidy))

    def _tidy(self) -> None:
        self._is_tidy_due, started = False, thread_time()
        # A module and its functions form a cycle, and so may the objects that hold a table.
        if self._has_garbage or any(len(each) > 1 for each in list(self._by_name.values())):
            self._has_garbage = False
            gc.collect()
        with self.lock:
            self._drop_unused(list(self._by_name))
        self._next_tidy = monotonic() + (thread_time() - started) / _SHARE

    def _drop_unused(self, names: Iterable[str]) -> None:
        """Drop what no table has. A package's last version stays, for a kernel that restarts."""
        dropped: list[Package] = []
        for known in map(self._by_name.__getitem__, names):
            unused = [each for each in known if not each.tables]
            is_kept = len(unused) == len(known) > 0 and unused[-1].edited_by is None
            dropped += unused[:-1] if is_kept else unused
        for package in dropped:
            others = (each for known in self._by_name.values() for each in known if not each.tables)
            dropped += [it for it in others if it not in dropped and package in it.needs.values()]
        for package in dropped:
            tables_of(self._node).tenancy.forget_modules(package.spaces())
            self._packages.drop(package)
        if any(each.modules or each.mirrors for each in dropped):
            self._has_garbage = True
            self.tidy_soon()
