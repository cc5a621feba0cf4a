"""The user's own modules as a driver has them: where they are, and their text."""

from __future__ import annotations

import contextlib
import importlib.util
import linecache
import os
import sys
import warnings
from collections import deque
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

#: A named network keeps this much of the modules that its driver has not imported.
MOST_MODULE_BYTES = 16 * 2**20
_MOST_FOLDERS = 1000

#: The names in a package. Each maps to True for a package, False for a module, and None for a
#: folder with no `__init__.py`.
Listing = dict[str, bool | None]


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


def read_source(file: str) -> ModuleSource:
    path = Path(file)
    if path.name != "__init__.py":
        return ModuleSource(file, path.read_bytes())
    return ModuleSource(file, path.read_bytes(), _list([path.parent]), (str(path.parent),))


class Catalog(UserModules):
    """Lends the modules in the user's folders, and those that the driver got by any other way."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._added: list[Path] = []
        self._announced: frozenset[str] = frozenset()
        #: The modules that the driver has imported. `Edits` fills this and the next two.
        self.modules: dict[str, ModuleType] = {}
        #: Each module's text when it was imported or first lent. A later edit needs a reload.
        self.sources: dict[str, ModuleSource] = {}
        #: The modules whose top level made a call. No node imports one of these unless it must.
        self.programs: set[str] = set()
        #: The names in each package that lead to an imported module. The top level is "".
        self._children: dict[str, Listing] = {}

    def add_folder(self, folder: Path) -> None:
        folder = folder.absolute()
        self._added = [folder, *(other for other in self._added if other != folder)]

    def add_module(self, name: str, module: ModuleType, source: ModuleSource) -> None:
        self.modules[name], self.sources[name] = module, source
        is_package: bool | None = source.modules is not None
        while name:
            name, _, child = name.rpartition(".")
            self._children.setdefault(name, {}).setdefault(child, is_package)
            is_package = None

    def _folders(self) -> list[Path]:
        """List the folders on the driver's path that hold no installed package."""
        on_path = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        return [*self._added, *(Path(path) for path in on_path if not is_installed(path))]

    # Lending

    def announce_names(self) -> None:
        names = frozenset([*_list(self._folders()), *self._children.get("", ())])
        if names != self._announced:
            self._announced = names
            self._node.updates.announce(MODULES, tuple(names.difference(SENT_APART)))

    def read(self, name: str) -> ModuleSource | None:
        source = self.sources[name] if name in self.modules else self._read_unimported(name)
        if source is None or name not in self._children:
            return source
        return source._replace(modules=self._children[name] | (source.modules or {}))

    def _read_unimported(self, name: str) -> ModuleSource | None:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file is not None and not is_users_module(name, file):
            return None
        if (found := _find(name, self._folders())) is None:
            # A module that was loaded by its path may name a package that exists nowhere.
            return ModuleSource("", b"", {}) if name in self._children else None
        known = self.sources.get(name)
        if known is None or known.file != found.file or not found.file:
            self.sources[name] = found
        return self.sources[name]

    def read_all(self) -> dict[str, ModuleSource]:
        imported = filter(None, [*self.modules, *self._children])
        found = {name: source for name in imported if (source := self.read(name)) is not None}
        size = sum(len(source.text) for source in found.values())
        for name in self._all_names():
            with contextlib.suppress(OSError):
                if name not in found and (source := self.read(name)) is not None:
                    size += len(source.text)
                    if size > MOST_MODULE_BYTES:
                        break
                    found[name] = source
        if size > MOST_MODULE_BYTES:
            warnings.warn(
                f"your folders have more than {MOST_MODULE_BYTES >> 20} MiB of Python, so the "
                "network keeps only a part. Import what a job needs before you start it",
                stacklevel=1,
            )
        return found

    def _all_names(self) -> Iterator[str]:
        """Yield the names of all modules in the folders, those near the top first."""
        waiting = deque((folder, "") for folder in self._folders())
        for _ in range(_MOST_FOLDERS):
            if not waiting:
                return
            folder, package = waiting.popleft()
            for name in _list([folder]):
                if package or name not in SENT_APART:
                    yield package + name
                    if (folder / name).is_dir() and not is_installed(str(folder / name)):
                        waiting.append((folder / name, f"{package}{name}."))

    # What a node gets by importing

    def read_for_import(self, name: str) -> ModuleSource | None:
        if (source := self.read(name)) is None:
            return None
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
