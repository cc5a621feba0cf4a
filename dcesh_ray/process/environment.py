"""In a network with no name, loci follow the script's environment variables and working folder."""

from __future__ import annotations

import os
import re
import socket
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._cpython import raw_environment

#: How many threads BLAS and OpenMP get. They read it when they are first imported.
THREADS_VARIABLE = "OMP_NUM_THREADS"
#: Ray gives each actor its own values of these.
_RAYS = re.compile(
    rf"RAY_.*|.*_VISIBLE_.*|ONEAPI_DEVICE_SELECTOR|PYTHON(PATH|HASHSEED)|{THREADS_VARIABLE}"
)
#: These list one machine's folders.
_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH")


class Environment(NamedTuple):
    host: str
    #: Each variable that has changed since the driver connected. None stands for one that is unset.
    variables: dict[str, str | None]
    #: The working folder and its identity on that machine, unless it has been deleted.
    folder: tuple[str, tuple[int, int]] | None
    #: Whether the script has changed its folder since it connected.
    has_moved: bool


def _identity(path: str) -> tuple[int, int]:
    found = os.stat(path)
    return found.st_dev, found.st_ino


def _working_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:
        return None


class EnvironmentWatch:
    def __init__(self) -> None:
        self._first, self._first_folder = dict(os.environ), _working_folder()
        self._raw: dict[Any, Any] | None = None
        self._folder = self._first_folder
        self._changed: set[str] = set()
        self._has_moved = False

    def changed_environment(self) -> Environment | None:
        folder = _working_folder()
        if folder == self._folder and raw_environment == self._raw:
            return None
        self._raw, self._folder = raw_environment.copy(), folder
        self._has_moved |= folder != self._first_folder
        now = dict(os.environ)
        self._changed.update(name for name, _ in now.items() ^ self._first.items())
        variables = {name: now.get(name) for name in self._changed if not _RAYS.fullmatch(name)}
        place = None
        with suppress(OSError):
            place = None if folder is None else (folder, _identity(folder))
        return Environment(socket.gethostname(), variables, place, self._has_moved)


class EnvironmentFollower:
    """Makes only the driver's new changes, so that what the locus has set for itself stays."""

    def __init__(self, fixed: Collection[str] = (), has_own_folder: bool = False) -> None:
        """The topology sets the `fixed` variables, and may give the locus a folder to start in."""
        self._fixed, self._has_own_folder = fixed, has_own_folder
        self._latest = Environment("", {}, None, False)

    def follow(self, environment: Environment) -> None:
        before, self._latest = self._latest, environment
        is_near = environment.host == socket.gethostname()
        for name, value in environment.variables.items() - before.variables.items():
            if name in self._fixed or (name in _SEARCH_PATHS and not is_near):
                continue
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        is_wanted = environment.has_moved or not self._has_own_folder
        if is_near and is_wanted and environment.folder not in (None, before.folder):
            path, identity = environment.folder
            with suppress(OSError):  # Two machines, or two containers, can have one host name.
                if _identity(path) == identity:
                    os.chdir(path)
