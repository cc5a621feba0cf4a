"""The user's own modules, for machines that do not have the user's files.

The roster lists their names. A node asks the driver for a module's source when it imports one
that it cannot find itself, so nothing is packed up beforehand, however large the folder.
"""

from __future__ import annotations

import contextlib
import importlib.util
import linecache
import os
import site
import sys
import threading
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from dcesh_ray.node import DRIVER, Node

#: A module's file, its source, and for a package, its modules' names.
Found = tuple[str, bytes, list[str] | None]


class UserFolders:
    """The driver's end: the folders on its path that hold no installed package."""

    def __init__(self) -> None:
        self._added: list[Path] = []

    def add(self, folder: Path) -> None:
        folder = folder.absolute()
        self._added = [folder, *(other for other in self._added if other != folder)]

    def _folders(self) -> list[Path]:
        installed = [sys.base_prefix + os.sep + "lib", *site.getsitepackages(), site.USER_SITE]
        roots = tuple(os.path.abspath(root) for root in installed if root)
        on_path = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        return [*self._added, *(Path(p) for p in on_path if not p.startswith(roots))]

    def names(self) -> frozenset[str]:
        return frozenset(name for folder in self._folders() for name in _modules_in(folder))

    def read(self, name: str) -> Found:
        for folder in self._folders():
            stem = folder.joinpath(*name.split("."))
            if (file := stem / "__init__.py").is_file():
                return str(file), file.read_bytes(), _modules_in(stem)
            if (file := stem.with_suffix(".py")).is_file():
                return str(file), file.read_bytes(), None
            if stem.is_dir() and (modules := _modules_in(stem)):
                return str(stem), b"", modules
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def _modules_in(folder: Path) -> list[str]:
    names = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name.removesuffix(".py")
            if name.isidentifier() and (name != entry.name or entry.is_dir()):
                names.append(name)
    return names


def _read_module(driver: Node, name: str) -> Any:
    assert driver.keeper is not None
    return driver.keeper.read_module(name)


class DriverModules(MetaPathFinder, Loader):
    """A node's end."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._submodules: set[str] = set()

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        # Python holds its global import lock here, so the source is fetched later.
        is_known = name in self._node.roster.modules or name in self._submodules
        return ModuleSpec(name, self) if is_known else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        # The whole thread waits: another task must not meet this module half made.
        answered = threading.Event()
        call = self._node.tell(DRIVER, _read_module, name, on_end=lambda _: answered.set())
        answered.wait()
        file, source, modules = call.result()
        module.__file__ = file
        if modules is not None:
            assert module.__spec__ is not None
            module.__path__ = module.__spec__.submodule_search_locations = []
            module.__package__ = name
            self._submodules.update(f"{name}.{child}" for child in modules)
        text = importlib.util.decode_source(source)
        linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        exec(compile(text, file, "exec", dont_inherit=True), vars(module))
