"""Classes that a library makes on demand and keeps, such as `Model[int]` or `errors.NotFound`.

Such a class has no name to import it by, and a copy would not be the class that the library hands
out on the other node, so `isinstance` and `except` would fail. The rule is that it crosses as its
*place*: the steps that lead to it from something that both nodes have. The receiver takes the same
steps, which makes its own library find or make the class. If the last step is into a table that
has no such class yet, the receiver puts its copy there, for the library to hand out from then on.

A place is found by a walk from the module that made the class. A library whose table is out of
that walk's reach has an integration, which knows the last step.
"""

from __future__ import annotations

import functools
import importlib
import operator
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

from dcesh_ray._cpython import LruCacheWrapper, cached_calls
from dcesh_ray._frames import is_installed
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import is_immutable
from dcesh_ray.serialize.pointers import own_attributes
from dcesh_ray.serialize.walk import LEAF, REFERENTS, SKIP, Budget, Way, walk

#: The search for one class's place looks at no more than this many objects.
_MOST_OBJECTS = 5000
_TABLES = (dict, weakref.WeakValueDictionary)

#: A step leads from one object to the next by `function(object, key)`.
Step = tuple[Callable[[Any, Any], Any], Any]


class Place(NamedTuple):
    #: The name of a module, or else the very object from which the steps start.
    start: Any
    steps: tuple[Step, ...]

    def needs(self) -> list[type]:
        """List the classes that must cross as copies before the steps can be taken."""
        copied = []
        for each in walk([self.start, [key for _, key in self.steps]], _way_to_classes).values():
            if isinstance(each, type) and (place := stated_place(each)) is not None:
                copied += place.needs()
            elif isinstance(each, type) and not is_importable(each):
                copied.append(each)
        return copied


def _way_to_classes(kind: type) -> Way:
    if issubclass(kind, ModuleType | FunctionType):
        return SKIP
    return LEAF if issubclass(kind, type) else REFERENTS


def _call(function: Any, arguments: tuple[tuple[Any, ...], dict[str, Any]]) -> Any:
    return function(*arguments[0], **arguments[1])


# At the sender

_searched: weakref.WeakKeyDictionary[type, Place | None] = weakref.WeakKeyDictionary()


def stated_place(cls: type) -> Place | None:
    """Return the place of a class if its library's integration knows it."""
    for find in loaded_integrations().class_origins:
        if (origin := find(cls)) is not None:
            start, function, key = origin
            return Place(start, ((function, key),))
    return None


def found_place(cls: type) -> Place | None:
    """Return the place at which the installed module that made `cls` keeps it, if it does."""
    if cls not in _searched:
        module = sys.modules.get(cls.__module__) if cls.__module__ != "__main__" else None
        path = getattr(module, "__file__", None)
        _searched[cls] = _search(cls, module) if path and is_installed(path) else None
    return _searched[cls]


def _search(cls: type, module: Any) -> Place | None:
    paths: dict[int, tuple[Step, ...]] = {id(module): ()}

    def parts_of(holder: Any) -> Iterator[Any]:
        for step, part in () if id(cls) in paths else _steps_from(holder, module):
            if id(part) not in paths and _can_cross_first(step[1], cls):
                paths[id(part)] = (*paths[id(holder)], step)
                parts.append(part)  # so that no other object takes its id
                yield part

    parts: list[Any] = []
    walk([module], lambda _: parts_of, Budget(_MOST_OBJECTS))
    return Place(cls.__module__, paths[id(cls)]) if id(cls) in paths else None


def _steps_from(holder: Any, module: ModuleType) -> Iterable[tuple[Step, Any]]:
    """List each step that leads on from `holder`, with the object at its end."""
    kind = type(holder)
    if issubclass(kind, _TABLES):
        items = dict.items(holder) if issubclass(kind, dict) else holder.items()
        return [((operator.getitem, key), value) for key, value in list(items)]
    if kind is tuple:
        return [((operator.getitem, index), item) for index, item in enumerate(holder)]
    if kind is LruCacheWrapper:
        return [((_call, arguments), result) for arguments, result in cached_calls(holder)]
    if kind is CellType:
        is_empty = holder == CellType()
        return [] if is_empty else [((getattr, "cell_contents"), holder.cell_contents)]
    is_foreign_class = issubclass(kind, type) and holder.__module__ != module.__name__
    if is_foreign_class or (issubclass(kind, ModuleType) and holder is not module):
        return []
    members = list(own_attributes(holder).items())
    named = [(name, member) for name, member in members if not str(name).startswith("__")]
    if kind is FunctionType:
        named.append(("__closure__", holder.__closure__))
    # A class gives out the function inside a static method, and not the wrapper.
    return [
        ((getattr, name), member.__func__ if type(member) is staticmethod else member)
        for name, member in named
    ]


def _can_cross_first(key: Any, cls: type) -> bool:
    """Tell whether `key` means the same on another node, and can be loaded before `cls` is."""
    if type(key) is dict:
        key = tuple(key.items())
    if type(key) is tuple:
        return all(_can_cross_first(each, cls) for each in key)
    return not issubclass(key, cls) if isinstance(key, type) else is_immutable(key)


def outline_of(cls: type) -> tuple[Any, ...]:
    """Describe a class, so as to notice when two nodes keep different classes in one place."""
    names = sorted(name for name in vars(cls) if not name.startswith("_"))
    return [base.__name__ for base in cls.__mro__], names


# At the receiver


def class_at(place: Place) -> Any:
    """Take the steps of `place` in this process, and return what they lead to."""
    start = importlib.import_module(place.start) if type(place.start) is str else place.start
    return functools.reduce(lambda holder, step: step[0](holder, step[1]), place.steps, start)


def offer(place: Place, copy: type) -> None:
    """Put `copy` into the library's table, where this process has found no class."""
    holder = class_at(place._replace(steps=place.steps[:-1]))
    function, key = place.steps[-1]
    if function is getattr:
        setattr(holder, key, copy)
    elif isinstance(holder, _TABLES):
        holder[key] = copy
