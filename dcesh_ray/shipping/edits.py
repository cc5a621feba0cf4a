"""A driver's scan, before each call, for what the user has imported or reloaded.

The user's process is watched and never patched. With nothing new, a scan reads the length of
`sys.modules`.
"""

from __future__ import annotations

import _thread
import contextlib
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import PathFinder
from types import CodeType, FrameType, ModuleType
from typing import Any

from dcesh_ray._cpython import is_initializing, set_initializing
from dcesh_ray._frames import is_autoreloading, is_installed
from dcesh_ray.loans.namespaces import Globals
from dcesh_ray.loans.variables import is_users_module
from dcesh_ray.node import Node
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import current_task
from dcesh_ray.shipping.catalog import Catalog, ModuleSource, read_source
from dcesh_ray.shipping.code_walk import functions_in

_GONE = object()


def ipython() -> Any:
    """Return the IPython shell that this process runs, if any."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return None if get_ipython is None else get_ipython()


class Edits(Step):
    """Announces each change to the user's modules, ahead of the call that follows it."""

    def __init__(self, node: Node, catalog: Catalog) -> None:
        self._node = node
        self.catalog = catalog
        self._modules, self._sources = self.catalog.modules, self.catalog.sources
        self._lock = _thread.RLock()
        self._is_scanning = False
        #: Each module's spec and code objects, as the last scan found them.
        self._specs: dict[str, object] = {}
        self._codes: dict[str, list[CodeType]] = {}
        #: The imports that have begun: each one's text, and whether `%autoreload` began it.
        self._begun: dict[str, tuple[ModuleSource, bool]] = {}
        #: The entries of `sys.modules` that have been examined, and its length at that time.
        self._examined: set[str] = set()
        self._count = 0
        self._last_cell: object = None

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
            self.catalog.announce_versions()
        if not self._count:
            self.catalog.programs.update(_share_unfinished())

    def _note_import(
        self, name: str, module: ModuleType, source: ModuleSource, is_patched: bool
    ) -> bool:
        """Record an import or a reload. Return False if it has failed, so the old code stands."""
        self._specs[name] = module.__spec__
        if name in self._modules and not _compiles(source):
            return False
        is_edit = name in self._modules or self._sources.get(name, source).text != source.text
        self._remember(name, module, source)
        if is_edit:
            self._announce(("reload", name), source, "both" if is_patched else "reload")
        return True

    def _announce(self, topic: tuple[str, str], source: ModuleSource, how: str) -> None:
        self._node.updates.announce(topic, (source, how, self.catalog.versions()))

    def _remember(self, name: str, module: ModuleType, source: ModuleSource) -> None:
        self.catalog.add_module(name, module, source)
        self._codes[name] = _codes_in(module)

    def _find_patches(self) -> None:
        """After each cell, find the functions that `%autoreload` has changed with no import."""
        if (shell := ipython()) is None or self._last_cell is shell.last_execution_result:
            return
        self._last_cell = shell.last_execution_result
        for name, module in list(self._modules.items()):
            if self._codes[name] != (codes := _codes_in(module)):
                self._codes[name] = codes
                with contextlib.suppress(OSError):
                    source = read_source(self._sources[name].file)
                    if source.text != self._sources[name].text and _compiles(source):
                        self._remember(name, module, source)
                        self._announce(("patch", name), source, "patch")
                        self.catalog.announce_versions()


def _frames() -> Iterator[FrameType]:
    frame: Any = sys._getframe()
    while (frame := frame.f_back) is not None:
        yield frame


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
