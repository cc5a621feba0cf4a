"""Where the user's own modules are."""

from __future__ import annotations

import contextlib
import os
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dcesh_ray._frames import is_installed

#: The driver sends these itself, as each node starts.
SENT_APART = ("dcesh_ray", "cloudpickle", "__main__", "__mp_main__")
_MOST_FOLDERS = 1000


class Source(NamedTuple):
    file: str
    text: bytes
    #: For a package, the names of its modules.
    modules: list[str] | None


def read_source(file: str) -> Source:
    path = Path(file)
    modules = _modules_in(path.parent) if path.name == "__init__.py" else None
    return Source(file, path.read_bytes(), modules)


class UserFolders:
    """The folders on the driver's path that hold no installed package."""

    def __init__(self) -> None:
        self._added: list[Path] = []

    def add(self, folder: Path) -> None:
        folder = folder.absolute()
        self._added = [folder, *(other for other in self._added if other != folder)]

    def _folders(self) -> list[Path]:
        on_path = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        return [*self._added, *(Path(path) for path in on_path if not is_installed(path))]

    def names(self) -> frozenset[str]:
        found = frozenset(name for folder in self._folders() for name in _modules_in(folder))
        return found.difference(SENT_APART)

    def walk(self) -> Iterator[str]:
        """The names of all modules, those near the top first."""
        waiting = deque((folder, "") for folder in self._folders())
        for _ in range(_MOST_FOLDERS):
            if not waiting:
                return
            folder, package = waiting.popleft()
            for name in _modules_in(folder):
                if package or name not in SENT_APART:
                    yield package + name
                    if (folder / name).is_dir() and not is_installed(str(folder / name)):
                        waiting.append((folder / name, f"{package}{name}."))

    def find(self, name: str) -> Source | None:
        for folder in self._folders():
            stem = folder.joinpath(*name.split("."))
            for file in (stem / "__init__.py", stem.with_suffix(".py")):
                if file.is_file():
                    return read_source(str(file))
            if stem.is_dir() and (modules := _modules_in(stem)):
                return Source(str(stem), b"", modules)
        return None


def _modules_in(folder: Path) -> list[str]:
    names = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name.removesuffix(".py")
            if name.isidentifier() and (name != entry.name or entry.is_dir()):
                names.append(name)
    return names
