"""On a named network's locus: which version of each of the user's packages a call has.

Each driver and each release has a `Table`. A call has the table of the code or the object that it
calls, and whatever it makes has that table too. Tables with one version of a package share it.
`reloads.py` has what a driver's edits do to its table.
"""

from __future__ import annotations

import _thread
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError
from dcesh_ray.handles import load
from dcesh_ray.handles.releasing import Piece, show_in_tracebacks
from dcesh_ray.loans.namespaces import Globals, Namespaces
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import Node
from dcesh_ray.node.code import Binder, Fragments, ModuleTables, TableName, exports_in
from dcesh_ray.node.membership import KEEPER, is_driver
from dcesh_ray.node.messages import Appl
from dcesh_ray.node.origin import current_origin, driver_of, is_networks_job
from dcesh_ray.node.releases import release_of
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.scheduler import Caller, current_caller
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.serialize import internals, operations
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import Code, Proxy, address_of
from dcesh_ray.serialize.protocols import EXITING
from dcesh_ray.shipping.catalog import ModuleSource
from dcesh_ray.shipping.copied_classes import CopiedClasses
from dcesh_ray.shipping.held import HeldVersions, Table
from dcesh_ray.shipping.packages import Package, Packages
from dcesh_ray.shipping.versions import ReleasedModules

_ALWAYS_ALLOWED = frozenset((*operations.OPERATIONS, *EXITING, "release"))
#: Asks a driver for a module, and gives None if it has none.
AskDriver = Callable[[NodeId, str], ModuleSource | None]


class _Portable(Code):
    """A release's modules, lent by a locus. The locus's objects may outlast the release itself."""

    is_one_part = True

    def __init__(self, release: int, modules: ReleasedModules) -> None:
        self._content = release, modules

    def part(self, locus: str) -> Any:
        return partial(_LentModules, *self._content)


class _LentModules(NamedTuple):
    release: int
    modules: ReleasedModules


class _InTable:
    """Fragments, and the table of the calls that run them."""

    def __init__(self, tables: Tables, table: Table | None, fragments: Fragments) -> None:
        self._tables, self.table, self._fragments = tables, table, fragments

    def __getitem__(self, fragment: int) -> Any:
        if current_caller().modules is self.table:
            return self._fragments[fragment]
        with self._tables.using(self.table):
            return self._fragments[fragment]


class Tables(ModuleTables, Step):
    def __init__(self, node: Node, ask_driver: AskDriver) -> None:
        self._node, self._ask_driver = node, ask_driver
        self.packages = Packages(self._choose)
        self._lock = _thread.RLock()
        #: A driver's table outlasts the driver for as long as an object has it.
        self._by_driver: weakref.WeakValueDictionary[NodeId, Table] = weakref.WeakValueDictionary()
        self._of_present: dict[NodeId, Table] = {}
        self.versions = HeldVersions(node, self.packages)
        self._bound: weakref.WeakSet[Table] = weakref.WeakSet()
        #: The table of the call that started each thread, which a library's thread works for.
        self._of_threads: weakref.WeakKeyDictionary[threading.Thread, Any] = (
            weakref.WeakKeyDictionary()
        )
        self._holding: list[Caller] = []

    def open(self) -> None:
        node = self._node
        self.packages.open()
        node.code_cache.tables = node.code_cache.state[__name__] = self
        node.incoming.load_code = self._load_for_call
        Namespaces.of(node).find_module = self._find_module
        classes = CopiedClasses(self.packages)
        internals.find_own_classes = lambda: classes
        node.steps.add(self)
        start = threading.Thread.start

        @wraps(start)
        def start_with_table(thread: threading.Thread) -> None:
            table, starter = self.current(), threading.current_thread()
            if (held := weakref.ref(table) if table else self._of_threads.get(starter)) is not None:
                self._of_threads[thread] = held
            start(thread)

        threading.Thread.start = start_with_table  # type: ignore[method-assign, assignment]

    # Tables

    def of(self, name: TableName) -> Table:
        if not isinstance(name, str):
            table: Table = self._node.code_cache.load(KEEPER, name)[0]
            return table
        with self._lock:
            if (found := self._by_driver.get(name)) is None:
                found = self._by_driver[name] = self._new(name, name)
                if not self._node.roster.is_gone(name):
                    self._of_present[name] = found
            return found

    def _new(self, name: TableName, author: NodeId) -> Table:
        weakref.finalize(table := Table(name, author), self.versions.tidy_soon).atexit = False
        return table

    def _of_release(self, number: int, modules: ReleasedModules) -> Table:
        table = self._new(number, modules.driver)
        table.portable = _Portable(number, modules)
        self._node.updates.modules |= modules.names
        self.versions.learn(table, modules.versions)
        self._take_text(table, modules)
        return table

    def _take_text(self, table: Table, modules: ReleasedModules) -> None:
        for name, source in modules.sources.items():
            package = table.packages.get(top := name.partition(".")[0])
            if package is not None and package.version.digest == modules.versions[top].digest:
                package.sources[name] = source
        show_in_tracebacks(modules.cells)

    def forget(self, drivers: set[NodeId]) -> None:
        for driver in drivers:
            self._of_present.pop(driver, None)

    # Which table and which package

    def current(self) -> Table | None:
        """Return the table of the call that the calling code runs for, if it runs for one."""
        if (task := this_thread.task) is None:
            return this_thread.user_thread and this_thread.user_thread.modules  # type: ignore[no-any-return]
        table, task = task.modules, task.owner
        while table is None and task is not None:
            table, task = task.modules, task.starter
        return table  # type: ignore[no-any-return]

    @contextmanager
    def using(self, table: Any) -> Iterator[None]:
        caller = current_caller()
        outer, caller.modules = caller.modules, table or caller.modules
        try:
            yield
        finally:
            caller.modules = outer

    def _candidates(self) -> list[Table]:
        """List the tables in which the calling code looks for a package."""
        origin, table = current_origin(), self.current()
        # A caller's arguments may need a package that the callee's release knows nothing of.
        driver = None if is_networks_job(origin) else driver_of(origin)
        if table is None and driver is None:
            return self._for_a_thread()
        return [each for each in (table, driver and self.of(driver)) if each]

    def _for_a_thread(self) -> list[Table]:
        """A thread works for the latest call that is under way in the code that it runs."""
        with self._node.lock:
            calls = self._node.incoming.users_calls()
        tables = [call.modules for call in reversed(calls) if call.modules is not None]
        frame: Any = sys._getframe()
        while (frame := frame.f_back) is not None:
            if (own := self.packages.of_space(frame.f_globals)) is not None:
                return sorted(own.tables, key=lambda table: table not in tables)
            if MIRROR in frame.f_globals:
                home = frame.f_globals[MIRROR].home
                mine = [it for it in tables if any(each.id[0] == home for each in it.shelves)]
                return [*mine, *filter(None, [self._by_driver.get(home)])]
        starter = self._of_threads.get(threading.current_thread(), lambda: None)()
        return [starter, *tables] if starter else tables

    def _choose(self, name: str, may_ask: bool) -> Package | None:
        tables = self._candidates()
        for table in tables:
            if name not in table.packages and may_ask and name not in table.lacking:
                self._ask_about(table, name)
            if name in table.packages:
                return table.packages[name]
        known = self.packages.by_name.get(name, ())
        return None if tables else next((it for it in reversed(known) if it.is_imported), None)

    def _ask_about(self, table: Table, name: str) -> None:
        if (source := self._read(table, name)) is not None and source.versions:
            self.versions.learn(table, source.versions)

    def _read(self, table: Table, name: str) -> ModuleSource | None:
        """Get a module from a table's driver, or from its will once it has gone."""
        if table.driver is None:
            return None
        if table.driver not in self._node.roster.dead:
            return self._ask_driver(table.driver, name)
        if (modules := self._node.ask(KEEPER, _modules_in_will, table.driver)) is not None:
            self.versions.learn(table, modules.versions)
            self._take_text(table, modules)
        table.lacking.add(name)
        return None

    def source_of(self, package: Package, name: str) -> ModuleSource | None:
        """A driver's own call gets a module from that driver, which knows its present settings."""
        own = [each for each in self._candidates() if each in package.tables]
        for table in own if own or package.sources else list(package.tables):
            is_present = table.driver is not None and table.driver not in self._node.roster.dead
            is_own_call = is_present and table.driver == driver_of(current_origin())
            if name not in package.sources or (is_own_call and not _is_in_a_job()):
                return self._read(table, name) or package.sources.get(name)
        return package.sources.get(name)

    def _find_module(self, name: str, may_make: bool) -> tuple[Any, Globals | None] | None:
        if name.partition(".")[0] not in self._node.updates.modules:
            return None
        if (package := self.packages.find(name, may_ask=may_make)) is None:
            return None
        has_it = may_make or name in package.modules or name in package.mirrors
        return package, self.packages.space_in(package, name) if has_it else None

    # What the core and the other layers ask

    def load(self, home: NodeId, number: int, fetch: Callable[[], Any]) -> Any:
        release = release_of(number) if home == KEEPER else None
        if release == number:
            return self._loaded(number, fetch())
        name = release or (home if is_driver(home) else None)
        with self.using(name and self.of(name)):
            fragments = fetch()  # The code may name its table itself.
            if type(fragments) is _LentModules:
                return self._loaded(*fragments)
            return _InTable(self, self.current(), fragments)

    def _loaded(self, release: int, modules: ReleasedModules) -> _InTable:
        loaded = _InTable(self, table := self._of_release(release, modules), {0: table})
        weakref.finalize(loaded, self.versions.tidy_soon).atexit = False
        return loaded

    def enter(self, name: Any) -> None:
        if name is not None and (caller := current_caller()) not in self._holding:
            caller.modules = load(name)[0] if isinstance(name, Code | Proxy) else self.of(name)

    @contextmanager
    def holding(self) -> Iterator[None]:
        self._holding.append(caller := current_caller())
        try:
            yield
        finally:
            self._holding.remove(caller)

    def current_name(self) -> TableName | None:
        return next((table.name for table in self._candidates()), None)

    def portable(self) -> Any:
        return next((table.portable or table.name for table in self._candidates()), None)

    def add_missing(self, release: Any) -> None:
        if (table := self.current()) is not None and table.driver is None:
            other = self.of(address_of(release).info.number)
            with self.versions.lock:
                for name, package in other.packages.items():
                    if name not in table.packages:
                        table.put(package)

    def are_rivals(self, one: Any, other: Any) -> bool:
        first, second = self.packages.of_value(one), self.packages.of_value(other)
        return bool(first and second and first is not second and first.name == second.name)

    def require_following(self, call: Any, value: Any) -> None:
        table = call.modules
        if table is None or not table.left or is_networks_job(call.origin):
            return
        package = self.packages.of_value(value) or self.packages.of_value(type(value))
        if table.driver == driver_of(call.origin) and package is not None and package in table.left:
            raise DceshError(
                f"this object was made before `{package.name}` changed, and cannot follow: on "
                f"`{self._node.locus}`, a job, a shared value or another driver still uses the old "
                "version. Make or open the object again. Its attributes can still be read"
            )

    def own_code(self) -> Any:
        return next((table.definitions for table in self._candidates()), None)

    def note_shelf(self, shelf: Any) -> None:
        if (table := self.current()) is not None:
            table.shelves.append(shelf)

    def binder(self, release: int, driver: NodeId, stand_ins: dict[int, int]) -> Binder:
        bound, shelf = self._new(release, driver), tables_of(self._node).drivers.get(driver)
        bound.portable, bound.stand_ins = self.of(release).portable, stand_ins
        self._bound.add(bound)
        for package in self.of(release).packages.values():
            bound.put(package)
        bound.shelves += [shelf] if shelf is not None else []
        return lambda table: bound if table is not None and table.driver == driver else table

    def outdate(self, driver: NodeId) -> None:
        for table in list(self._bound):
            table.is_outdated |= table.author == driver

    def stand_in(self, code: Any) -> Any:
        if not ((table := self.current()) and table.is_outdated and isinstance(code, Proxy)):
            return None
        _, home, _, info = address_of(code)
        number = table.stand_ins.get(info.number) if home == table.author else None
        return number and Piece(number, None)

    def _load_for_call(self, home: NodeId, number: int) -> Fragments:
        fragments: Any = self._node.code_cache.load(home, number)
        this_thread.task.modules = fragments.table
        return fragments  # type: ignore[no-any-return]

    def use(self, call: Any, table: Any) -> None:
        if table is None:
            return
        call.modules, lending = table, tables_of(self._node)
        shelves = table.shelves
        if table.driver is not None:
            if table.driver == driver_of(call.origin) and not is_networks_job(call.origin):
                return  # The call borrows that driver's globals as they are now.
            shelves = [lending.drivers.get(table.driver)]
        for shelf in shelves:
            if shelf is not None and shelf.objects:
                lending.current_frame(True).occupy(shelf)

    # A call's moments

    def before_loading(self, call: CallIn) -> None:
        if call.kind is Appl:
            call.modules = call.cell and call.cell.modules  # type: ignore[attr-defined]

    def before_unpacking(self, call: CallIn) -> None:
        if call.kind is Appl:
            if call.method not in _ALWAYS_ALLOWED:
                self.require_following(call, call.target)  # type: ignore[attr-defined]
            self.use(call, call.modules)

    def after_packing(self, call: Any, parcel: Any) -> None:
        for export in exports_in(parcel):
            export.modules = self.current()

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        self.after_item(call, payload)
        call.modules = None

    def after_item(self, call: CallIn, payload: Any) -> None:
        for export in exports_in(payload):
            export.modules = call.modules


def _is_in_a_job() -> bool:
    return is_networks_job(current_origin())


def _modules_in_will(node: Node, driver: NodeId) -> Any:
    assert node.store is not None
    will = node.store.releases.wills.get(driver)
    return will and will.modules and will.modules.content
