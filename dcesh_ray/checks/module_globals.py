"""Warnings for the driver's changes to the globals of the user's modules.

A locus imports such a module itself, so a change in place never reaches it. A module's own changes,
as to a cache, are each process's own. Only the source tells the two apart, and only the source
tells of a change that was made before the driver connected. So we watch the globals that the text
of the script changes, and warn when a call can read one of them that has changed.
"""

from __future__ import annotations

import ast
import functools
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from dcesh_ray._errors import LostChangeWarning
from dcesh_ray._frames import is_ours, warn_at_call_site
from dcesh_ray.checks.caches import is_users_file
from dcesh_ray.checks.patches import TOOLS, Patches
from dcesh_ray.checks.watch import Glance, GlobalWatch, holders_of
from dcesh_ray.handles import RemoteCallable
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.shipping.code_walk import names_in, parts_of
from dcesh_ray.shipping.definitions import Definition
from dcesh_ray.shipping.facts import parse_again
from dcesh_ray.shipping.namespaces import is_of_a_module
from dcesh_ray.shipping.observer import Text

_CHANGING_METHODS = frozenset(
    {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "sort", "update"}
)
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)

#: The names that lead to an object, as in `settings.OPTIONS`.
Path = tuple[str, ...]
#: A module's name, and its global's.
Key = tuple[str, str]


@dataclass
class _Watched:
    """A module's global that the user's script may change."""

    name: str
    value: Any
    watch: GlobalWatch
    #: Whether the script had changed it before the watch began.
    was_changed: bool = False


class _Reach(NamedTuple):
    """What one definition can read in the user's modules."""

    #: The generation of `ModuleGlobals` that it holds for, and whether a patching tool was loaded.
    state: tuple[int, bool]
    watched: list[_Watched]
    classes: list[type]
    glance_at_classes: Glance


class ModuleGlobals:
    """The driver's watches on the globals and classes of the user's modules."""

    def __init__(self) -> None:
        #: Whether the driver has any modules of the user's.
        self.are_known = False
        self._modules: dict[str, ModuleType] = {}
        self._watched: dict[Key, _Watched] = {}
        #: The globals that have been assigned since the last call, and so cross as they are now.
        self._assigned: set[Key] = set()
        #: It grows whenever a definition may have come to reach other things.
        self._generation = 0
        self._patches = Patches()

    def read(self, modules: dict[str, ModuleType], texts: Iterable[Text]) -> None:
        """Start to watch what these texts change. What they have changed already counts too."""
        self._modules, self.are_known = modules, True
        known, keys = self._watched.keys() | self._assigned, self._globals_by_id()
        for text in texts:
            steps = _steps_in(text.source)
            done = set(_changed_before(steps, text.scope, text.line))
            for path in {step.path for step in steps if not step.is_call}:
                key = keys.get(id(_object_at(path, text.space)))
                if key is not None and vars(modules[key[0]]) is not text.space:
                    watched = self._watched.get(key) or self._watch(key)
                    if watched is not None and path in done and key not in known:
                        watched.was_changed = True
        self._generation += 1

    def note_assigned(self, module: str, name: str) -> None:
        self._assigned.add((module, name))
        self._watch_again([(module, name)])

    def note_loaded(self, module: str) -> None:
        self._watch_again([key for key in self._watched if key[0] == module])

    def _watch_again(self, keys: list[Key]) -> None:
        for key in keys:
            if self._watched.pop(key, None) is not None:
                self._watch(key)
        self._generation += 1

    def _watch(self, key: Key) -> _Watched | None:
        value = vars(self._modules[key[0]]).get(key[1])
        if watch := GlobalWatch(value, self._modules):
            self._watched[key] = _Watched(".".join(key), value, watch)
        return self._watched.get(key)

    def _globals_by_id(self) -> dict[int, Key]:
        return {
            id(value): (module_name, name)
            for module_name, module in reversed(self._modules.items())
            for name, value in list(vars(module).items())
            if not name.startswith("_")
        }

    def warn(self, definition: Definition, here: str) -> None:
        """Warn of the changed globals and patched classes that `definition` reads elsewhere."""
        self._assigned.clear()
        may_be_patched = not sys.modules.keys().isdisjoint(TOOLS)
        if not (self._watched or may_be_patched):
            return
        reach, state = definition.notes.get(self), (self._generation, may_be_patched)
        if reach is None or reach.state != state:
            reach = definition.notes[self] = self._find_reach(definition, here, state)
        for watched in reach.watched:
            if watched.watch.has_changed() or watched.was_changed:
                self._report(watched, definition)
        if reach.classes and (reach.glance_at_classes.differs() or self._patches.reported):
            self._patches.warn(reach.classes)

    def warn_of_patches(self, kind: type) -> None:
        """Warn if the class of an object that is being copied is patched."""
        if self.are_known and not sys.modules.keys().isdisjoint(TOOLS):
            own = [base for base in kind.__mro__ if base.__module__ in self._modules]
            if own:
                self._patches.warn(filter(is_importable, own))

    def _find_reach(self, definition: Definition, here: str, state: tuple[int, bool]) -> _Reach:
        pieces = [piece for piece in definition.pieces if piece.locus != here]
        reached = _reached_from(each for p in pieces for each in (p.root, *p.uses.copied))
        watched = [each for each in list(self._watched.values()) if id(each.value) in reached]
        classes = [each for each in reached.values() if issubclass(type(each), type)]
        classes = [c for c in classes if state[1] and _is_users_class(c) and is_importable(c)]
        glance = Glance()
        glance.holders = [holder for cls in classes for holder in holders_of(cls)]
        return _Reach(state, watched, classes, glance)

    def _report(self, watched: _Watched, definition: Definition) -> None:
        # A value that has yet to leave takes the change along, but a class leaves as a name.
        # A binding has notes once it has left.
        is_taken_along = not issubclass(type(watched.value), type) and any(
            binding.value is watched.value and not (binding.notes or binding.module.identity)
            for binding in definition.bindings
        )
        watched.was_changed = False
        watched.watch = GlobalWatch(watched.value if is_taken_along else None, self._modules)
        if not is_taken_along:
            warn_at_call_site(
                f"your code changes `{watched.name}` in place, but `{definition.name}` uses the "
                f"one that its locus has. Assign a new object, as in `{watched.name} = ...`, pass "
                "it as an argument, or make the change in a function that runs there",
                LostChangeWarning,
            )


# What a function can read


def _reached_from(roots: Iterable[Any]) -> dict[int, Any]:
    """Find the module globals and classes that these functions name, also through helpers."""
    found: dict[int, Any] = {}
    seen: dict[int, Any] = {}
    waiting = list(roots)
    while waiting:
        item = waiting.pop()
        if id(item) in seen or issubclass(kind := type(item), RemoteCallable):
            continue
        seen[id(item)] = item
        if issubclass(kind, type):
            if _is_users_class(item):
                found[id(item)] = item  # A class crosses by name, whoever names it.
                waiting += [*vars(item).values(), *item.__bases__]
            continue
        waiting += [item.__func__] if kind is MethodType else [kind, *parts_of(item).values()]
        code = item.__code__ if kind is FunctionType else None
        if code is not None and is_users_file(code.co_filename) and not is_ours(code):
            for value, is_a_modules in _read_by(item):
                found.update({id(value): value} if is_a_modules else {})
                waiting.append(value)
    return found


def _read_by(function: FunctionType) -> Iterator[tuple[Any, bool]]:
    """Yield each value that `function` names, and whether it is a global of a module."""
    space, (names, attributes) = function.__globals__, names_in(function.__code__)
    values = [space[name] for name in names if name in space]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    yield from ((value, is_of_a_module(space)) for value in values)
    # Any of its names may be that of a module which it imports itself.
    modules = list(filter(_is_users_module, [*values, *map(sys.modules.get, attributes)]))
    for module in modules:
        for value in (vars(module)[name] for name in attributes if name in vars(module)):
            yield value, True
            if _is_users_module(value) and value not in modules:
                modules.append(value)


def _is_users_class(cls: type) -> bool:
    return _is_users_module(sys.modules.get(cls.__module__))


def _is_users_module(module: Any) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and is_users_file(file)


# What a text changes


class _Effect(NamedTuple):
    """A place in the source that changes an object, or calls a function of the same text."""

    scope: str
    line: int
    path: Path
    #: Whether it calls the function at `path`. If not, it changes the object there.
    is_call: bool


def _object_at(path: Path, space: dict[str, Any]) -> object:
    """Return the first object on the path that is not a module."""
    value = space.get(path[0], sys.modules.get(path[0]))  # A function may import it itself.
    for name in path[1:]:
        if type(value) is ModuleType:
            value = vars(value).get(name)
    return value


def _changed_before(steps: tuple[_Effect, ...], scope: str, line: float) -> Iterator[Path]:
    """Yield what the function `scope` changes above `line`, also through those that it calls."""
    waiting, entered = [(scope, line)], {scope}
    for scope, line in waiting:
        for step in (step for step in steps if step.scope == scope and step.line < line):
            if not step.is_call:
                yield step.path
            elif step.path[0] not in entered:
                entered.add(step.path[0])
                waiting.append((step.path[0], float("inf")))


@functools.lru_cache(maxsize=256)
def _steps_in(source: str) -> tuple[_Effect, ...]:
    if (tree := parse_again(source)) is None:
        return ()
    # A decorator may make a function run elsewhere.
    plain = {f.name for f in tree.body if isinstance(f, ast.FunctionDef) and not f.decorator_list}
    steps: list[_Effect] = []
    waiting: list[tuple[Any, str]] = [(tree, "<module>")]
    for node, scope in waiting:
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in plain:
            steps.append(_Effect(scope, node.end_lineno or 0, _path_of(node.func), True))
        elif path := _path_of(_changed_by(node)):
            steps.append(_Effect(scope, node.end_lineno, path, False))
        inner = getattr(node, "name", "<lambda>") if isinstance(node, _FUNCTIONS) else scope
        waiting += ((child, inner) for child in ast.iter_child_nodes(node))
    return tuple(steps)


def _changed_by(node: ast.AST) -> ast.AST | None:
    match node:
        case ast.Attribute(value, _, ast.Store() | ast.Del()):
            return value
        case ast.Subscript(value, _, ast.Store() | ast.Del()):
            return value
        case ast.Call(ast.Attribute(value, method)) if method in _CHANGING_METHODS:
            return value
        case ast.Call(ast.Name("setattr" | "delattr"), [value, *_]):
            return value
    return None


def _path_of(node: ast.AST | None) -> Path:
    match node:
        case ast.Name(name):
            return (name,)
        case ast.Attribute(value, name):
            return (*path, name) if (path := _path_of(value)) else ()
        case ast.Subscript(value):
            return _path_of(value)
    return ()
