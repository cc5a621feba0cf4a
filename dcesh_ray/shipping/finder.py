"""The one import finder of a locus. It gives the user's modules the text that the driver has.

The driver announces only their names. A node asks for a module's text when it imports it, so
nothing is packed up beforehand, however large the folder. The rest is importlib's own machinery,
so `pkgutil`, `inspect` and `importlib.resources` meet a real module.
"""

from __future__ import annotations

import importlib.util
import linecache
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.resources.abc import Traversable, TraversableResources
from importlib.resources.readers import MultiplexedPath
from pathlib import Path
from types import ModuleType
from typing import Any

from dcesh_ray._frames import is_installed
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.node import Node
from dcesh_ray.scheduler.task import for_all_callers
from dcesh_ray.shipping.catalog import Listing, ModuleSource, read_source

OnImport = Callable[[ModuleType], None]
Around = Callable[[], AbstractContextManager[object]]
Running = Callable[[ModuleType], AbstractContextManager[object]]
#: Takes a module's name and this machine's file for it, if any. Gives a driver's source, and what
#: its top level is to run inside, or None to use that file.
Fetch = Callable[[str, str | None], tuple[ModuleSource, Running] | None]


class Finder(MetaPathFinder):
    def __init__(
        self, node: Node, fetch: Fetch, after_import: dict[str, OnImport], repeating: Around
    ) -> None:
        """`after_import` has what to do once some libraries are imported.

        A module whose top level has run in the driver runs again inside `repeating()`.
        """
        self.repeating = repeating
        self.node, self.fetch, self._after_import = node, fetch, after_import
        self._submodules: set[str] = set()

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_listed = name.partition(".")[0] in self.node.updates.modules
        if not (
            is_listed or name in Namespaces.of(self.node).mirrors or name in self._after_import
        ):
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        local = next(filter(None, (each.find_spec(name, path, target) for each in others)), None)
        if local is not None and isinstance(local.loader, _DriverLoader | _IntoMirror):
            return local  # It has come from a `_DriversFolder`.
        return self.spec_for(name, local, target)

    def spec_for(self, name: str, local: ModuleSpec | None, target: Any) -> ModuleSpec | None:
        """Make a module's spec from the one that this machine's own files give, if any."""
        listed, spaces = self.node.updates.modules, Namespaces.of(self.node)
        if local is None and name not in listed and name not in self._submodules:
            return None
        spec = local or ModuleSpec(name, None)
        is_users_file = type(spec.loader) is SourceFileLoader and not is_installed(str(spec.origin))
        if name.partition(".")[0] in listed and (spec.loader is None or is_users_file):
            spec.loader = _DriverLoader(self, spec)
        if spec.loader is not None and target is None:
            spec.loader = _IntoMirror(spec.loader, spaces, self._after_import.get(name))  # type: ignore[assignment]
        return spec

    def register(self, name: str, file: str, source: ModuleSource) -> None:
        """Make a module's lines known to tracebacks, and a package's modules to importlib."""
        if file:
            text = importlib.util.decode_source(source.text)
            linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        self._submodules.update(f"{name}.{child}" for child in source.modules or ())
        for folder in source.folders:
            if not os.path.isdir(folder):
                sys.path_importer_cache[folder] = _DriversFolder(self, source.modules or {})


class _DriverLoader(SourceLoader, TraversableResources):  # type: ignore[misc]
    """Loads one module from the driver's text, or from this machine's if the driver has none.

    A file that this machine has keeps its own path, so that the data beside it is found.
    """

    def __init__(self, finder: Finder, spec: ModuleSpec) -> None:
        self._finder, self._spec = finder, spec
        self._fetched: ModuleSource | None = None
        self._running: Running = nullcontext

    @property
    def _source(self) -> ModuleSource:
        self._fetched = self._fetched or self._fetch()
        return self._fetched

    def _fetch(self) -> ModuleSource:
        """Get the source, and complete the spec. `find_spec` cannot, as it holds a global lock."""
        spec, local_folders = self._spec, self._spec.submodule_search_locations
        if (fetched := self._finder.fetch(spec.name, spec.origin)) is not None:
            source, self._running = fetched
            if os.path.exists(source.file):  # This machine's path may lead to an older checkout.
                spec.origin, local_folders = source.file, None
        elif spec.origin is not None:
            source = read_source(spec.origin)
        elif local_folders is not None:
            source = ModuleSource("", b"")
        else:
            raise ModuleNotFoundError(f"No module named {spec.name!r}", name=spec.name)
        spec.origin = spec.origin or source.file or None
        spec.has_location = spec.origin is not None
        if source.modules is not None:
            folders = dict.fromkeys([*(local_folders or ()), *source.folders])
            spec.submodule_search_locations = list(folders)
        self._finder.register(spec.name, spec.origin or "", source)
        return source

    def create_module(self, spec: ModuleSpec) -> None:
        self.get_filename(spec.name)  # importlib is about to copy the spec into the module.

    def exec_module(self, module: ModuleType) -> None:
        source, tenancy = self._source, tables_of(self._finder.node).tenancy
        with (
            self._running(module),
            for_all_callers(),
            tenancy.as_imported(source.settings or {}, source.has_run),
            self._finder.repeating() if source.has_run else nullcontext(),
        ):
            super().exec_module(module)
        module.__package__ = self._spec.parent  # A reload has read the spec before it was whole.

    def is_package(self, fullname: str) -> bool:
        return self._source.modules is not None

    def get_filename(self, fullname: str | None = None) -> str:
        file = self._source.file
        return self._spec.origin or file

    def get_data(self, path: str) -> bytes:
        if path == self.get_filename():
            return self._source.text
        if not os.path.isdir(os.path.dirname(self.get_filename())):
            raise self._no_data()
        return Path(path).read_bytes()

    def get_resource_reader(self, name: str) -> TraversableResources:
        return self

    def files(self) -> Traversable:
        folders = self._spec.submodule_search_locations or [os.path.dirname(self.get_filename())]
        if not (present := [Path(folder) for folder in folders if os.path.isdir(folder)]):
            raise self._no_data()
        return present[0] if self._spec.has_location else MultiplexedPath(*present)

    def _no_data(self) -> FileNotFoundError:
        return FileNotFoundError(
            f"the data files of `{self._spec.name}` are not on `{self._finder.node.locus}`, as "
            "only .py files are sent. Put `runtime_env: {working_dir: .}` in the topology, or "
            "read the file in the driver"
        )


class _DriversFolder:
    """Stands for a package's folder that this machine lacks, so that `pkgutil` can list it."""

    def __init__(self, finder: Finder, listing: Listing) -> None:
        self._finder, self._listing = finder, listing

    def find_spec(self, name: str, target: Any = None) -> ModuleSpec | None:
        return self._finder.spec_for(name, None, target)

    def iter_modules(self, prefix: str = "") -> Iterator[tuple[str, bool]]:
        for name, is_package in sorted(self._listing.items()):
            if is_package is not None and name != "__init__":
                yield prefix + name, is_package


class _IntoMirror:
    """Wraps any loader for one import, so that a module and its mirror are one namespace.

    A pinned function needs only the mirror, as an import might run code that belongs in the driver.
    If the module is imported later, it runs in the mirror, whose globals keep their values.
    """

    def __init__(self, loader: Any, spaces: Namespaces, after_import: OnImport | None) -> None:
        self._loader, self._spaces, self._after_import = loader, spaces, after_import

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> Any:
        made = self._loader.create_module(spec)
        return made or self._spaces.mirror_of(spec.name)

    def exec_module(self, module: Any) -> None:
        space = vars(module)
        module.__loader__ = module.__spec__.loader = self._loader
        state = {each: value for each, value in space.items() if not each.startswith("__")}
        try:
            with for_all_callers():
                self._loader.exec_module(module)
            self._spaces.originals.update(((id(space), each), space.get(each)) for each in state)
        finally:
            space.update(state)
        if self._after_import is not None:
            self._after_import(module)
