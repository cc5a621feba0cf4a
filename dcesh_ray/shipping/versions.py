"""In a named network's driver: a version for each top-level module or package of the user's.

A version covers the package's whole text, and that of every package which it can import. So a node
can let all who have one version share its modules, and keep those of other versions apart.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import linecache
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from dcesh_ray.node import Node
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.shipping.catalog import Catalog, ModuleSource, Version
from dcesh_ray.shipping.facts import facts_about, parse_again

#: Of a package, this much is read beside the modules that the driver has imported.
MOST_BYTES, _MOST_FOLDERS = 16 * 2**20, 1000
#: The topic of the bulletin that has a driver's versions.
VERSIONS = ("versions", "")


class ReleasedModules(NamedTuple):
    """A driver's modules, as a release has them."""

    driver: NodeId
    versions: dict[str, Version]
    sources: dict[str, ModuleSource]
    #: All the top-level names of the user's, also of the modules that have stayed behind.
    names: frozenset[str]
    #: The lines of the notebook cells whose code has left the driver, by their files.
    cells: dict[str, list[str]]

    def __call__(self) -> ReleasedModules:
        """It is loaded as code is, and has no fragments."""
        return self


class _Package(NamedTuple):
    sources: dict[str, ModuleSource]
    digest: bytes
    imports: frozenset[str]
    registers: bool
    is_whole: bool


class VersionedCatalog(Catalog):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._lock = RLock()
        self._packages: dict[str, _Package] = {}
        #: The packages that a release has had. Their text stays as it was until it is reloaded.
        self._released: set[str] = set()
        #: The latest versions, and those that have been announced, once any code has been lent.
        self._latest: dict[str, Version] = {}
        self._told: dict[str, Version] | None = None

    def before_lending(self) -> None:
        super().before_lending()
        with self._lock:
            if self._told is None:
                self._told = {}
                self.announce_versions()

    def announce_versions(self) -> None:
        with self._lock:
            if self._told is not None and (versions := self.versions()) != self._told:
                self._told = versions
                self.node.updates.announce(VERSIONS, versions)

    def versions(self) -> dict[str, Version]:
        """Return the versions of what the driver has imported or lent, and of what that imports."""
        with self._lock:
            for name, source in list(self.sources.items()):
                known = self._packages.get(_top(name))
                if known and (own := known.sources.get(name)) and own.text != source.text:
                    del self._packages[_top(name)]
            reached = self._reached(map(_top, list(self.sources)), {})
            # What a package registers with another is a part of that one's state.
            owners: dict[str, set[str]] = {}
            for name in (name for name in reached if self._package(name).registers):
                for other in self._package(name).imports:
                    owners.setdefault(other, set()).add(name)
            before, latest = (
                self._latest,
                {name: self._version_of(name, owners) for name in reached},
            )
            self._latest = latest
            if any(latest.get(name, old).digest != old.digest for name, old in before.items()):
                self.before_change()
            return latest

    def _version_of(self, name: str, owners: dict[str, set[str]]) -> Version:
        needs = sorted(self._reached([name], owners))
        packages = [self._package(each) for each in needs]
        digest = hashlib.sha256(b"".join(each.digest for each in packages)).hexdigest()
        files = (each.sources[top].file for top, each in zip(needs, packages, strict=True))
        folders = sorted({os.path.dirname(file) for file in files if file})
        return Version(digest, tuple(folders), tuple(needs))

    def _reached(self, names: Iterable[str], owners: dict[str, set[str]]) -> list[str]:
        found = list(dict.fromkeys(names))
        for name in found:
            found += self._package(name).imports.union(owners.get(name, ())).difference(found)
        return [name for name in found if self._package(name).sources]

    def _package(self, name: str) -> _Package:
        if (package := self._packages.get(name)) is None:
            sources, is_whole = self._read_package(name)
            digest = hashlib.sha256()
            for each, source in sorted(sources.items()):
                digest.update(b"%s %d %s" % (each.encode(), len(source.text), source.text))
            others = self.names - {name}
            # Most files do not mention the user's other packages, and so need not be parsed.
            words = [each.encode() for each in others]
            texts = [s.text for s in sources.values() if any(word in s.text for word in words)]
            imports = others & frozenset().union(*map(_imports_in, texts))
            registers = bool(imports) and any(facts_about(text).registers for text in texts)
            package = _Package(sources, digest.digest(), imports, registers, is_whole)
            self._packages[name] = package
        return package

    def _read_package(self, top: str) -> tuple[dict[str, ModuleSource], bool]:
        """Read a package's modules, those near the top first. Say whether that was all of them."""
        sources: dict[str, ModuleSource] = {}
        names, size, folders, is_whole = [top], 0, 0, True
        for name in names:
            is_in_use = name in self.sources or name in self.children
            if not is_in_use and (size > MOST_BYTES or folders > _MOST_FOLDERS):
                is_whole = False
                continue
            with contextlib.suppress(OSError):
                if (source := self.peek(name, top in self._released)) is not None:
                    sources[name] = source
                    size, folders = size + len(source.text), folders + (source.modules is not None)
                    children = sorted(source.modules or ())
                    names += (f"{name}.{each}" for each in children if each != "__init__")
        return sources, is_whole

    def read_for_import(self, name: str) -> ModuleSource | None:
        if (source := super().read_for_import(name)) is None:
            return None
        versions = self.versions()
        self.announce_versions()
        needs = versions[_top(name)].needs if _top(name) in versions else ()
        return source._replace(versions={each: versions[each] for each in needs})

    def may_be_named_in(self, pickled: Any) -> bool:
        names = tuple(self.children.get("", ()))
        return bool(names and _any_of(names).search(pickled))

    def for_release(self) -> ReleasedModules:
        self.before_lending()
        with self._lock:
            while new := self.versions().keys() - self._released:
                self._released |= new
                for name in new:  # A file that nobody has imported may have been edited.
                    self._packages.pop(name, None)
            self.announce_versions()
            versions = self._latest
            packages = {name: self._package(name) for name in versions}
        for name in (name for name, package in packages.items() if not package.is_whole):
            warnings.warn(
                f"`{name}` has more than {MOST_BYTES >> 20} MiB of Python or {_MOST_FOLDERS:,} "
                "folders, so the network keeps only a part. Import what a job needs before you "
                "start it",
                stacklevel=1,
            )
        found = {name: it for package in packages.values() for name, it in package.sources.items()}
        # A file may be newer than its package's version, and then is listed in its parent.
        for name in [name for name in list(self.sources) if name not in found]:
            for each in (name, name.rpartition(".")[0]) if _top(name) in packages else ():
                found |= {each: source} if each and (source := self.read(each)) else {}
        sources = {name: self.with_settings(name, source) for name, source in found.items()}
        cached = {file: linecache.cache.get(file, ()) for file in list(self.lent_files)}
        # A cell has no time of change, as there is no file to read it from.
        cells = {f: it[2] for f, it in cached.items() if len(it) == 4 and it[1] is None}
        return ReleasedModules(self.node.node_id, versions, sources, self.names, cells)


def _top(name: str) -> str:
    return name.partition(".")[0]


@functools.lru_cache(maxsize=1)
def _any_of(names: tuple[str, ...]) -> re.Pattern[bytes]:
    return re.compile("|".join(map(re.escape, names)).encode())


@functools.lru_cache(maxsize=4096)
def _imports_in(text: bytes) -> frozenset[str]:
    """Return the top-level names that a text imports, also inside its functions."""
    found: set[str] = set()
    for node in ast.walk(parse_again(text) or ast.Module([], [])):
        if isinstance(node, ast.Import):
            found.update(_top(each.name) for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            found.add(_top(node.module))
    return frozenset(found)
