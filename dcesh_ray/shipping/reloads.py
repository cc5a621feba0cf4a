"""On a named network's locus: what a driver's edit does to its table of modules.

A package that the driver alone has is reloaded in place. If another table shares it, the driver
*moves*: it gets a new copy, and lends its globals anew. The old copy goes on as it was.
"""

from __future__ import annotations

from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import Node
from dcesh_ray.node.origin import Origin, driver_of, is_networks_job
from dcesh_ray.node.steps import Step
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.protocols import EXITING
from dcesh_ray.shipping.catalog import Version
from dcesh_ray.shipping.held import Table
from dcesh_ray.shipping.packages import Package
from dcesh_ray.shipping.tables import Tables

_CLOSING = (*EXITING, "release")


def _own_driver(origin: Origin) -> NodeId | None:
    return None if is_networks_job(origin) else driver_of(origin)


def _changed(table: Table, versions: dict[str, Version]) -> list[Package]:
    own = table.packages
    return [own[n] for n, it in versions.items() if n in own and own[n].version.digest != it.digest]


class Moves(Step):
    def __init__(self, node: Node, tables: Tables) -> None:
        self._node, self._tables, self._versions = node, tables, tables.versions
        #: The versions to which each driver is to move, with its next call.
        self._due: dict[NodeId, dict[str, Version]] = {}
        node.code_cache.state[__name__] = self

    def forget(self, drivers: set[NodeId]) -> None:
        for driver in drivers:
            self._due.pop(driver, None)

    def follow(self, driver: NodeId, versions: dict[str, Version]) -> None:
        table = self._tables.of(driver)
        with self._versions.lock:
            changed = _changed(table, versions)
            if driver in self._due or any(len(each.tables) > 1 for each in changed):
                self._due[driver] = versions
                self._node.steps.add(self)
                return
            for package in changed:
                package.version, package.sources = versions[package.name], {}
                package.edited_by = driver if package.modules or package.mirrors else None
            self._versions.learn(table, versions)
            for package in changed:
                package.needs = {it: table.packages[it] for it in package.version.needs}

    def editable(self, driver: NodeId, name: str) -> Package | None:
        """Return a module's package, if it may be reloaded in place."""
        table = self._tables.of(driver)
        package = table.packages.get(name.partition(".")[0])
        is_leaving = package in _changed(table, self._due.get(driver, {}))
        return None if package is None or len(package.tables) > 1 or is_leaving else package

    def before_loading(self, call: Any) -> None:
        if (driver := _own_driver(call.origin)) is None or call.method in _CLOSING:
            return
        if driver in self._due:
            self._move(call, driver)

    def _move(self, call: Any, driver: NodeId) -> None:
        node, table = self._node, self._tables.of(driver)
        with node.lock:
            calls = [each for each in node.incoming.users_calls() if each is not call]
        running = [it for it in calls if it.modules is table and _own_driver(it.origin) == driver]
        with self._versions.lock:
            if (versions := self._due.get(driver)) is None:
                return
            changed = _changed(table, versions)
            is_used = any(each.modules or each.mirrors for each in changed)
            if is_used and running:
                if any(each.origin[0][:2] == call.origin[0][:2] for each in running):
                    return  # It is a part of older work, which keeps the older modules.
                raise DceshError(
                    f"`{changed[0].name}` has changed, but your call of "
                    f"`{running[0].function_name}` is still running on `{node.locus}`, and shares "
                    "the old version with a job, a shared value or another driver. Wait for that "
                    "call to end, or cancel it"
                )
            for package in changed:
                del table.packages[package.name]
                package.tables.discard(table)
                table.left.add(package)
            self._versions.learn(table, self._due.pop(driver))
        if is_used:
            tables_of(node).leave_shelf(driver)
            table.definitions.clear()
            node.collector.discard(node.code_cache.unload_from({driver}))
