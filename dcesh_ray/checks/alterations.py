"""Finding the globals of the user's modules that the driver changes in place, from outside.

A module's own changes, as to a cache, are each process's own. The source tells the two apart, and
it is all that tells of a change made before the driver connected.
"""

from __future__ import annotations

import ast
import functools
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray.checks.staleness import Altered, Outline
from dcesh_ray.shipping.assignments import parse_again
from dcesh_ray.shipping.observer import Text

_CHANGING_METHODS = frozenset(
    {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "sort", "update"}
)
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)

#: The names that lead to an object, as in `settings.OPTIONS`.
Path = tuple[str, ...]
#: A module's name, and its global's.
Key = tuple[str, str]


class _Step(NamedTuple):
    scope: str
    line: int
    path: Path
    #: Whether it calls the function at `path`. If not, it changes the object there.
    is_call: bool


class Alterations:
    def __init__(self, modules: dict[str, ModuleType], altered: dict[int, Altered]) -> None:
        """It keeps `altered`, by the values' ids, up to date."""
        self._modules, self._altered = modules, altered
        self._watched: dict[Key, Altered] = {}
        #: Those that have been assigned since the last look, and so cross as they are now.
        self._assigned: set[Key] = set()

    def read(self, texts: Iterable[Text]) -> None:
        """Start to watch what these change. What they have changed already counts."""
        known, keys = self._watched.keys() | self._assigned, self._globals_by_id()
        for text in texts:
            steps = _steps_in(text.source)
            done = set(_changed_before(steps, text.scope, text.line))
            for path in {step.path for step in steps if not step.is_call}:
                key = keys.get(id(_object_at(path, text.space)))
                if key is not None and vars(self._modules[key[0]]) is not text.space:
                    watched = self._watched.get(key) or self._watch(key)
                    if watched is not None and path in done and key not in known:
                        self._altered[id(watched.value)] = watched

    def look(self) -> None:
        if self._assigned:
            self._assigned.clear()
        for watched in self._watched.values():
            if id(watched.value) not in self._altered and watched.outline.has_changed():
                self._altered[id(watched.value)] = watched

    def note_assigned(self, module: str, name: str) -> None:
        self._assigned.add((module, name))
        self._renew((module, name))

    def note_reloaded(self, module: str) -> None:
        for key in [key for key in self._watched if key[0] == module]:
            self._renew(key)

    def _renew(self, key: Key) -> None:
        if (old := self._watched.pop(key, None)) is not None:
            self._altered.pop(id(old.value), None)
            self._watch(key)

    def _watch(self, key: Key) -> Altered | None:
        value = vars(self._modules[key[0]]).get(key[1])
        with suppress(Exception):  # another thread may be changing it
            if outline := Outline(value, self._modules):
                self._watched[key] = Altered(".".join(key), value, outline)
        return self._watched.get(key)

    def _globals_by_id(self) -> dict[int, Key]:
        return {
            id(value): (module_name, name)
            for module_name, module in reversed(self._modules.items())
            for name, value in list(vars(module).items())
            if not name.startswith("_")
        }


def _object_at(path: Path, space: dict[str, Any]) -> object:
    """The first on the path that is no module."""
    value = space.get(path[0], sys.modules.get(path[0]))  # a function may import it itself
    for name in path[1:]:
        if type(value) is ModuleType:
            value = vars(value).get(name)
    return value


def _changed_before(steps: tuple[_Step, ...], scope: str, line: float) -> Iterator[Path]:
    waiting, entered = [(scope, line)], {scope}
    for scope, line in waiting:
        for step in (step for step in steps if step.scope == scope and step.line < line):
            if not step.is_call:
                yield step.path
            elif step.path[0] not in entered:
                entered.add(step.path[0])
                waiting.append((step.path[0], float("inf")))


@functools.lru_cache(maxsize=256)
def _steps_in(source: str) -> tuple[_Step, ...]:
    if (tree := parse_again(source)) is None:
        return ()
    # A decorator may make a function run elsewhere.
    plain = {f.name for f in tree.body if isinstance(f, ast.FunctionDef) and not f.decorator_list}
    steps: list[_Step] = []
    waiting: list[tuple[Any, str]] = [(tree, "<module>")]
    for node, scope in waiting:
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in plain:
            steps.append(_Step(scope, node.end_lineno or 0, _path_of(node.func), True))
        elif path := _path_of(_changed_by(node)):
            steps.append(_Step(scope, node.end_lineno, path, False))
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
