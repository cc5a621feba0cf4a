"""On a node, a module of the user's and its mirror are one namespace, whichever comes first."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class UserModules(MetaPathFinder):
    """A mirror needs no import, which might run code that belongs in the driver."""

    def __init__(self, is_users: Callable[[str], bool]) -> None:
        self._is_users = is_users
        self._mirrors: dict[str, ModuleType] = {}
        #: Each module's globals as its import left them.
        self._imported: dict[str, dict[str, int]] = {}
        sys.meta_path.insert(0, self)

    def namespace(self, name: str) -> dict[str, Any]:
        return vars(sys.modules.get(name) or self._mirrors.setdefault(name, ModuleType(name)))

    def has_rebound(self, module: str, name: str) -> bool:
        """Whether code on this node has bound that global since it imported the module."""
        before = self._imported.get(module)
        now = self.namespace(module)
        return before is not None and name in now and before.get(name) != id(now[name])

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self._mirrors and not self._is_users(name.partition(".")[0]):
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _IntoMirror(spec.loader, self._mirrors.get(name), self._imported)  # type: ignore[assignment]
        return spec


class _IntoMirror:
    def __init__(self, loader: Any, mirror: ModuleType | None, imported: dict[str, Any]) -> None:
        self._loader = loader
        self._mirror = mirror
        self._imported = imported

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._mirror or self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        space = vars(module)
        state = {name: value for name, value in space.items() if not name.startswith("__")}
        try:
            self._loader.exec_module(module)
        finally:
            space.update(state)
        self._imported[module.__name__] = {name: id(value) for name, value in space.items()}
