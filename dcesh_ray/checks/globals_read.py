"""The globals that a function finds in the user's modules, of which a locus has its own."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from dcesh_ray._frames import is_installed, is_ours
from dcesh_ray.checks.staleness import Altered, warn_of_module_global
from dcesh_ray.handles import RemoteCallable
from dcesh_ray.shipping.namespaces import Binding, is_of_a_module
from dcesh_ray.shipping.patching import parts_of
from dcesh_ray.shipping.uses import names_in


class GlobalsRead:
    """That of one definition."""

    #: The latest of the altered globals that it is known not to read.
    _last_unread: Altered | None = None

    def __init__(self, roots: list[Any]) -> None:
        self.roots = roots

    def warn(self, altered: dict[int, Altered], copied: list[Binding], function: str) -> None:
        """Of those that it reads, which it takes out of `altered`."""
        changes = list(altered.values())
        if not changes or changes[-1] is self._last_unread:
            return
        reached = _reached_from(self.roots)
        unsent = {id(b.value) for b in copied if not (b.notes or b.module.identity)}
        for change in changes:
            if (key := id(change.value)) not in reached:
                self._last_unread = change
                continue
            # A copy that has yet to leave takes the change along, but a class leaves as a name.
            is_lost = key not in unsent or issubclass(type(change.value), type)
            with suppress(Exception):  # another thread may be changing it
                change.outline.draw(None if is_lost else change.value)
            if altered.pop(key, None) and is_lost:
                warn_of_module_global(change.name, function)


def _reached_from(roots: Iterable[Any]) -> set[int]:
    """Their values' ids. It goes by names, through the user's functions and classes."""
    found: set[int] = set()
    seen: dict[int, Any] = {}
    waiting = list(roots)
    while waiting:
        item = waiting.pop()
        if id(item) in seen or issubclass(kind := type(item), RemoteCallable):
            continue
        seen[id(item)] = item
        if issubclass(kind, type):
            if _is_users(sys.modules.get(item.__module__)):
                found.add(id(item))  # a class crosses by name, whoever names it
                waiting += [*vars(item).values(), *item.__bases__]
            continue
        waiting += [item.__func__] if kind is MethodType else [kind, *parts_of(item).values()]
        if kind is FunctionType and _is_users_code(item.__code__):
            for value, is_a_modules in _read_by(item):
                found.update([id(value)] if is_a_modules else ())
                waiting.append(value)
    return found


def _read_by(function: FunctionType) -> Iterator[tuple[Any, bool]]:
    space, (names, attributes) = function.__globals__, names_in(function.__code__)
    values = [space[name] for name in names if name in space]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    yield from ((value, is_of_a_module(space)) for value in values)
    # It may import a module itself.
    modules = list(filter(_is_users, [*values, *map(sys.modules.get, attributes)]))
    for module in modules:
        for value in (vars(module)[name] for name in attributes if name in vars(module)):
            yield value, True
            if _is_users(value) and value not in modules:
                modules.append(value)


def _is_users(module: Any) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and not is_installed(file)


def _is_users_code(code: CodeType) -> bool:
    return not (is_ours(code) or is_installed(code.co_filename))
