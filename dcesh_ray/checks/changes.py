"""Noticing that a call has changed its copy of an argument, which its caller will not see."""

from __future__ import annotations

import functools
import gc
import inspect
import io
import logging
import sys
from array import array
from collections import OrderedDict, defaultdict, deque
from contextlib import suppress
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

from dcesh_ray.checks.repeats import is_a_repeat, position_of
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.kinds import FUNCTIONS, is_immutable, is_plain, is_same
from dcesh_ray.serialize.pointers import ByReference, Proxy, StandIn

#: No more than this many values are looked at in one argument, and in a result.
_MOST_VALUES, _MOST_IN_RESULT = 2000, 20_000
#: These arrive as the node's own, not as copies.
NO_COPIES = (type, ModuleType, logging.Logger, Proxy, ByReference, StandIn)
_MISSING, _SIZE = object(), object()

#: What an object holds, by index, key or name.
State = dict[Any, Any]


def state_of(obj: Any) -> State | None:
    """Of what is large, only its size. A function's is what it captured."""
    kind = type(obj)
    if issubclass(kind, dict | list | tuple | deque | set | frozenset):
        if len(obj) > _MOST_VALUES:
            return {_SIZE: len(obj)}
        if issubclass(kind, dict):
            order = {(OrderedDict,): tuple(obj)} if kind is OrderedDict else {}
            return {**{(key,): value for key, value in dict.items(obj)}, **order}
        return {(x,): x for x in obj} if isinstance(obj, set | frozenset) else dict(enumerate(obj))
    if kind in (bytearray, array):
        return {0: bytes(obj)} if len(obj) <= 32 * _MOST_VALUES else {_SIZE: len(obj)}
    if kind in (io.BytesIO, io.StringIO):
        return None if obj.closed else {0: obj.getvalue()}
    if is_a_repeat(obj):
        return {0: position_of(obj)}
    for base, fingerprint in loaded_integrations().fingerprints.items():
        if issubclass(kind, base):
            return {0: fingerprint(obj)}
    if kind is FunctionType:
        return _captured_by(obj)
    if kind is CellType:
        return dict(enumerate(gc.get_referents(obj)))
    if kind in (MethodType, BuiltinMethodType):
        return {0: obj.__self__}
    if issubclass(kind, functools.partial):
        return {0: obj.func, 1: obj.args, 2: obj.keywords}
    return _attributes_of(obj)


def _captured_by(function: FunctionType) -> State:
    space = function.__globals__
    is_a_module = getattr(sys.modules.get(space.get("__name__", "")), "__dict__", None) is space
    if is_a_module and "<locals>" not in function.__qualname__:
        return {}
    state: State = dict(enumerate(function.__closure__ or ()))
    if not (is_a_module or MIRROR in space):  # then the globals that it uses were copied with it
        state.update(((n,), v) for n, v in list(space.items()) if not n.startswith("__"))
    return state


def _attributes_of(obj: Any) -> State:
    """The public ones, and the functions among the others."""
    found = {}
    with suppress(AttributeError):
        found.update(object.__getattribute__(obj, "__dict__"))
    for base in type(obj).__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if inspect.ismemberdescriptor(slot):
                with suppress(AttributeError):
                    found[name] = slot.__get__(obj)
    return {
        name: value
        for name, value in found.items()
        if type(name) is str and (not name.startswith("_") or issubclass(type(value), FUNCTIONS))
    }


class Snapshot:
    """One argument, before its call."""

    def __init__(self, root: Any, real: set[int]) -> None:
        """`real` has the ids of what came home as a pointer, and so is no copy."""
        self._root = root
        self._states: list[tuple[Any, State]] = []
        seen, waiting, budget = set(real), deque([root]), _MOST_VALUES
        while waiting and budget > 0:
            obj = waiting.popleft()
            if id(obj) in seen or is_plain(obj) or issubclass(type(obj), NO_COPIES):
                continue
            seen.add(id(obj))
            is_whole = issubclass(type(obj), tuple) or not is_immutable(obj)
            if is_whole and (state := state_of(obj)) is not None:
                self._states.append((obj, state))
                waiting += state.values()
                budget -= 1 + len(state)

    def is_lost(self, result: Any) -> bool:
        changed = [obj for obj, before in self._states if has_changed(obj, before)]
        if not changed:
            return False
        returned = _ids_inside(result)
        if returned is None or id(self._root) in returned:
            return False
        return any(id(obj) not in returned for obj in changed)


def has_changed(obj: Any, before: State) -> bool:
    after = state_of(obj)
    if after is None:  # a file that was read and closed
        return False
    return any(
        not is_same(before.get(key, _MISSING), after.get(key, _MISSING))
        and (key in before or not _is_only_a_read(obj, key, after[key]))
        for key in before.keys() | after.keys()
    )


def _is_only_a_read(obj: Any, key: Any, value: Any) -> bool:
    """Whether merely reading `key` has added it."""
    if type(key) is str:
        lazy = type(inspect.getattr_static(type(obj), key, None))
        is_cache = hasattr(lazy, "__get__") and not hasattr(lazy, "__set__")
        return is_cache or (key.startswith("_") or hasattr(type(obj), "__getattr__"))
    return type(obj) is defaultdict and type(value) is obj.default_factory and not value


def _ids_inside(result: Any) -> set[int] | None:
    """None if it is too large to tell."""
    found: set[int] = set()
    level = [result]
    while level:
        level = [x for x in level if id(x) not in found and not issubclass(type(x), NO_COPIES)]
        found.update(map(id, level))
        if len(found) > _MOST_IN_RESULT:
            return None
        below = [x.__closure__ if type(x) is FunctionType else x for x in level]
        # A view of an array holds it out of the collector's sight.
        bases = [
            getattr(x, "base", None) for x in level if type(x) in loaded_integrations().fingerprints
        ]
        level = list({id(x): x for x in (*gc.get_referents(*below), *bases)}.values())
    return found


def parameter_names(function: Any, count: int) -> list[str]:
    """Names for the first `count` positional arguments."""
    names = list(getattr(function, "__dcesh_captured__", ()))
    with suppress(TypeError, ValueError):
        inner = getattr(function, "__dcesh_inner__", function)
        for parameter in inspect.signature(inner).parameters.values():
            if parameter.kind is parameter.VAR_POSITIONAL:
                names += [f"{parameter.name}[{index}]" for index in range(count)]
            elif parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
                names.append(parameter.name)
    return [*names, *(f"args[{index}]" for index in range(len(names), count))]
