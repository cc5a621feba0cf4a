"""The Ray actor class. It brings the driver's copy of this package to machines that lack it.

This module is pickled by value, so at its top it may import only the standard library.
"""

from __future__ import annotations

import hashlib
import importlib
import importlib.machinery
import importlib.util
import pickle
import pkgutil
import socket
import sys
import threading
import time
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

_PURE_PACKAGES = ("cloudpickle", "dcesh_ray")
_OLDEST_GREENLET = 3
#: The classes that can do an actor's work.
LOCUS, MAILBOX = "transports.ray.actor:LocusActor", "transports.ray.mailbox:Mailbox"
KEEPER = "cluster.keeper_actor:KeeperActor"


class Parcel(NamedTuple):
    """What a machine needs from the driver."""

    python: tuple[int, int]
    packages: dict[str, tuple[str, bytes]]  # Each package's digest, and its compressed sources.
    version: str = ""


def pack() -> Parcel:
    packages = {}
    for package in _PURE_PACKAGES:
        sources = _installed_sources(package)
        packages[package] = (_digest(sources), zlib.compress(pickle.dumps(sources), 1))
    return Parcel(sys.version_info[:2], packages, sys.modules["dcesh_ray"].__version__)


class DceshNode:
    """The actor of one node.

    It only starts the node, and leaves the rest to `LocusActor`, `KeeperActor` or `Mailbox`.
    """

    def __init__(self, node_id: str, parcel: Parcel, host: str = LOCUS, *settings: Any) -> None:
        # Ray would bury an error raised here in its report of the actor's death.
        self.failure = _misfit(parcel)
        self.version = version_of(parcel)
        if self.failure:
            return
        try:
            for package, (digest, sources) in parcel.packages.items():
                if _digest(_installed_sources(package)) != digest:
                    _Importer(package, pickle.loads(zlib.decompress(sources))).install()
            self.host = pkgutil.resolve_name(f"dcesh_ray.{host}")(node_id, *settings)
        except ModuleNotFoundError as error:
            self.failure = _lacks(str(error.name).partition(".")[0])

    def ready(self) -> Any:
        if self.failure:
            address = sys.modules["ray"].util.get_node_ip_address()
            raise ImportError(f"machine {socket.gethostname()} ({address}) {self.failure}")
        return self.host.place()

    def occupy(self) -> int:
        """Hold a thread for a moment, so that the next call takes another, and tell which it is."""
        time.sleep(0.005)
        return threading.get_ident()

    def exchange(self, sealed: Any) -> Any:
        return self.host.exchange(sealed)

    def listen(self, *args: Any) -> Any:
        return self.host.listen(*args)

    def relay(self, *args: Any) -> Any:
        return self.host.relay(*args)

    def hold(self, *args: Any) -> Any:
        return self.host.hold(*args)

    def held_for(self, *args: Any) -> Any:
        return self.host.held_for(*args)

    def save(self) -> None:
        self.host.save()

    def mail(self, action: str, *args: Any) -> Any:
        """Call one of a mailbox's own methods."""
        return getattr(self.host, action)(*args)

    def welcome(self, version: str, *args: Any) -> Any:
        """Admit a driver to a keeper.

        Every version has this method, and answers a driver of another version with its own version.
        """
        if self.failure:
            self.ready()
        return self.host.welcome(*args) if version == self.version else self.version

    def step_down(self, force: bool) -> str | None:
        """Have a keeper make way for one of any version. Return why it will not, or None."""
        return self.host.step_down(force)  # type: ignore[no-any-return]


def version_of(parcel: Parcel) -> str:
    """Return a text that is equal for two processes only if they run the very same code."""
    python = ".".join(map(str, parcel.python))
    return f"dcesh-ray {parcel.version} ({parcel.packages['dcesh_ray'][0][:12]}) on Python {python}"


def _misfit(parcel: Parcel) -> str | None:
    if sys.version_info[:2] != parcel.python:
        ours, theirs = (".".join(map(str, v[:2])) for v in (sys.version_info, parcel.python))
        return f"runs Python {ours}, and the driver runs {theirs}; use the same on both"
    try:
        version = importlib.import_module("greenlet").__version__
    except ImportError:
        return _lacks("greenlet")
    if int(version.partition(".")[0]) < _OLDEST_GREENLET:
        return _lacks(f"greenlet>={_OLDEST_GREENLET}", f" (it has {version})")
    return None


def _lacks(requirement: str, instead: str = "") -> str:
    return (
        f"lacks {requirement}{instead}; run `pip install '{requirement}'` there, "
        f"or add `runtime_env: {{pip: [{requirement}]}}` to the topology"
    )


def _installed_sources(package: str) -> dict[str, bytes]:
    """Return the package's modules, by their paths from the folder that holds the package."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return {}
    if isinstance(sources := getattr(spec.loader, "sources", None), dict):
        return sources  # This process is itself a node, and was sent the package.
    folder = Path(spec.origin).parent
    return {
        path.relative_to(folder.parent).as_posix(): path.read_bytes()
        for path in sorted(folder.rglob("*.py"))
        if path.is_file()
    }


def _digest(sources: dict[str, bytes]) -> str:
    digest = hashlib.sha256()
    for path, source in sources.items():
        digest.update(f"{path}:{len(source)}:".encode() + source)
    return digest.hexdigest()


class _Importer:
    """Imports one package from memory, ahead of any other version on the machine."""

    def __init__(self, package: str, sources: dict[str, bytes]) -> None:
        self.package, self.sources = package, sources

    def install(self) -> None:
        for name in [name for name in sys.modules if name.partition(".")[0] == self.package]:
            del sys.modules[name]
        sys.meta_path.insert(0, self)

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        if (file := self._file(name)) is None:
            return None
        loader: Any = self
        spec = importlib.machinery.ModuleSpec(
            name, loader, origin=f"/<driver>/{file}", is_package=file.endswith("/__init__.py")
        )
        spec.has_location = True
        return spec

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        source = self.get_source(module.__name__)
        exec(compile(source, str(module.__file__), "exec", dont_inherit=True), vars(module))

    def get_source(self, name: str) -> str:
        return importlib.util.decode_source(self.sources[str(self._file(name))])

    def _file(self, name: str) -> str | None:
        stem = name.replace(".", "/")
        return next((f for f in (f"{stem}/__init__.py", f"{stem}.py") if f in self.sources), None)
