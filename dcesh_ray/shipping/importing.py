"""A locus keeps its modules as the driver has them, through reloads.

In a named network several drivers share one locus's modules. The locus remembers each driver's
version of a module, and turns to it before that driver's call, unless another still uses the old.
"""

from __future__ import annotations

import ast
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

from dcesh_ray._errors import NodeLostError, TransferError
from dcesh_ray.loans.computed_imports import follow_computed_imports
from dcesh_ray.loans.namespaces import Namespaces, still_using
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import DRIVER, Continuation, Node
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
from dcesh_ray.shipping.finder import Around, Finder, OnImport
from dcesh_ray.shipping.patching import patch
from dcesh_ray.shipping.pinned import load_travelling_code

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _read_modules(node: Node, driver: NodeId, names: list[str]) -> list[ModuleSource | None]:
    if node.node_id == driver or node.store is None:
        return [node.lender.modules.read_for_import(name) for name in names]
    return [node.store.modules.get(driver, {}).get(name) for name in names]


class _Version:
    """A module as one driver has it."""

    def __init__(self) -> None:
        self.source: ModuleSource | None = None
        #: How the driver came by a new text, as in `_hear_of_edit`, until this node has followed.
        self.edit: str | None = None
        self.has_warned = self.is_asked = False


class _Imported:
    """A module as this node has it."""

    def __init__(self, text: bytes, driver: NodeId) -> None:
        self.text, self.users = text, {driver}


class DriversModules(Step):
    """Follows the drivers' modules, on a locus that owns its process."""

    def __init__(self, node: Node, after_import: dict[str, OnImport], repeating: Around) -> None:
        """See `Finder` for the last two."""
        self._node = node
        self._finder = Finder(node, self._fetch_for_import, after_import, repeating)
        self._failed = FailedReloads(node.locus)
        self._imported: dict[str, _Imported] = {}
        self._versions: defaultdict[NodeId, defaultdict[str, _Version]] = defaultdict(
            lambda: defaultdict(_Version)
        )
        #: The driver whose call came last.
        self._driver = DRIVER
        #: This counts what could make a module differ from a driver's version of it.
        self._changes = 0
        #: The driver that all modules were last turned to, and that count at the time.
        self._settled = (DRIVER, -1)

    def open(self) -> None:
        node = self._node
        sys.meta_path.insert(0, self._finder)
        Namespaces.of(node).shares_modules = True
        self._rays_main, sys.modules["__main__"] = sys.modules["__main__"], _make_main(node)
        follow_computed_imports(node)
        node.steps.add(self)
        node.code_cache.state[__name__] = self
        if node.roster.is_named:
            node.steps.add(ModuleTurns(self))
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork)

    def _before_fork(self) -> None:
        if current_task() is not None:
            load_travelling_code(self._node)

    def on_bulletin(self, driver: NodeId, topic: Any, load: Callable[[], Any]) -> None:
        self._changes += 1
        match topic:
            case ("reload" | "patch", module):
                self._hear_of_edit(driver, module, *load())

    def turn_to(self, driver: NodeId) -> None:
        self._driver = driver
        if self._settled != (driver, self._changes):
            self._follow_all(driver)

    # Fetching text

    def _fetch_for_import(self, name: str) -> tuple[ModuleSource, OnImport] | None:
        if current_task() is not None:
            drivers = [driver_of(current_origin())]
        else:  # A thread of the user's imports for the latest call that is under way.
            drivers = self._node.incoming.drivers_served()
        driver = [self._driver, *filter(None, drivers)][-1]
        if (source := self._fetch(driver, [name])[0]) is None:
            return None

        def on_import(module: ModuleType) -> None:
            self._changes += 1
            self._imported[name] = _Imported(source.text, driver)
            version = self._versions[driver][name]
            version.source, version.edit = source, None

        return source, on_import

    def _fetch(self, driver: NodeId, names: list[str]) -> list[ModuleSource | None]:
        # The whole thread waits, as another task must not meet a module that is half made.
        call = self._ask_driver(driver, names)
        if call.has_failed:
            kept = self._ask_for_modules(self._node.roster.keeper, driver, names, lambda: False)
            if driver in self._node.roster.drivers_with_kept_code or not call.is_cancelled:
                return kept.result()  # type: ignore[no-any-return]
            raise NodeLostError(
                "driver",
                f"it did not send `{names[0]}` for {DRIVER_SECONDS:g} s, and others waited for "
                f"`{self._node.locus}`. It may be suspended; make the call again",
            )
        return call.result()  # type: ignore[no-any-return]

    def _ask_driver(self, driver: NodeId, names: list[str]) -> Continuation:
        """Give up on a silent driver only if its job, or somebody else's call, would be held up."""

        def holds_up_others() -> bool:
            is_shared = any(each != driver for each in self._node.incoming.drivers_served())
            roster = self._node.roster
            return roster.is_named and (is_shared or driver in roster.drivers_with_jobs)

        return self._ask_for_modules(driver, driver, names, holds_up_others)

    def _ask_for_modules(
        self, node_id: NodeId, driver: NodeId, names: list[str], should_give_up: Callable[[], bool]
    ) -> Continuation:
        answered = Bell()
        call = self._node.tell(
            node_id, _read_modules, driver, names, on_end=lambda _: answered.ring()
        )
        while not answered.wait(DRIVER_SECONDS):
            if should_give_up():
                call.cancel()
        return call

    # Following changes

    def _hear_of_edit(self, driver: NodeId, module: str, source: ModuleSource, how: str) -> None:
        """Follow a new text. `how` is "reload", "patch" for a change in place, or "both"."""
        version = self._versions[driver][module]
        version.source, version.edit, version.has_warned = source, how, False
        if module in self._imported:
            self._follow(driver, module)
        elif how != "reload" and not self._node.roster.drivers_with_jobs:
            self._patch(module, source)  # Pinned code may have a mirror of the module.

    def _follow_all(self, driver: NodeId) -> None:
        """Turn every imported module to this driver's version, before its call."""
        self._changes += 1
        versions, changes = self._versions[driver], self._changes
        if unknown := [
            name
            for name in list(self._imported)
            if name not in versions or not versions[name].is_asked
        ]:
            with suppress(NodeLostError):
                for name, source in zip(unknown, self._fetch(driver, unknown), strict=True):
                    versions[name].source, versions[name].is_asked = source, True
        for name in list(self._imported):
            self._follow(driver, name)
        if all(versions[name].is_asked for name in unknown):
            self._settled = driver, changes

    def forget(self, drivers: set[NodeId]) -> None:
        for driver in drivers & self._versions.keys():
            del self._versions[driver]
        for imported in list(self._imported.values()):
            imported.users -= drivers

    def _follow(self, driver: NodeId, name: str) -> None:
        version, here = self._versions[driver][name], self._imported.get(name)
        if here is None or version.source is None or (module := sys.modules.get(name)) is None:
            return
        if version.source.text == here.text and not version.edit:
            here.users.add(driver)
        elif users := still_using(self._node, here.users, driver):
            self._changes += 1  # The next call must try again.
            self._say_held(driver, name, version, users)
        else:
            here.users, how, version.edit = {driver}, version.edit or "reload", None
            here.text = version.source.text
            self._edit(module, version.source, how)

    def _say_held(self, driver: NodeId, name: str, version: _Version, users: set[NodeId]) -> None:
        if driver == driver_of(current_origin()) and not version.has_warned:
            version.has_warned = True
            user = (
                "a running job" if users & self._node.roster.drivers_with_jobs else "another driver"
            )
            warnings.warn(
                f"your `{name}` differs from the one that {user} uses on `{self._node.locus}`, and "
                "modules are shared, so that one goes on running there. Yours takes its place once "
                "it is free; to run both, use two networks",
                stacklevel=1,
            )

    def _edit(self, module: ModuleType, source: ModuleSource, how: str) -> None:
        """Reload a module as the driver did. What pinned functions have stored in it stays."""
        name, space = module.__name__, vars(module)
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


class ModuleTurns(Step):
    """In a named network, turns the modules to the driver of each call as it starts."""

    def __init__(self, modules: DriversModules) -> None:
        self._modules = modules

    def before_loading(self, call: CallIn) -> None:
        if (driver := driver_of(call.origin)) is not None:
            self._modules.turn_to(driver)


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
