"""Decides which values cross by their names, and which must be copied in spite of a name.

Sentinels and singletons are compared with `is`, so they must still be themselves when they have
crossed. Functions that only compute, such as `math.sqrt` or `torch.relu`, cross by name instead of
as pointers. Some objects that pickle would name have a name that means nothing on another node, and
are copied.
"""

from __future__ import annotations

import functools
import importlib
import os
import pickle
import sys
import typing
import uuid
import weakref
from types import ModuleType
from typing import Any

import cloudpickle

from dcesh_ray._frames import PACKAGE, is_within
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.kinds import is_immutable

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


def reduce_module(module: ModuleType) -> Any:
    """Have a module arrive as the result of its import, which `sys.modules` may not have."""
    make, args = cloudpickle.Pickler.dispatch_table[ModuleType](module)
    return (imported if args == (module.__name__,) else make), args


def imported(name: str) -> ModuleType:
    return importlib.import_module(name)


def reduce_sentinel(obj: object) -> tuple[Any, ...]:
    """Reduce a bare `object()`: to its name if it is a module's global, and else to a token."""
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
    if len(_by_token) >= _most:  # a bare object takes no weak references, so count
        for old in [t for t in list(_by_token) if sys.getrefcount(_by_token[t]) <= 2]:
            del _tokens[id(_by_token.pop(old))]
        _most = 1000 + 2 * len(_by_token)
    _by_token[token], _tokens[id(obj)] = obj, token
    return token


def singletons_of(kind: type) -> list[str]:
    """Name the globals of a class's module that are empty instances, like `dataclasses.MISSING`."""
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
    """Name a method that a module offers as a function, like `random.random`."""
    owner = getattr(function, "__self__", None)
    module, name = type(owner).__module__, getattr(function, "__name__", "")
    is_offered = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    return (module, name) if is_offered else None


NAMED_TYPES = tuple(
    getattr(typing, name)
    for name in ("NewType", "ParamSpec", "TypeVarTuple", "TypeAliasType")
    if hasattr(typing, name)
)


def is_importable(item: Any) -> bool:
    """Tell whether another node would find `item` under its module and qualified name."""
    name = getattr(item, "__module__", None)
    found: Any = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
    for part in getattr(item, "__qualname__", getattr(item, "__name__", "")).split("."):
        found = getattr(found, part, None)
    return found is item


def reduce_cached(function: Any) -> tuple[Any, ...]:
    """Copy a function under `functools.cache`, which pickle would name. The copy starts empty."""
    return cached, (function.__wrapped__, function.cache_parameters())


def cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def reduce_named_type(named: Any) -> Any:
    """Copy a `NewType`, a `ParamSpec` or a type alias, which pickle would only name."""
    if is_importable(named):
        return NotImplemented
    if type(named) is typing.NewType:
        return new_type, (named.__name__, named.__supertype__, named.__module__)
    kind: Any = type(named)
    if kind in (typing.ParamSpec, typing.TypeVarTuple):
        return kind, (named.__name__,)
    alias = functools.partial(kind, type_params=named.__type_params__)
    return alias, (named.__name__, named.__value__)


def new_type(name: str, supertype: Any, module: str) -> Any:
    made = typing.cast(Any, typing.NewType)(name, supertype)
    made.__module__ = module
    return made


PURE_LIBRARIES = ("math", "cmath", "numpy", "scipy", "torch")
#: These modules are searched for a compiled function that does not know its own module.
_HOMES = ("numpy", "scipy.special", "torch", "torch.nn.functional")
_PACKING = ("dcesh_ray", "cloudpickle")
_LANGUAGE = (
    os.path.join(PACKAGE, "language", "builtins", ""),
    os.path.join(PACKAGE, "handles", "context.py"),
)


def _name_of_pure(function: Any) -> Name | None:
    owner = getattr(function, "__self__", None)
    if not (owner is None or isinstance(owner, ModuleType)):
        return None
    module, name = getattr(function, "__module__", None), getattr(function, "__name__", "")
    if module is not None and not is_within(module, PURE_LIBRARIES):
        return None
    for home in (str(module), *_HOMES):
        if getattr(sys.modules.get(home), "__dict__", {}).get(name) is function:
            return (home, name) if loaded_integrations().only_computes(home, name) else None
    return None


def recipe_for(function: Any) -> bytes | None:
    """Say how to make `function` on any node that has its library. Return None if it stays home."""
    if type(function) is not functools.partial:
        name = _name_of_pure(function)
        return name and pickle.dumps((name, None))
    name, bound = _name_of_pure(function.func), (function.args, function.keywords)
    if name is None or not is_immutable((*function.args, *function.keywords.values())):
        return None
    if isinstance(function.func, type) and not name[0].startswith("torch"):
        return None
    try:
        return pickle.dumps((name, bound))
    except Exception:
        return None


def make_pure(recipe: bytes, pointer: Any) -> Any:
    """Make a function from its recipe. A node that lacks the library calls `pointer` instead."""
    try:
        name, bound = pickle.loads(recipe)
        function = by_name(*name)
    except (ImportError, AttributeError):
        return pointer
    return function if bound is None else functools.partial(function, *bound[0], **bound[1])


@functools.lru_cache(maxsize=256)
def _is_packing(package: str | None) -> bool:
    return is_within(package, _PACKING)


def is_for_the_language() -> bool:
    """Tell whether a `.dcesh` program is making the call, as there every function stays home."""
    frame: Any = sys._getframe()
    while frame is not None and _is_packing(frame.f_globals.get("__package__")):
        if frame.f_code.co_filename.startswith(_LANGUAGE):
            return True
        frame = frame.f_back
    return frame is not None and "__dcesh__" in frame.f_globals
