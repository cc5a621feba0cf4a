"""The user's own modules as a driver has them: where they are, and their text."""

from __future__ import annotations

import contextlib
import importlib.util
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray._frames import is_installed
from dcesh_ray.loans.variables import SENT_APART, is_users_module
from dcesh_ray.node import Node
from dcesh_ray.node.code import UserModules
from dcesh_ray.node.updates import MODULES
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.shipping.facts import Facts, facts_about

#: The names in a package. Each maps to True for a package, False for a module, and None for a
#: folder with no `__init__.py`.
Listing = dict[str, bool | None]


class Version(NamedTuple):
    """Names one state of a top-level module or package, and of all that it can import."""

    digest: str
    #: Where the driver has those packages, and their names.
    folders: tuple[str, ...]
    needs: tuple[str, ...]


class ModuleSource(NamedTuple):
    """All that a node needs to import one module."""

    #: A namespace package has no file, and this is then "".
    file: str
    text: bytes
    #: Only a package has these.
    modules: Listing | None = None
    folders: tuple[str, ...] = ()
    #: For an import: whether the driver has run the module, and the numbers and text in the
    #: modules that it imports, by module and name. Its top level may make things from those.
    has_run: bool = True
    settings: dict[tuple[str, str], Any] | None = None
    #: In a named network: the versions of its package, and of those that it can import.
    versions: dict[str, Version] | None = None


def read_source(file: str) -> ModuleSource:
    path = Path(file)
    if path.name != "__init__.py":
        return ModuleSource(file, path.read_bytes())
    return ModuleSource(file, path.read_bytes(), _list([path.parent]), (str(path.parent),))


class Catalog(UserModules):
    """Lends the modules in the user's folders, and those that the driver got by any other way."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self._added: list[Path] = []
        #: The top-level names that have been announced, and the files whose code may have left.
        self.names: frozenset[str] = frozenset()
        self.lent_files: set[str] = set()
        #: The modules that the driver has imported. `Edits` fills this and the next two.
        self.modules: dict[str, ModuleType] = {}
        #: Each module's text when it was imported or first lent. A later edit needs a reload.
        self.sources: dict[str, ModuleSource] = {}
        #: The modules whose top level made a call. No node imports one of these unless it must.
        self.programs: set[str] = set()
        #: The names in each package that lead to an imported module. The top level is "".
        self.children: dict[str, Listing] = {}

    def add_folder(self, folder: Path) -> None:
        folder = folder.absolute()
        self._added = [folder, *(other for other in self._added if other != folder)]

    def add_module(self, name: str, module: ModuleType, source: ModuleSource) -> None:
        self.modules[name], self.sources[name] = module, source
        is_package: bool | None = source.modules is not None
        while name:
            name, _, child = name.rpartition(".")
            self.children.setdefault(name, {}).setdefault(child, is_package)
            is_package = None

    def _folders(self) -> list[Path]:
        """List the folders on the driver's path that hold no installed package."""
        on_path = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        return [*self._added, *(Path(path) for path in on_path if not is_installed(path))]

    # Lending

    def before_lending(self) -> None:
        self.announce_names()

    def announce_names(self) -> None:
        names = frozenset([*_list(self._folders()), *self.children.get("", ())])
        if (names := names.difference(SENT_APART)) != self.names:
            self.names = names
            self.node.updates.announce(MODULES, tuple(names))

    def announce_versions(self) -> None:
        """Only a named network has versions: see `versions.py`."""

    def versions(self) -> dict[str, Version]:
        return {}

    def note_lent(self, file: str) -> None:
        self.lent_files.add(file)

    def read(self, name: str) -> ModuleSource | None:
        return self.peek(name, is_lent=True)

    def peek(self, name: str, is_lent: bool = False) -> ModuleSource | None:
        """Read a module. Once it `is_lent`, it keeps that text until it is reloaded."""
        is_imported = name in self.modules
        source = self.sources[name] if is_imported else self._read_unimported(name, is_lent)
        if source is None or name not in self.children:
            return source
        return source._replace(modules=self.children[name] | (source.modules or {}))

    def _read_unimported(self, name: str, is_lent: bool) -> ModuleSource | None:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file is not None and not is_users_module(name, file):
            return None
        if (found := _find(name, self._folders())) is None:
            # A module that was loaded by its path may name a package that exists nowhere.
            return ModuleSource("", b"", {}) if name in self.children else None
        known = self.sources.get(name)
        if known is not None and known.file == found.file and found.file:
            return known
        if is_lent:
            self.sources[name] = found
        return found

    # What a node gets by importing

    def read_for_import(self, name: str) -> ModuleSource | None:
        source = self.read(name)
        return source and self.with_settings(name, source)

    def with_settings(self, name: str, source: ModuleSource) -> ModuleSource:
        package = name if source.modules is not None else name.rpartition(".")[0]
        imported = {
            each
            for _, each, _ in _imported_by([facts_about(source.text)], {"__package__": package})
        }
        settings = {
            (module, key): value
            for module in imported & self.modules.keys() - {name}
            for key, value in list(vars(self.modules[module]).items())
            if is_plain(value) and not key.startswith("__")
        }
        return source._replace(has_run=name in self.modules, settings=settings)

    def imported_for_effect(self, space: dict[str, Any], file: str) -> list[str]:
        """List the imports that code with these globals may count on without naming them.

        These are the imports whose names its file never reads, and the user's modules that
        register something. To import all the others would repeat work that is the driver's.
        """
        cells = space.get("_ih", ()) if "get_ipython" in space else ()
        texts = [facts_about(text) for text in cells or ["".join(linecache.getlines(file))]]
        read = frozenset().union(*(facts.read for facts in texts))
        found, waiting = [], [str(space.get("__name__"))]
        for name, module, is_module in _imported_by(texts, space):
            waiting.append(module)
            if is_module and name not in read and not file.endswith("__init__.py"):
                # A notebook imports its libraries long before it reads their names.
                top = module.partition(".")[0]
                is_library = top not in sys.stdlib_module_names and top not in SENT_APART
                found += [module] if module in self.modules or (is_library and not cells) else []
        seen = set()
        for module in waiting:
            if module in self.modules and module not in seen:
                seen.add(module)
                facts = facts_about(self.sources[module].text)
                found += [module] if facts.registers else []
                imports = _imported_by([facts], vars(self.modules[module]))
                waiting += (each for _, each, _ in imports)
                waiting.append(module.rpartition(".")[0])
        return [module for module in found if module not in self.programs]


def _imported_by(texts: list[Facts], space: dict[str, Any]) -> Iterator[tuple[str, str, bool]]:
    """Yield each import's name and its module, and whether it names that module itself."""
    for name, dotted in (each for facts in texts for each in facts.imports):
        with contextlib.suppress(ImportError):
            dotted = importlib.util.resolve_name(dotted, space.get("__package__"))
            is_module = dotted in sys.modules
            yield name, dotted if is_module else dotted.rpartition(".")[0], is_module


def _find(name: str, folders: list[Path]) -> ModuleSource | None:
    """Find a module as Python does: a file wins, and else all folders of its name are one."""
    first, _, rest = name.partition(".")
    stems = [folder / first for folder in folders]
    files = (file for stem in stems for file in (stem / "__init__.py", stem.with_suffix(".py")))
    file = next(filter(os.path.isfile, files), None)
    if rest:
        return _find(rest, [file.parent] if file and file.name == "__init__.py" else stems)
    if file is not None:
        return read_source(str(file))
    portions = dict.fromkeys(str(stem) for stem in stems if _list([stem]))
    return ModuleSource("", b"", _list(stems), tuple(portions)) if portions else None


def _list(folders: Iterable[Path]) -> Listing:
    listing: Listing = {}
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                name = entry.name.removesuffix(".py")
                if not name.isidentifier() or listing.get(name) is not None:
                    continue
                if name != entry.name:
                    listing[name] = False
                elif entry.is_dir():
                    listing[name] = os.path.isfile(os.path.join(entry, "__init__.py")) or None
    return listing
