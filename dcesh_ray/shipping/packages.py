"""Several versions of one of the user's packages, in one process.

While only one version is in use, `sys.modules` has its modules and importlib does all the work.
Once there are two, `sys.modules` has a `Switch` for each name, and modules are loaded here.
"""

from __future__ import annotations

import _thread
import builtins
import functools
import importlib
import importlib.util
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from dcesh_ray.loans.namespaces import Globals
from dcesh_ray.loans.variables import functions_of
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.shipping.catalog import ModuleSource, Version

_POLL_SECONDS = 0.001


class Package:
    """One version of a top-level module or package."""

    def __init__(self, name: str, version: Version) -> None:
        self.name, self.version = name, version
        self.modules: dict[str, ModuleType] = {}
        #: The modules that only hold the globals of pinned code, until they are imported.
        self.mirrors: dict[str, ModuleType] = {}
        #: The text that a release has brought.
        self.sources: dict[str, ModuleSource] = {}
        #: The versions of the packages that it can import, itself among them.
        self.needs: dict[str, Package] = {}
        self.tables: weakref.WeakSet[Any] = weakref.WeakSet()
        #: Whether an import of it has begun, and the modules whose top level is running.
        self.is_imported = False
        self.unfinished: set[str] = set()
        #: The driver that has reloaded a part of it, so that it is not as an import would make it.
        self.edited_by: NodeId | None = None

    def suits(self, version: Version, author: NodeId) -> bool:
        """The folders count as far as this machine has them, as two checkouts' data may differ."""
        own, other = (set(filter(os.path.isdir, it.folders)) for it in (self.version, version))
        is_alike = self.version.digest == version.digest and own == other
        return is_alike and self.edited_by in (None, author)

    def spaces(self) -> list[Globals]:
        return [vars(each) for each in (*self.modules.values(), *self.mirrors.values())]


class _Chosen(_thread._local):
    def __init__(self) -> None:
        #: The packages that this thread is importing, by name.
        self.packages: dict[str, Package] = {}


#: Takes a top-level name and whether it may ask a driver, and returns the calling code's version.
Choose = Callable[[str, bool], Package | None]


class Packages:
    def __init__(self, choose: Choose) -> None:
        self._choose = choose
        self.by_name: dict[str, list[Package]] = {}
        self._by_space: dict[int, Package] = {}
        self._contested: set[str] = set()
        self._chosen = _Chosen()
        #: Held while `sys.modules` or these two change: by package and module, the thread that
        #: loads it, and by thread the module that it waits for.
        self._lock = _thread.RLock()
        self._loaders: dict[tuple[Package, str], int] = {}
        self._waits: dict[int, tuple[Package, str]] = {}

    def open(self) -> None:
        """Have every import of the user's packages ask which version is meant."""
        plain, plain_by_name, known = builtins.__import__, importlib.import_module, self.by_name.get

        @functools.wraps(plain)
        def __import__(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            base = globals and globals.get("__package__") if level else name
            if type(base) is not str or not known(top := base.partition(".")[0]):
                return plain(name, globals, locals, fromlist, level)
            with self._importing(top, globals) as package:
                if not self._has_rival(package):
                    module = plain(name, globals, locals, fromlist, level)
                if self._has_rival(package):  # Another version may have come during that import.
                    whole = importlib.util.resolve_name("." * level + name, base)
                    module = self._load_from(package, whole, fromlist or ())
            return module

        @functools.wraps(plain_by_name)
        def import_module(name: str, package: str | None = None) -> ModuleType:
            whole = importlib.util.resolve_name(name, package) if package else name
            if not known(top := whole.partition(".")[0]):
                return plain_by_name(name, package)
            with self._importing(top, None) as own:
                module = None if self._has_rival(own) else plain_by_name(whole)
                return self._load(own, whole) if module is None or self._has_rival(own) else module

        builtins.__import__, importlib.import_module = __import__, import_module

    def find(self, name: str, may_ask: bool = False) -> Package | None:
        """Return the version of a module's package that the calling code is to have."""
        top = name.partition(".")[0]
        return self._chosen.packages.get(top) or self._choose(top, may_ask)

    def of_space(self, space: Any) -> Package | None:
        return self._by_space.get(id(space))

    def of_value(self, value: Any) -> Package | None:
        """Return the package that is or has defined a module, a function or a class."""
        if issubclass(type(value), ModuleType):
            return self.of_space(vars(value))
        bases = value.__mro__ if isinstance(value, type) else ()
        members = (member for cls in bases for member in list(vars(cls).values()))
        functions = (function for each in (value, *members) for function in functions_of(each))
        return next(filter(None, (self.of_space(each.__globals__) for each in functions)), None)

    def is_imported(self, name: str, space: Globals) -> bool:
        """Say whether these are the globals of any version of a module, and no bare mirror."""
        package = self.of_space(space)
        return package is not None and name in package.modules

    def space_in(self, package: Package, name: str) -> Globals:
        module = package.modules.get(name) or package.mirrors.setdefault(name, ModuleType(name))
        self._by_space[id(vars(module))] = package
        return vars(module)

    # Importing

    @contextmanager
    def _importing(self, top: str, space: Globals | None) -> Iterator[Package | None]:
        """A module's own code gets the versions that it was written with, whoever has called it."""
        own = self.of_space(space)
        package = (own and own.needs.get(top)) or self._choose(top, True)
        if package is None:
            if any(each.is_imported for each in self.by_name.get(top, ())):
                raise not_released(top)
            yield None
            return
        chosen = self._chosen.packages
        outer, chosen[top] = chosen.get(top), package
        try:
            yield package
        finally:
            chosen.pop(top, None)
            if outer is not None and outer.unfinished:
                chosen[top] = outer

    def _has_rival(self, package: Package | None) -> bool:
        """Say whether `sys.modules` has, or is to have, another version than this one."""
        if package is None:
            return False
        if any(each.modules for each in self.by_name[package.name] if each is not package):
            self._note_import(package)
        return package.name in self._contested

    def _note_import(self, package: Package) -> None:
        if not package.is_imported:
            with self._lock:
                package.is_imported = True
                self._show(package.name)

    def _load_from(self, package: Package | None, name: str, names: Sequence[str]) -> ModuleType:
        module = self._load(package, name)
        if not names:
            assert package is not None
            return package.modules[package.name]
        every = vars(module).get("__all__", ()) if "*" in names else ()
        for each in (*names, *every) if "__path__" in vars(module) else ():
            if each != "*" and not hasattr(module, each):
                try:
                    self._load(package, f"{name}.{each}")
                except ModuleNotFoundError as error:
                    if error.name != f"{name}.{each}":
                        raise
        return module

    def _load(self, package: Package | None, name: str) -> ModuleType:
        assert package is not None
        if name in package.modules and name not in package.unfinished:
            return package.modules[name]
        outer, _, own = name.rpartition(".")
        parent = (package.modules.get(outer) or self._load(package, outer)) if outer else None
        with self._alone(package, name):
            if name in package.modules:
                return package.modules[name]
            path = getattr(parent, "__path__", None)
            finders = sys.meta_path if parent is None or path is not None else ()
            spec = next(filter(None, (each.find_spec(name, path) for each in finders)), None)
            if spec is None or spec.loader is None:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            with self.running(package, name, module := importlib.util.module_from_spec(spec)):
                spec.loader.exec_module(module)
            if parent is not None:
                setattr(parent, own, package.modules[name])
            return package.modules[name]

    @contextmanager
    def _alone(self, package: Package, name: str) -> Iterator[None]:
        """Wait for another thread's import of a module, unless that thread waits for this one."""
        own, key = _thread.get_ident(), (package, name)
        while True:
            with self._lock:
                self._waits.pop(own, None)
                is_first, holder = key not in self._loaders, self._loaders.setdefault(key, own)
                while holder != own and self._waits.get(holder) in self._loaders:
                    holder = self._loaders[self._waits[holder]]
                if holder == own:
                    break
                self._waits[own] = key
            Bell().wait(_POLL_SECONDS)
        try:
            yield
        finally:
            if is_first:
                with self._lock:
                    del self._loaders[key]

    @contextmanager
    def running(self, package: Package, name: str, module: ModuleType) -> Iterator[None]:
        """Make a module one of the package's, unless the block, which runs its top level, fails."""
        if package.modules.get(name) is module:
            yield
            return
        self._note_import(package)
        package.modules[name], self._by_space[id(vars(module))] = module, package
        package.unfinished.add(name)
        if package.name in self._contested:
            sys.modules[name] = Switch(name, self)
        try:
            yield
        except BaseException:
            del package.modules[name]
            if package.mirrors.get(name) is not module:
                del self._by_space[id(vars(module))]
            raise
        finally:
            package.unfinished.discard(name)
        if type(shown := sys.modules.get(name, module)) is not Switch and shown is not module:
            package.modules[name] = shown  # The module has put something in its own place.
            self._show(package.name)

    def _show(self, top: str) -> None:
        """Make `sys.modules` right for the versions of a package that are in use now."""
        imported = [each for each in self.by_name.get(top, ()) if each.is_imported]
        (self._contested.add if len(imported) > 1 else self._contested.discard)(top)
        for package in imported:
            for name, module in list(package.modules.items()):
                sys.modules[name] = Switch(name, self) if len(imported) > 1 else module

    def drop(self, package: Package) -> None:
        with self._lock:
            self.by_name[package.name].remove(package)
            for space in package.spaces():
                self._by_space.pop(id(space), None)
            self._show(package.name)
            kept = {name for each in self.by_name[package.name] for name in each.modules}
            for name in [name for name in list(sys.modules) if name not in kept]:
                if package.is_imported and name.partition(".")[0] == package.name:
                    del sys.modules[name]


def not_released(name: str) -> ModuleNotFoundError:
    return ModuleNotFoundError(
        f"No module named {name!r} among those that this code was sent with. A job or a shared "
        "value has what its driver had imported, and what that can import by a plain `import`. "
        f"Import `{name}` in the driver before you start or store it",
        name=name,
    )


class Switch(ModuleType):
    """Stands in `sys.modules` for whichever version of a module the calling code is to have."""

    __slots__ = ("_name", "_packages")
    _name: str
    _packages: Packages

    def __init__(self, name: str, packages: Packages) -> None:
        ModuleType.__setattr__(self, "_name", name)
        ModuleType.__setattr__(self, "_packages", packages)

    def __getattribute__(self, name: str) -> Any:
        if name == "__dcesh_has__":
            return functools.partial(_parts(self)[1].is_imported, _parts(self)[0])
        if (module := _module_behind(self)) is not None:
            return getattr(module, name)
        if name in ("__dict__", "__class__", "__name__"):
            return {"__dict__": {}, "__class__": ModuleType, "__name__": _parts(self)[0]}[name]
        raise AttributeError(f"`{_parts(self)[0]}` has not been imported in this version")

    def __setattr__(self, name: str, value: Any) -> None:
        if type(value) is not Switch:
            setattr(_module_behind(self), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_module_behind(self), name)


def _parts(switch: Switch) -> tuple[str, Packages]:
    read = ModuleType.__getattribute__
    return read(switch, "_name"), read(switch, "_packages")


def _module_behind(switch: Switch) -> ModuleType | None:
    name, packages = _parts(switch)
    with suppress(AttributeError):
        return packages.find(name).modules.get(name)  # type: ignore[union-attr]
    return None
