"""Values that are compared with `is`, and must still be themselves when they have crossed."""

from __future__ import annotations

import sys
import uuid
import weakref
from types import ModuleType
from typing import Any

Name = tuple[str, str]

_by_token: dict[bytes, object] = {}
_tokens: dict[int, bytes] = {}
_most = 1000
#: The bare objects that are globals of modules, and how many modules there were then.
_in_modules: tuple[int, dict[int, tuple[Name, object]]] = (0, {})
_singletons: weakref.WeakKeyDictionary[type, list[str]] = weakref.WeakKeyDictionary()


def by_name(module: str, name: str) -> Any:
    __import__(module)
    return getattr(sys.modules[module], name)


def reduce_sentinel(obj: object) -> tuple[Any, ...]:
    """For a bare `object()`. A module's crosses by its name, and any other by a token."""
    if id(obj) not in _tokens and (name := _name_of_sentinel(obj)) is not None:
        return by_name, name
    return _sentinel, (_tokens.get(id(obj)) or _remember(obj, uuid.uuid4().bytes),)


def _name_of_sentinel(obj: object) -> Name | None:
    global _in_modules
    if _in_modules[0] != len(sys.modules):
        modules = [(n, m) for n, m in list(sys.modules.items()) if type(m) is ModuleType]
        _in_modules = (
            len(sys.modules),
            {
                id(value): ((module, name), value)
                for module, space in reversed(modules)
                if module not in ("__main__", "__mp_main__") and space.__spec__ is not None
                for name, value in list(vars(space).items())
                if type(value) is object
            },
        )
    name, _ = _in_modules[1].get(id(obj), (None, None))
    return name if name and getattr(sys.modules.get(name[0]), name[1], None) is obj else None


def _sentinel(token: bytes) -> object:
    if (found := _by_token.get(token)) is None:
        _remember(found := object(), token)
    return found


def _remember(obj: object, token: bytes) -> bytes:
    global _most
    if len(_by_token) >= _most:  # they take no weak references
        for old in [t for t in list(_by_token) if sys.getrefcount(_by_token[t]) <= 2]:
            del _tokens[id(_by_token.pop(old))]
        _most = 1000 + 2 * len(_by_token)
    _by_token[token], _tokens[id(obj)] = obj, token
    return token


def singletons_of(kind: type) -> list[str]:
    """The globals of its own module that are empty instances of it, like `dataclasses.MISSING`."""
    if (names := _singletons.get(kind)) is None:
        module = sys.modules.get(kind.__module__) if kind.__module__ != "__main__" else None
        space = vars(module) if type(module) is ModuleType else {}
        hooks = ("__reduce__", "__reduce_ex__")
        is_usual = all(getattr(kind, hook) is getattr(object, hook) for hook in hooks)
        is_bare = is_usual and kind.__base__ is object and "__init__" not in vars(kind)
        names = _singletons[kind] = (
            [n for n, v in list(space.items()) if type(v) is kind] if is_bare else []
        )
    return names


def reduce_singleton(obj: Any, names: list[str]) -> Any:
    module = type(obj).__module__
    name = next((n for n in names if getattr(sys.modules.get(module), n, None) is obj), None)
    return NotImplemented if name is None or obj.__getstate__() else (by_name, (module, name))


def name_of_method(function: Any) -> Name | None:
    """For a method that a module offers as a function, like `random.random`."""
    owner = getattr(function, "__self__", None)
    module, name = type(owner).__module__, getattr(function, "__name__", "")
    is_offered = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return (module, name) if is_offered else None
