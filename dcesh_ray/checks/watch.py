"""The one answer to "did this change?": a `Watch` remembers a value, and compares it later.

A watch walks over the value within a budget, and keeps a shallow *state* for each object that it
meets. Public parts come first, and private attributes get what is left of the budget. A difference
is no change if merely reading the value could have caused it: see `caches.py`.
"""

from __future__ import annotations

import functools
import gc
import inspect
import io
import logging
import operator
import sys
from array import array
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

from dcesh_ray.checks import caches
from dcesh_ray.checks.repeats import is_a_repeat, position_of
from dcesh_ray.handles import Job
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.kinds import FUNCTIONS, is_immutable, is_same
from dcesh_ray.serialize.pointers import ByReference, Proxy, StandIn, Sturdy, is_homebound
from dcesh_ray.serialize.walk import SCALARS, SKIP, Budget, Way, walk

#: These arrive as the node's own, not as copies.
NO_COPIES = (type, ModuleType, logging.Logger, Proxy, ByReference, StandIn, Sturdy, Job)
_NEVER_ENTERED = NO_COPIES[1:]
_CONTAINERS = (dict, list, tuple, deque, set, frozenset)
#: The budget for a global, which every call of its function pays.
_MOST_IN_GLOBAL = 200
#: An array, a frame or a model costs as much of the budget as so many values.
_DATA_COST = 25
#: A watch pickles no more objects than this, and keeps no more bytes of a `bytearray`.
_MOST_PICKLED, _MOST_BYTES = 8, 64_000
_MISSING, _SIZE = object(), object()

#: What an object holds. An attribute's key is its name, and no other key is a `str`.
State = dict[Any, Any]


class Glance:
    """A quick test, which needs no Python call for each object, of whether a closer one is due."""

    def __init__(self) -> None:
        #: Containers and objects, whose parts are compared by identity.
        self.holders: list[Any] = []
        #: For the rest: functions whose results differ when something may have changed.
        self.probes: list[Callable[[], object]] = []
        self._parts: list[Any] = []
        self._probed: list[object] = []

    def differs(self) -> bool:
        """Tell whether anything differs from the last time that this was asked."""
        parts, probed = gc.get_referents(*self.holders), list(map(operator.call, self.probes))
        is_equal = len(parts) == len(self._parts) and all(map(operator.is_, parts, self._parts))
        if is_equal and probed == self._probed:
            return False
        self._parts, self._probed = parts, probed
        return True


class Watch:
    """A value as it was at one moment, as far as a budget of `most` values goes."""

    def __init__(self, root: Any, most: int, admit: Callable[[Any], bool]) -> None:
        """Remember `root` and what it holds, leaving out the objects that `admit` refuses."""
        self._most, self._budget = most, Budget(most)
        self._states: dict[int, tuple[Any, State]] = {}
        #: For each object but the root: the object that it was found in, and under which key.
        self._owners: dict[int, tuple[Any, Any] | None] = {id(root): None}
        #: The pickles of objects whose classes choose what a copy takes along.
        self._pickles: dict[int, bytes | None] = {}
        self._put_off: list[tuple[Any, str, Any]] = []
        roots = [root]
        while roots and self._budget.left > 0:
            walk(roots, self._rule, self._budget, lambda x: id(x) not in self._states and admit(x))
            put_off, self._put_off = self._put_off, []
            roots = [self._found_in(owner, name, part) for owner, name, part in put_off]
        self._put_off = []

    def __bool__(self) -> bool:
        return bool(self._states)

    def _rule(self, kind: type) -> Way:
        return SKIP if issubclass(kind, _NEVER_ENTERED) else self._enter

    def _enter(self, obj: Any) -> list[Any]:
        """Remember the state of `obj`, and return its public parts."""
        kind = type(obj)
        if not issubclass(kind, tuple) and is_immutable(obj):
            return []
        if (state := _state_of(obj, self._budget.left)) is None:
            return []
        self._states[id(obj)] = obj, state
        if _fingerprinted_base(kind) is not None:
            self._budget.left -= _DATA_COST
            return []
        private = {key: part for key, part in state.items() if _is_private(key, part)}
        self._budget.left -= len(state) - len(private)
        self._put_off += [(obj, name, part) for name, part in private.items()]
        # Pickling runs the code of the class, so it is done only where caches are likely.
        has_room = len(self._pickles) < _MOST_PICKLED
        if has_room and caches.pickles_itself(kind) and (private or caches.is_of_a_library(kind)):
            self._pickles[id(obj)] = caches.pickle_of(obj, NO_COPIES)
        return [
            self._found_in(obj, key, part)
            for key, part in state.items()
            if type(part) not in SCALARS and key not in private
        ]

    def _found_in(self, owner: Any, key: Any, part: Any) -> Any:
        self._owners.setdefault(id(part), (owner, key))
        return part

    def changed_objects(self) -> Iterator[Any]:
        """Yield each object whose own items or attributes have changed."""
        for obj, before in self._states.values():
            after = _state_of(obj, -1 if _SIZE in before else len(before) + self._most)
            if after is None:  # It is a file that was read and closed.
                continue
            for key in before.keys() | after.keys():
                old, new = before.get(key, _MISSING), after.get(key, _MISSING)
                if not is_same(old, new) and self._counts(obj, key, old, new):
                    yield obj
                    break

    def _counts(self, obj: Any, key: Any, old: Any, new: Any) -> bool:
        """Tell whether a difference in one part of `obj` is a change that the user would miss."""
        if _is_private(key, old) and _is_private(key, new):
            was_unset = old is _MISSING or old is None or old is False
            if not caches.is_assigned_as_state(type(obj), key, was_unset):
                return False
        elif old is _MISSING and _is_added_by_reading(obj, key, new):
            return False
        # On the way up to the root, any owner may show that the part is a cache. No pickle shows
        # what a function has captured, so the owners above a function have no say.
        while type(obj) is not FunctionType:
            pickled = self._pickles.get(id(obj))
            if pickled is not None and pickled == caches.pickle_of(obj, NO_COPIES):
                return False
            if (place := self._owners.get(id(obj))) is None:
                break
            owner, name = place
            if _is_private(name, obj) and caches.is_a_cache(type(owner), name):
                return False
            obj = owner
        return True

    def glance(self) -> Glance:
        """Return a glance at the same objects, for a watch that is consulted before every call."""
        glance = Glance()
        integrations = loaded_integrations()
        for obj, state in self._states.values():
            if (base := _fingerprinted_base(type(obj))) is not None:
                make = integrations.glances.get(base)
                fingerprint = functools.partial(integrations.fingerprints[base], obj)
                glance.probes.append(fingerprint if make is None else make(obj))
            elif _SIZE in state:
                glance.probes.append(obj.__len__)
            else:
                glance.holders += holders_of(obj)
        glance.differs()
        return glance


class GlobalWatch:
    """A small watch on a global or a class, which is consulted before calls, and reports once."""

    _glance: Glance | None = None

    def __init__(self, value: Any, modules: Container[str]) -> None:
        """Watch `value`. Of the classes inside it, only those of these `modules` are entered."""

        def admit(obj: Any) -> bool:
            kind = type(obj)
            if issubclass(kind, type):
                return obj.__module__ in modules
            if issubclass(kind, FUNCTIONS) or is_homebound(obj):
                return False
            # A library's object, such as a client, changes as it is used. A copy works as well.
            is_data = issubclass(kind, _CONTAINERS) or _fingerprinted_base(kind) is not None
            return is_data or not caches.is_of_a_library(kind)

        with suppress(Exception):  # Another thread may be changing it.
            if watch := Watch(value, _MOST_IN_GLOBAL, admit):
                self._watch, self._glance = watch, watch.glance()

    def __bool__(self) -> bool:
        return self._glance is not None

    def has_changed(self) -> bool:
        """Tell whether the value has changed. After one yes, the watch is over."""
        try:
            if self._glance is None or not self._glance.differs():
                return False
            if not list(self._watch.changed_objects()):
                return False
        except Exception:  # Another thread may be changing it, and the call must not fail.
            return False
        self._glance = None
        vars(self).pop("_watch", None)
        return True


def holders_of(obj: Any) -> list[Any]:
    """Return the objects in which the garbage collector sees the parts of `obj`."""
    if issubclass(type(obj), type):
        return gc.get_referents(vars(obj))  # That is the dict behind the class's read-only view.
    if type(obj).__dictoffset__ and not issubclass(type(obj), _CONTAINERS):
        with suppress(AttributeError):
            return [obj, object.__getattribute__(obj, "__dict__")]
    return [obj]


def _state_of(obj: Any, most: int) -> State | None:
    """Return what `obj` holds directly. Of a container with over `most` items, give the size."""
    kind = type(obj)
    if issubclass(kind, _CONTAINERS):
        if len(obj) > most:
            return {_SIZE: len(obj)}
        if issubclass(kind, dict):
            order = {(OrderedDict,): tuple(obj)} if kind is OrderedDict else {}
            return {**{(key,): value for key, value in dict.items(obj)}, **order}
        return {(x,): x for x in obj} if isinstance(obj, set | frozenset) else dict(enumerate(obj))
    if kind in (bytearray, array):
        return {0: bytes(obj)} if len(obj) <= _MOST_BYTES else {_SIZE: len(obj)}
    if kind in (io.BytesIO, io.StringIO):
        return None if obj.closed else {0: obj.getvalue()}
    if is_a_repeat(obj):
        return {0: position_of(obj)}
    if (base := _fingerprinted_base(kind)) is not None:
        return {0: loaded_integrations().fingerprints[base](obj)}
    if kind is FunctionType:
        return _captured_by(obj)
    if kind is CellType:
        return dict(enumerate(gc.get_referents(obj)))
    if kind in (MethodType, BuiltinMethodType):
        return {0: obj.__self__}
    if issubclass(kind, functools.partial):
        return {0: obj.func, 1: obj.args, 2: obj.keywords}
    return _attributes_of(obj)


def _fingerprinted_base(kind: type) -> type | None:
    """Return the type under which an integration samples the instances of `kind`, if one does."""
    for base in loaded_integrations().fingerprints:
        if issubclass(kind, base):
            return base
    return None


def _captured_by(function: FunctionType) -> State:
    space = function.__globals__
    is_a_module = getattr(sys.modules.get(space.get("__name__", "")), "__dict__", None) is space
    if is_a_module and "<locals>" not in function.__qualname__:
        return {}
    state: State = dict(enumerate(function.__closure__ or ()))
    if not (is_a_module or MIRROR in space):  # The globals that it uses were copied with it.
        state.update(((n,), v) for n, v in list(space.items()) if not n.startswith("__"))
    return state


def _attributes_of(obj: Any) -> State:
    kind = type(obj)
    found = {}
    with suppress(AttributeError):
        found.update(object.__getattribute__(obj, "__dict__"))
    for base in kind.__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if inspect.ismemberdescriptor(slot):
                with suppress(AttributeError):
                    found[name] = slot.__get__(obj)
    # Python and libraries keep their books in a class's private attributes, in those of their
    # data types, and under names such as `__this__` and `_this_`.
    has_private_state = not issubclass(kind, (type, *loaded_integrations().data_types))
    return {
        name: value
        for name, value in found.items()
        if type(name) is str
        and (not _is_private(name, value) or (has_private_state and not name.endswith("_")))
    }


def _is_private(key: Any, part: Any) -> bool:
    """Tell whether `part` is a private attribute. A function counts as public under any name."""
    return type(key) is str and key.startswith("_") and not issubclass(type(part), FUNCTIONS)


def _is_added_by_reading(obj: Any, key: Any, value: Any) -> bool:
    if type(key) is str:
        lazy = type(inspect.getattr_static(type(obj), key, None))
        is_cached = hasattr(lazy, "__get__") and not hasattr(lazy, "__set__")
        return is_cached or key.startswith("_") or hasattr(type(obj), "__getattr__")
    return type(obj) is defaultdict and type(value) is obj.default_factory and not value
