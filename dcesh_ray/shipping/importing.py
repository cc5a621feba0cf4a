"""A locus keeps its modules as the driver has them, through reloads.

In a named network, `tables.py` keeps the modules of different drivers and releases apart.
"""

from __future__ import annotations

import ast
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from dcesh_ray._errors import NodeLostError, TransferError
from dcesh_ray.loans.computed_imports import follow_computed_imports
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import DRIVER, Node
from dcesh_ray.node.code import DRIVER_SECONDS
from dcesh_ray.node.origin import current_origin, driver_of
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.scheduler.task import current_task, shielded
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.classes import copied_classes
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.protocols import EXITING
from dcesh_ray.shipping.catalog import ModuleSource
from dcesh_ray.shipping.definitions import borrow_name
from dcesh_ray.shipping.finder import Around, Finder, OnImport, Running
from dcesh_ray.shipping.packages import not_released
from dcesh_ray.shipping.patching import patch
from dcesh_ray.shipping.pinned import load_travelling_code
from dcesh_ray.shipping.reloads import Moves
from dcesh_ray.shipping.tables import Tables
from dcesh_ray.shipping.versions import VERSIONS

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _read_module(node: Node, name: str) -> ModuleSource | None:
    source: ModuleSource | None = node.lender.modules.read_for_import(name)
    return source


class DriversModules(Step):
    """Follows the drivers' modules, on a locus that owns its process."""

    def __init__(self, node: Node, after_import: dict[str, OnImport], repeating: Around) -> None:
        """See `Finder` for the last two."""
        self._node = node
        self._finder = Finder(node, self._fetch_for_import, after_import, repeating)
        self._failed = FailedReloads(node.locus)
        self._tables = Tables(node, self._ask_driver) if node.roster.is_named else None
        self._moves = self._tables and Moves(node, self._tables)
        #: With no tables: the names of the driver's modules that have been imported.
        self._imported: set[str] = set()

    def open(self) -> None:
        node = self._node
        sys.meta_path.insert(0, self._finder)
        Namespaces.of(node).shares_modules = True
        self._rays_main, sys.modules["__main__"] = sys.modules["__main__"], _make_main(node)
        if self._tables is not None:
            self._tables.open()
        follow_computed_imports(node)
        node.steps.add(self)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork)

    def _before_fork(self) -> None:
        if current_task() is not None:
            load_travelling_code(self._node)

    # Fetching text

    def _fetch_for_import(self, name: str, file: str | None) -> tuple[ModuleSource, Running] | None:
        if (tables := self._tables) is None:
            source = self._ask_driver(DRIVER, name)
            return source and (source, partial(self._running, name))
        package = tables.packages.find(name, may_ask=True)
        if package is not None and (source := tables.source_of(package, name)) is not None:
            return source, partial(tables.packages.running, package, name)
        if package is None and (file is None or not _is_on_python_path(file)):
            raise not_released(name)
        if package is not None:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return None

    @contextmanager
    def _running(self, name: str, _: ModuleType) -> Iterator[None]:
        yield
        self._imported.add(name)

    def _ask_driver(self, driver: NodeId, name: str) -> ModuleSource | None:
        # The whole thread waits, as another task must not meet a module that is half made.
        node, answered = self._node, Bell()
        call = node.tell(driver, _read_module, name, on_end=lambda _: answered.ring())
        while not answered.wait(DRIVER_SECONDS):
            if node.roster.is_named and {driver}.union(node.incoming.drivers_served()) != {driver}:
                why = (
                    f"it did not send `{name}` for {DRIVER_SECONDS:g} s, and others waited for "
                    f"`{node.locus}`. It may be suspended; make the call again"
                )
                call.cancel(NodeLostError("driver", why))
        return call.result()  # type: ignore[no-any-return]

    # Following changes

    def on_bulletin(self, driver: NodeId, topic: Any, load: Callable[[], Any]) -> None:
        if topic == VERSIONS and self._moves:
            self._moves.follow(driver, load())
        elif topic[0] in ("reload", "patch"):
            name, (source, how, versions) = topic[1], load()
            if not (self._tables and self._moves):
                self._hear_of_edit(name, name in self._imported, source, how)
                return
            self._moves.follow(driver, versions)
            if (package := self._moves.editable(driver, name)) is not None:
                with self._tables.using(self._tables.of(driver)):
                    self._hear_of_edit(name, name in package.modules, source, how)

    def _hear_of_edit(self, name: str, is_imported: bool, source: ModuleSource, how: str) -> None:
        """Follow a new text. `how` is "reload", "patch" for a change in place, or "both"."""
        if is_imported and (module := sys.modules.get(name)) is not None:
            self._edit(name, vars(module), source, how)
        elif how != "reload":
            self._patch(name, source)  # Pinned code may have a mirror of the module.

    def _edit(self, name: str, space: dict[str, Any], source: ModuleSource, how: str) -> None:
        """Reload a module as the driver did. What pinned functions have stored in it stays."""
        if how == "patch":
            self._patch(name, source)
            return
        before = dict(space)
        with tables_of(self._node).reloading(space):
            self._run(space, source)
            if how == "both":
                _patch_all(name, before, space)

    def _patch(self, name: str, source: ModuleSource) -> None:
        """Run a module's definitions alone, and give their code to the functions here."""
        if (space := Namespaces.of(self._node).existing_space(name)) is not None:
            before = dict(space)
            with tables_of(self._node).reloading(space):
                self._run(space, source, _DEFINITIONS)
                space.update({each: before[each] for each in _patch_all(name, before, space)})

    def _run(self, space: dict[str, Any], source: ModuleSource, only: Any = ast.stmt) -> None:
        name, file = space["__name__"], space.get("__file__") or source.file
        self._failed.errors.pop(name, None)
        try:
            with shielded(), self._finder.repeating():
                self._finder.register(name, file, source)
                tree = ast.parse(source.text, file)
                tree.body = [statement for statement in tree.body if isinstance(statement, only)]
                exec(compile(tree, file, "exec", dont_inherit=True), space)
        except Exception as error:
            self._failed.errors[name] = driver_of(current_origin()), repr(error)
            self._node.steps.add(self._failed)


def _patch_all(module: str, before: dict[str, Any], space: dict[str, Any]) -> list[str]:
    """Patch the old values, and return the names of those that are now as good as the new."""
    for cls in copied_classes(module):
        patch(cls, space.get(cls.__qualname__, cls))
    return [name for name, old in before.items() if name in space and patch(old, space[name])]


class FailedReloads(Step):
    """Refuses a driver's calls while a module here is partly as it was before its edit."""

    def __init__(self, locus: str) -> None:
        self._locus = locus
        #: For each such module: that driver, and what the reload raised.
        self.errors: dict[str, tuple[NodeId | None, str]] = {}

    def before_loading(self, call: CallIn) -> None:
        if call.method in (*EXITING, "release"):
            return
        for name, (driver, error) in self.errors.items():
            if driver == driver_of(call.origin):
                raise TransferError(
                    f"`{name}` could not be reloaded on `{self._locus}`, which still has some of "
                    f"its old code: {error}. Mend the module, and reload it again"
                )


def _is_on_python_path(file: str) -> bool:
    """Tell a file that a `runtime_env` has put here from one in the first driver's checkout."""
    folders = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    return any(Path(file).is_relative_to(os.path.abspath(folder)) for folder in folders)


def _make_main(node: Node) -> ModuleType:
    """Make a `__main__` that is the driver's script, for pickle, typing and multiprocessing."""

    def home() -> NodeId | None:
        return driver_of(current_origin())

    def space() -> dict[str, Any]:
        return Namespaces.of(node).main_space(home())

    loading: set[tuple[object, str]] = set()

    def load(driver: NodeId, name: str) -> None:
        # What pickles as its own name asks for itself while it is being loaded.
        if (key := (current_task(), name)) not in loading:
            loading.add(key)
            try:
                borrow_name(node, driver, name)
            finally:
                loading.discard(key)

    class Main(ModuleType):
        @property
        def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
            return space()

        def __getattr__(self, name: str) -> Any:
            if name == "__file__" and os.path.exists(file := space().get(name) or ""):
                return file  # Where `multiprocessing` spawns, it runs the script again.
            if not name.startswith("__"):
                copies = [cls for cls in copied_classes("__main__") if cls.__qualname__ == name]
                if name not in space() and copies:
                    return copies[-1]
                if name not in space() and (driver := home()) and not node.is_closed:
                    load(driver, name)
                if name in space():
                    return space()[name]
            raise AttributeError(f"the driver's script has no `{name}` on locus `{node.locus}`")

        def __setattr__(self, name: str, value: Any) -> None:
            space()[name] = value

    return Main("__main__")
