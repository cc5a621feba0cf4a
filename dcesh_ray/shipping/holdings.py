"""The globals of a driver's script that the objects on a locus can come to read."""

from __future__ import annotations

import gc
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import islice
from types import CellType, FrameType, FunctionType, MethodType, ModuleType, TracebackType
from typing import Any

from dcesh_ray.handles import Live
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.pointers import ByReference, export_of, is_made_in_python
from dcesh_ray.shipping.namespaces import Module
from dcesh_ray.shipping.uses import names_in

Global = tuple[Module, str]

#: Code is followed to its end. Of data, so many objects are searched for more code, nearest first.
_MOST_OBJECTS = 2_000
_MOST_ITEMS = 100
#: The search may end before it has looked far into an instance that comes later than this.
_NEAREST = 100
_CONTAINERS: tuple[Any, ...] = (dict, list, tuple, set, frozenset, deque)
_WRAPPERS = (CellType, MethodType, partial, property, classmethod, staticmethod)
_OURS = __name__.partition(".")[0] + "."


def key_of(root: Any) -> Hashable:
    """It keeps nothing alive. A later object may share it, but that was made by renewed code."""
    value = export_of(root).value if issubclass(type(root), ByReference) else root
    return id(value), id(type(value))


def reached_from(roots: Iterable[Any], is_followed: Callable[[Hashable], bool]) -> set[Hashable]:
    """Each `Global` that their code names, and the keys of the classes and instances searched.

    The search goes on through those that are followed.
    """
    found: set[Hashable] = set()
    seen: dict[int, Any] = {}
    waiting, count = deque(roots), 0
    while waiting:
        item = waiting.popleft()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if (kind := type(item)) is FunctionType:
            mirror = (space := item.__globals__).get(MIRROR)
            if mirror is not None and mirror.module.identity:
                named = {(mirror.module, name) for name in names_in(item.__code__)[0]} - found
                found |= named
                waiting += (space.get(key[1]) for key in named if is_followed(key))
            waiting += (*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__)
        elif issubclass(kind, type):
            if is_followed(key := key_of(item)) and not is_importable(item):
                found.add(key)
                waiting += (*vars(item).values(), *item.__bases__, kind)
        elif kind in _WRAPPERS:
            waiting += filter(gc.is_tracked, gc.get_referents(item))
        elif count < _MOST_OBJECTS:
            count += 1
            is_instance = is_made_in_python(kind)
            if not is_instance or is_followed(key_of(item)):
                waiting += filter(gc.is_tracked, _parts_of(item))
                if is_instance and count < _NEAREST:
                    found.add(key_of(item))
    return found


def _parts_of(item: Any) -> Iterable[Any]:
    kind = type(item)
    if issubclass(kind, ByReference):
        return [export_of(item).value]
    is_ours = kind is not Live and str(kind.__module__).startswith(_OURS)
    if is_ours or issubclass(kind, ModuleType | FrameType | TracebackType):
        return ()
    for base in _CONTAINERS:
        if issubclass(kind, base) and base.__len__(item) > _MOST_ITEMS:
            items = dict.values(item) if base is dict else base.__iter__(item)
            return [kind, *islice(items, _MOST_ITEMS)]
    return gc.get_referents(item)
