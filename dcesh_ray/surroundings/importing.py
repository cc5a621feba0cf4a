"""A locus imports the user's modules as its driver has them, and follows the driver's changes.

The roster lists their names. A node asks for a module's text when it imports it, so nothing is
packed up beforehand, however large the folder.
"""

from __future__ import annotations

import ast
import importlib.util
import linecache
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

from dcesh_ray.node import DRIVER, Node
from dcesh_ray.python.namespaces import Namespaces
from dcesh_ray.python.patching import patch
from dcesh_ray.surroundings.assignments import facts_about
from dcesh_ray.surroundings.folders import Source, is_installed
from dcesh_ray.values.classes import copied_classes

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _read_module(keeper: Node, name: str) -> Any:
    assert keeper.keeper is not None
    return keeper.keeper.read_module(name)


class _Loader:
    """`own` is the loader of this machine's own file, if it has one."""

    def __init__(self, run: Callable[[ModuleType, Any], None], own: Any) -> None:
        self._run, self._own = run, own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        self._run(module, self._own)


class DriversModules:
    """A finder. `after_import` has what to do once some libraries are imported."""

    def __init__(self, node: Node, after_import: dict[str, Callable[[ModuleType], None]]) -> None:
        self._node = node
        self._after_import = after_import
        self._submodules: set[str] = set()
        self._texts: dict[str, bytes] = {}
        #: Module -> global -> how to load what the driver has assigned to it.
        self._assigned: defaultdict[str, dict[str, Callable[[], Any]]] = defaultdict(dict)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        # Python holds its global import lock here, so the text is fetched later.
        is_listed = name.partition(".")[0] in self._node.roster.modules
        if not (is_listed or name in self._after_import):
            return None
        others = (f for f in sys.meta_path if not type(f).__module__.startswith("dcesh_ray."))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        loader: Any = _Loader(self._import, spec and spec.loader)
        if spec is None:
            is_known = name in self._node.roster.modules or name in self._submodules
            return ModuleSpec(name, loader) if is_known else None
        is_source = isinstance(spec.loader, SourceFileLoader)
        if is_source and (name in self._after_import or not is_installed(str(spec.origin))):
            spec.loader = loader
        return spec

    def _import(self, module: ModuleType, own: Any) -> None:
        name = module.__name__
        source = None if name in self._after_import else self._fetch(name)
        if source is None:
            if own is None:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            own.exec_module(module)
            self._after_import.get(name, lambda _: None)(module)
            return
        if own is None:
            module.__file__ = source.file
            if source.modules is not None:
                assert module.__spec__ is not None
                module.__path__ = module.__spec__.submodule_search_locations = []
                module.__package__ = name
        self._run(vars(module), source)
        for global_name in list(self._assigned.get(name, ())):
            self._set(module, global_name)

    def _fetch(self, name: str) -> Source | None:
        # The whole thread waits: another task must not meet this module half made.
        answered = threading.Event()
        call = self._node.tell(DRIVER, _read_module, name, on_end=lambda _: answered.set())
        answered.wait()
        source: Source | None = call.result()
        return source

    def _run(self, space: dict[str, Any], source: Source, only: Any = ast.stmt) -> None:
        name, file = space["__name__"], space.get("__file__") or source.file
        self._texts[name] = source.text
        self._submodules.update(f"{name}.{child}" for child in source.modules or ())
        text = importlib.util.decode_source(source.text)
        linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
        tree = ast.parse(text, file)
        tree.body = [statement for statement in tree.body if isinstance(statement, only)]
        exec(compile(tree, file, "exec", dont_inherit=True), space)

    def assign(self, name: str, global_name: str, load: Callable[[], Any]) -> None:
        self._assigned[name][global_name] = load
        if name in self._texts and (module := sys.modules.get(name)) is not None:
            self._set(module, global_name)

    def _set(self, module: ModuleType, name: str) -> None:
        try:
            found = self._assigned[module.__name__][name]()
        except Exception as error:
            locus = self._node.locus
            message = f"`{module.__name__}.{name}` could not be loaded on `{locus}`: {error!r}"
            warnings.warn(message, stacklevel=1)
            return
        if found:
            vars(module)[name] = found[0]
        else:
            vars(module).pop(name, None)

    def reload(self, name: str, source: Source, is_patched: bool) -> None:
        """As the driver did. What pinned functions have stored in the module stays."""
        self._assigned.pop(name, None)
        module = sys.modules.get(name)
        if module is None or name not in self._texts:
            if is_patched:
                self.patch(name, source)
            return
        space, spaces = vars(module), Namespaces.of(self._node)
        before = dict(space)
        self._run(space, source)
        stored = facts_about(source.text).own & spaces.received_names(name) & before.keys()
        space.update({global_name: before[global_name] for global_name in stored})
        if is_patched:
            _patch_all(name, before, space)

    def patch(self, name: str, source: Source) -> None:
        """Run its definitions alone, and give their code to the functions and classes here."""
        space = Namespaces.of(self._node).existing_space(name)
        if space is not None:
            before, was_imported = dict(space), name in self._texts
            try:
                self._run(space, source, _DEFINITIONS)
            finally:
                if not was_imported:
                    del self._texts[name]
            space.update({each: before[each] for each in _patch_all(name, before, space)})


def _patch_all(module: str, before: dict[str, Any], space: dict[str, Any]) -> list[str]:
    """Gives the names whose old values are now as good as the new."""
    for cls in copied_classes(module):
        patch(cls, space.get(cls.__qualname__, cls))
    return [name for name, old in before.items() if name in space and patch(old, space[name])]
