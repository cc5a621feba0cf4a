"""A locus imports the user's modules as its driver has them, and follows the driver's changes.

The driver announces their names. A node asks for a module's text when it imports it, so nothing is
packed up beforehand, however large the folder.
"""

from __future__ import annotations

import ast
import importlib.util
import linecache
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import is_installed
from dcesh_ray.node import DRIVER, Continuation, Node
from dcesh_ray.node.code import DRIVER_SECONDS
from dcesh_ray.node.messages import drivers_on
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.scheduler.task import current_task, shielded
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.classes import copied_classes
from dcesh_ray.shipping.assignments import facts_about
from dcesh_ray.shipping.folders import Source
from dcesh_ray.shipping.main_module import make_main
from dcesh_ray.shipping.namespaces import Namespaces
from dcesh_ray.shipping.patching import patch
from dcesh_ray.shipping.pinned import load_travelling_code

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _read_modules(node: Node, driver: str, names: list[str]) -> list[Source | None]:
    if node.node_id == driver or node.store is None:
        return [node.lender.modules.read(name) for name in names]
    return [node.store.modules.get(driver, {}).get(name) for name in names]


class _Version:
    """A module as one driver has it."""

    def __init__(self) -> None:
        self.source: Source | None = None
        #: Global -> how to load what the driver has assigned to it, and its digest.
        self.assigned: dict[str, tuple[Callable[[], Any], int]] = {}
        #: How the driver has come by a new text, until this node has followed.
        self.edit: str | None = None
        self.has_warned = self.is_asked = False


class _Imported:
    """A module as this node has it."""

    def __init__(self, text: bytes, driver: str) -> None:
        self.text, self.users = text, {driver}
        #: Global -> the digest of what a driver has assigned, and what it had before.
        self.assigned: dict[str, tuple[int, tuple[Any, ...]]] = {}


class _Loader:
    """`own` is the loader of this machine's own file, if it has one."""

    def __init__(self, run: Callable[[ModuleType, Any], None], own: Any) -> None:
        self._run, self._own = run, own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        self._run(module, self._own)


class DriversModules(Step):
    """A finder. `after_import` has what to do once some libraries are imported."""

    def __init__(self, node: Node, after_import: dict[str, Callable[[ModuleType], None]]) -> None:
        self._node = node
        self._after_import = after_import
        self._submodules: set[str] = set()
        self._imported: dict[str, _Imported] = {}
        self._versions: defaultdict[str, defaultdict[str, _Version]] = defaultdict(
            lambda: defaultdict(_Version)
        )
        #: The driver whose call came last.
        self.driver = DRIVER

    def open(self) -> None:
        node = self._node
        sys.meta_path.insert(0, self)
        self._rays_main, sys.modules["__main__"] = sys.modules["__main__"], make_main(node)
        node.updates.listeners.append(self._hear)
        node.code_cache.state[__name__] = self
        if node.roster.is_named:
            node.steps.add(self)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork)

    def _before_fork(self) -> None:
        if current_task() is not None:
            load_travelling_code(self._node)

    def _hear(self, origin: str, topic: Any, load: Callable[[], Any], digest: int) -> None:
        match topic:
            case ("global", module, name):
                self.hear_of_global(origin, module, name, load, digest)
            case ("reload" | "patch", module):
                self.hear_of_edit(origin, module, *load())

    def before_loading(self, call: CallIn) -> None:
        if drivers := drivers_on(call.trail):
            self.driver = drivers[-1]
            self.follow_all(self.driver)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        # Python holds its global import lock here, so the text is fetched later.
        is_listed = name.partition(".")[0] in self._node.updates.modules
        if not (is_listed or name in self._after_import):
            return None
        others = (f for f in sys.meta_path if not type(f).__module__.startswith("dcesh_ray."))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        loader: Any = _Loader(self._import, spec and spec.loader)
        if spec is None:
            is_known = name in self._node.updates.modules or name in self._submodules
            return ModuleSpec(name, loader) if is_known else None
        is_source = isinstance(spec.loader, SourceFileLoader)
        if is_source and (name in self._after_import or not is_installed(str(spec.origin))):
            spec.loader = loader
        return spec

    def _import(self, module: ModuleType, own: Any) -> None:
        name, task = module.__name__, current_task()
        driver = (self.driver, *drivers_on(task.owner.trail if task else ()))[-1]
        source = None if name in self._after_import else self._fetch(driver, [name])[0]
        if source is None:
            if own is None:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            own.exec_module(module)
            self._after_import.get(name, lambda _: None)(module)
            return
        if own is None:
            module.__file__ = source.file
            if source.modules is not None:
                assert module.__spec__ is not None
                module.__path__ = module.__spec__.submodule_search_locations = []
                module.__package__ = name
        self._run(vars(module), source)
        self._imported[name] = _Imported(source.text, driver)
        version = self._versions[driver][name]
        version.source, version.edit = source, None
        self._assign(module, version)

    def _fetch(self, driver: str, names: list[str]) -> list[Source | None]:
        # The whole thread waits: another task must not meet a module half made.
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

    def _ask_driver(self, driver: str, names: list[str]) -> Continuation:
        """Give up on a silent driver only if its job, or somebody else's call, would be held up."""

        def holds_up_others() -> bool:
            with self._node.lock:
                trails = [call.trail for call in self._node.incoming.users_calls()]
            is_shared = any(driver not in drivers_on(trail) for trail in trails)
            roster = self._node.roster
            return roster.is_named and (is_shared or driver in roster.drivers_with_jobs)

        return self._ask_for_modules(driver, driver, names, holds_up_others)

    def _ask_for_modules(
        self, node_id: str, driver: str, names: list[str], should_give_up: Callable[[], bool]
    ) -> Continuation:
        answered = Bell()
        call = self._node.tell(
            node_id, _read_modules, driver, names, on_end=lambda _: answered.ring()
        )
        while not answered.wait(DRIVER_SECONDS):
            if should_give_up():
                call.cancel()
        return call

    def _run(self, space: dict[str, Any], source: Source, only: Any = ast.stmt) -> None:
        name, file = space["__name__"], space.get("__file__") or source.file
        self._submodules.update(f"{name}.{child}" for child in source.modules or ())
        text = importlib.util.decode_source(source.text)
        linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        tree = ast.parse(text, file)
        tree.body = [statement for statement in tree.body if isinstance(statement, only)]
        exec(compile(tree, file, "exec", dont_inherit=True), space)

    def hear_of_global(
        self, driver: str, module: str, name: str, load: Callable[[], Any], digest: int
    ) -> None:
        version = self._versions[driver][module]
        version.assigned[name], version.has_warned = (load, digest), False
        self._follow(driver, module)

    def hear_of_edit(self, driver: str, module: str, source: Source, how: str) -> None:
        """`how` is "reload", "patch" for a change in place, or "both"."""
        version = self._versions[driver][module]
        version.source, version.edit, version.has_warned = source, how, False
        if how != "patch":
            version.assigned.clear()
        if module in self._imported:
            self._follow(driver, module)
        elif how != "reload" and not self._node.roster.drivers_with_jobs:
            self._patch(module, source)  # pinned code may have a mirror of it

    def follow_all(self, driver: str) -> None:
        """Before a call of one of several drivers."""
        versions = self._versions[driver]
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

    def forget(self, drivers: set[str]) -> None:
        for driver in drivers & self._versions.keys():
            del self._versions[driver]
        for imported in list(self._imported.values()):
            imported.users -= drivers

    def _follow(self, driver: str, name: str) -> None:
        version, here = self._versions[driver][name], self._imported.get(name)
        if here is None or version.source is None or (module := sys.modules.get(name)) is None:
            return
        is_edited = version.edit is not None or version.source.text != here.text
        wanted = {each: digest for each, (_, digest) in version.assigned.items()}
        has = {each: digest for each, (digest, _) in here.assigned.items()}
        if version.source.text == here.text and wanted == has and not version.edit:
            here.users.add(driver)
        elif users := self._node.roster.still_using(here.users, driver):
            self._say_held(driver, name, version, users)
        else:
            here.users, how, version.edit = {driver}, version.edit or "reload", None
            here.text = version.source.text
            if is_edited:
                self._edit(module, version.source, how)
            self._assign(module, version)

    def _say_held(self, driver: str, name: str, version: _Version, users: set[str]) -> None:
        task = current_task()
        if task is not None and driver in drivers_on(task.trail) and not version.has_warned:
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

    def _assign(self, module: ModuleType, version: _Version) -> None:
        space, assigned = vars(module), self._imported[module.__name__].assigned
        for name in assigned.keys() - version.assigned.keys():
            _bind(space, name, assigned.pop(name)[1])
        for name, (load, digest) in version.assigned.items():
            had, before = assigned.get(name, (None, (space[name],) if name in space else ()))
            if had != digest:
                assigned[name] = digest, before
                if any(map(callable, before)):  # if it is being put back, it comes as this name
                    _bind(space, name, before)
                with self._reporting(f"`{module.__name__}.{name}` could not be loaded"):
                    _bind(space, name, load())

    @contextmanager
    def _reporting(self, what: str) -> Iterator[None]:
        try:
            with shielded():
                yield
        except Exception as error:
            warnings.warn(f"{what} on `{self._node.locus}`: {error!r}", stacklevel=1)

    def _edit(self, module: ModuleType, source: Source, how: str) -> None:
        """As the driver did. What pinned functions have stored in the module stays."""
        name, space = module.__name__, vars(module)
        if how == "patch":
            self._patch(name, source)
            return
        before = dict(space)
        self._imported[name].assigned.clear()
        with self._reporting(f"`{name}` could not be reloaded"):
            self._run(space, source)
        stored = facts_about(source.text).own & Namespaces.of(self._node).received_names(name)
        space.update({each: before[each] for each in stored & before.keys()})
        if how == "both":
            _patch_all(name, before, space)

    def _patch(self, name: str, source: Source) -> None:
        """Run its definitions alone, and give their code to the functions and classes here."""
        space = Namespaces.of(self._node).existing_space(name)
        if space is not None:
            before = dict(space)
            with self._reporting(f"`{name}` could not be reloaded"):
                self._run(space, source, _DEFINITIONS)
            space.update({each: before[each] for each in _patch_all(name, before, space)})


def _bind(space: dict[str, Any], name: str, value: tuple[Any, ...]) -> None:
    if value:
        space[name] = value[0]
    else:
        space.pop(name, None)


def _patch_all(module: str, before: dict[str, Any], space: dict[str, Any]) -> list[str]:
    """Gives the names whose old values are now as good as the new."""
    for cls in copied_classes(module):
        patch(cls, space.get(cls.__qualname__, cls))
    return [name for name, old in before.items() if name in space and patch(old, space[name])]
