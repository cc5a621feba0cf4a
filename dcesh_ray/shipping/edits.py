"""A driver's scan, before each call, for what the user has imported, reloaded or assigned.

The user's process is watched and never patched. With nothing new, a scan compares the length of
`sys.modules` and one number for each of the user's modules.
"""

from __future__ import annotations

import _thread
import contextlib
import linecache
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import PathFinder
from math import inf
from types import CodeType, FrameType, ModuleType
from typing import Any

from dcesh_ray._cpython import DictWatch, is_initializing, set_initializing
from dcesh_ray._frames import is_autoreloading, is_installed, warn_at_call_site
from dcesh_ray.node import Node
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import current_task
from dcesh_ray.shipping.catalog import Catalog, ModuleSource, is_users_module, read_source
from dcesh_ray.shipping.code_walk import functions_in
from dcesh_ray.shipping.facts import facts_about, is_setting
from dcesh_ray.shipping.namespaces import Globals, Namespaces
from dcesh_ray.shipping.observer import Text, observer_of
from dcesh_ray.shipping.rebinding import RebindingWatch

_GONE = object()


def ipython() -> Any:
    """Return the IPython shell that this process runs, if any."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return None if get_ipython is None else get_ipython()


class Edits(Step):
    """Announces each change to the user's modules and script, ahead of the call that follows it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.catalog = Catalog(node)
        self._modules, self._sources = self.catalog.modules, self.catalog.sources
        self._rebindings = RebindingWatch(node)
        self._lock = _thread.RLock()
        self._is_scanning = False
        self._watch = DictWatch()
        #: Each module's spec, code objects and globals, as the last scan found them.
        self._specs: dict[str, object] = {}
        self._codes: dict[str, list[CodeType]] = {}
        self._copies: dict[str, Globals] = {}
        #: The imports that have begun: each one's text, and whether `%autoreload` began it.
        self._begun: dict[str, tuple[ModuleSource, bool]] = {}
        #: The entries of `sys.modules` that have been examined, and its length at that time.
        self._examined: set[str] = set()
        self._count = 0
        self._last_cell: object = None
        #: Whether there is code that the observer has not read, and how many cells it has.
        self._has_new_code, self._cells_read = False, 0

    def open(self) -> None:
        sys.meta_path.insert(0, self)
        self._node.lender.modules = self.catalog
        self._node.steps.add(self)
        self.catalog.announce_names()
        self.before_request()

    def close(self) -> None:
        with contextlib.suppress(ValueError):
            sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        """Find nothing. Being on `sys.meta_path` is how we hear of each import and reload."""
        if path is None or not all(map(is_installed, path)):
            with contextlib.suppress(Exception):  # The real finders will say what is wrong.
                file = getattr(PathFinder.find_spec(name, path), "origin", "")
                if is_users_module(name, file):
                    self._begun[name] = read_source(file), is_autoreloading()

    def before_request(self) -> None:
        with self._lock:
            if self._is_scanning:  # Packing a value has made a call.
                return
            self._is_scanning = True
            try:
                if self._begun or len(sys.modules) != self._count:
                    self._find_imports()
                if "IPython" in sys.modules:
                    self._find_patches()
                for name in self._watch.changed():
                    self._find_assignments(name)
                if self._has_new_code and self._modules:
                    self._has_new_code = False
                    observer_of(self._node).on_new_code(self._modules, self._new_code())
                self._rebindings.before_request()
            finally:
                self._is_scanning = False

    # Imports and reloads

    def _find_imports(self) -> None:
        self._count, found = len(sys.modules), []
        for name in (sys.modules.keys() - self._examined) | self._begun.keys():
            module = sys.modules.get(name)
            space = vars(module) if type(module) is ModuleType else {}
            if _is_unfinished(space):
                self._count = 0  # The next scan must come back to it.
                continue
            self._examined.add(name)
            source, is_patched = self._begun.pop(name, (None, False))
            is_new = self._specs.get(name, _GONE) is not space.get("__spec__")
            if module is not None and is_new and is_users_module(name, space.get("__file__")):
                with contextlib.suppress(OSError):
                    source = source or read_source(space["__file__"])
                    found += [name] if self._note_import(name, module, source, is_patched) else []
        if found:
            self.catalog.announce_names()
            assignments = self._assignments_in_code()
            for name in found:
                self._find_earlier_assignments(name, assignments)
        if not self._count:
            self.catalog.programs.update(_share_unfinished())

    def _note_import(
        self, name: str, module: ModuleType, source: ModuleSource, is_patched: bool
    ) -> bool:
        """Record an import or a reload. Return False if it has failed, so the old code stands."""
        self._specs[name] = module.__spec__
        if name in self._modules and not _compiles(source):
            return False
        if name in self._modules or self._sources.get(name, source).text != source.text:
            how = "both" if is_patched else "reload"
            self._node.updates.announce(("reload", name), (source, how))
            Namespaces.of(self._node).note_edit(name if is_patched else None)
            self.catalog.assigned -= {(name, each) for each in vars(module)}
        self._remember(name, module, source)
        return True

    def _remember(self, name: str, module: ModuleType, source: ModuleSource) -> None:
        self.catalog.add_module(name, module, source)
        self._watch.add(name, vars(module))
        self._copies[name], self._codes[name] = dict(vars(module)), _codes_in(module)
        self._has_new_code = True
        observer_of(self._node).on_loaded(name)

    def _find_patches(self) -> None:
        """After each cell, find the functions that `%autoreload` has changed with no import."""
        if (shell := ipython()) is None or self._last_cell is shell.last_execution_result:
            return
        self._last_cell, self._has_new_code = shell.last_execution_result, True
        for name, module in list(self._modules.items()):
            if self._codes[name] != (codes := _codes_in(module)):
                self._codes[name] = codes
                with contextlib.suppress(OSError):
                    source = read_source(self._sources[name].file)
                    if source.text != self._sources[name].text and _compiles(source):
                        self._node.updates.announce(("patch", name), (source, "patch"))
                        Namespaces.of(self._node).note_edit(name)
                        self._remember(name, module, source)

    # Assignments

    def _find_assignments(self, module: str) -> None:
        """Announce what has been bound since the last scan, unless the module bound it itself."""
        before, now = self._copies[module], dict(vars(self._modules[module]))
        self._copies[module] = now
        changed = {
            name
            for name in now.keys() | before
            if now.get(name, _GONE) is not before.get(name, _GONE)
            and is_setting(name, now.get(name))
        }
        if own := facts_about(self._sources[module].text).own & changed:
            changed -= own - self._assigned_from_outside(module, self._assignments_in_code())
        for name in changed:
            self._announce(module, name, now.get(name, _GONE))

    def _find_earlier_assignments(self, module: str, assignments: _Assignments) -> None:
        """Announce what was assigned to a module before the first scan that saw it."""
        facts = facts_about(self._sources[module].text)
        from_outside = self._assigned_from_outside(module, assignments)
        for name, value in list(vars(self._modules[module]).items()):
            if not is_setting(name, value):
                continue
            if name in facts.constants and name not in facts.own:
                first = facts.constants[name]
                is_assigned = type(value) is not type(first) or value != first
            elif name in facts.defined and name not in from_outside:
                is_assigned = getattr(value, "__qualname__", None) != name
            else:
                is_foreign = facts.bound is not None and name not in facts.bound and name[0] != "_"
                is_assigned = is_foreign or name in from_outside
            if is_assigned:
                self._announce(module, name, value)

    def _assigned_from_outside(self, name: str, assignments: _Assignments) -> set[str]:
        module, last_name = self._modules[name], name.rpartition(".")[2]
        return {
            attribute
            for pairs, space in assignments
            if space is not vars(module)
            for owner, attribute in pairs
            if owner == last_name or space.get(owner) is module
        }

    def _announce(self, module: str, name: str, value: Any) -> None:
        observer_of(self._node).on_assigned(module, name)
        self.catalog.assigned.add((module, name))
        try:
            self._node.updates.announce(
                ("global", module, name), () if value is _GONE else (value,)
            )
        except Exception as error:
            warn_at_call_site(
                f"`{module}.{name}` was assigned here, but cannot be copied ({error}), so the loci "
                "keep their own. Assign dc.ref(...), or assign it in a function that runs there"
            )

    # The user's code

    def _assignments_in_code(self) -> _Assignments:
        """List the attributes that the user's code assigns, in all that has run or may have."""
        texts: list[tuple[str | bytes, Globals]] = [
            (self._sources[name].text, vars(module)) for name, module in self._modules.items()
        ]
        if (shell := ipython()) is not None:
            texts += ((cell, shell.user_ns) for cell in shell.user_ns.get("_ih", ()))
        spaces = {getattr(main := sys.modules["__main__"], "__file__", ""): vars(main)}
        spaces.update((frame.f_code.co_filename, frame.f_globals) for frame in _users_frames())
        texts += ((_text_of(file), space) for file, space in spaces.items())
        return [(pairs, space) for text, space in texts if (pairs := facts_about(text).assigns)]

    def _new_code(self) -> Iterator[Text]:
        """Yield the script, what is running, and the cells that have run since the last time."""
        main = vars(sys.modules["__main__"])
        yield Text(_text_of(main.get("__file__") or ""), main, "<module>", 0)
        for frame in _users_frames():
            code, line = frame.f_code, frame.f_lineno or 0
            yield Text(_text_of(code.co_filename), frame.f_globals, code.co_name, line)
        if (shell := ipython()) is not None:
            cells = shell.user_ns.get("_ih", [])[self._cells_read : -1]
            self._cells_read += len(cells)
            yield from (Text(cell, shell.user_ns, "<module>", inf) for cell in cells)


#: For each text, its `Facts.assigns` and its globals.
_Assignments = list[tuple[frozenset[tuple[str, str]], Globals]]


def _frames() -> Iterator[FrameType]:
    frame: Any = sys._getframe()
    while (frame := frame.f_back) is not None:
        yield frame


def _users_frames() -> Iterator[FrameType]:
    for frame in list(_frames()):
        package, file = str(frame.f_globals.get("__package__")), frame.f_code.co_filename
        if is_users_module(package, file + ".py"):
            yield frame


def _text_of(file: str) -> str:
    return "".join(linecache.getlines(file))


def _codes_in(module: ModuleType) -> list[CodeType]:
    """List the code of the functions and methods that were defined in a module."""
    functions = functions_in(list(vars(module).values()), module.__name__)
    return [function.__code__ for function in functions if function.__globals__ is vars(module)]


def _compiles(source: ModuleSource) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source.text, source.file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    return True


# Modules whose top level makes a call


class _TrueOutsideTasks:
    def __bool__(self) -> bool:
        return current_task() is None


def _is_unfinished(space: Globals) -> bool:
    return is_initializing(space.get("__spec__")) is not False


def _share_unfinished() -> Iterator[str]:
    """Let the node's tasks use the modules that this thread is importing, and yield their names.

    Pickle imports the module of each class. On another thread it would wait for the import to end,
    while the import waits for the call. The tasks get the module as it stands instead, as a
    circular import does. Python resets the flag when the import has finished.
    """
    for frame in list(_frames()):
        if frame.f_code.co_name == "<module>" and _is_unfinished(frame.f_globals):
            set_initializing(frame.f_globals["__spec__"], _TrueOutsideTasks())
            yield frame.f_globals["__spec__"].name
