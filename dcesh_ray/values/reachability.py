"""Which objects only some given references keep alive, and which proxies those lead to.

An object that has more references than the graph explains is *rooted*, and so is all that it
reaches. Whatever the walk does not enter counts as a root, so doubt always keeps an object.
"""

from __future__ import annotations

import gc
import itertools
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray._frames import collections_paused
from dcesh_ray.values.pointers import Proxy

_MOST_OBJECTS = 2_000_000
_CHUNK = 2000
_MACHINERY = tuple(
    f"dcesh_ray.{name}." for name in ("node", "tasks", "links", "runtime", "surroundings")
)


class Graph(NamedTuple):
    """Of the objects that lead to a proxy, by id."""

    #: For each that is not rooted, those that it holds.
    edges: dict[int, list[int]]
    #: The proxies that are not rooted.
    proxies: dict[int, Proxy]
    #: Those that something outside the graph holds.
    roots: list[Any]


def _is_entered(obj: Any) -> bool:
    kind = type(obj)
    if kind is dict:
        return "__builtins__" not in obj and "__spec__" not in obj  # a module's globals
    return not (issubclass(kind, type | ModuleType) or str(kind.__module__).startswith(_MACHINERY))


def _discover(starts: Iterable[Any], should_stop: Callable[[], bool]) -> list[Any] | None:
    found = {id(obj): obj for obj in starts if gc.is_tracked(obj) and _is_entered(obj)}
    waiting = list(found.values())
    while waiting and len(found) < _MOST_OBJECTS:
        if should_stop():
            return None
        chunk = [obj for obj in waiting[-_CHUNK:] if not issubclass(type(obj), Proxy)]
        del waiting[-_CHUNK:]
        for obj in filter(gc.is_tracked, gc.get_referents(*chunk)):
            if id(obj) not in found and _is_entered(obj):
                found[id(obj)] = obj
                waiting.append(obj)
    return list(found.values())


def _snapshot(objects: list[Any]) -> tuple[list[int], list[list[Any]]]:
    """Counts and edges of one instant: no bytecode runs, so no other thread can move a thing."""
    counts, referents = map(sys.getrefcount, objects), map(gc.get_referents, objects)
    with collections_paused:  # a collection would run finalizers
        both: list[Any] = list(itertools.chain(counts, referents))
    return both[: len(objects)], both[len(objects) :]


# What a list, and the call that counts, add to an object's count.
_OVERHEAD = _snapshot([[]])[0][0]


def survey(
    starts: Callable[[], list[Any]],
    own: Callable[[], Counter[int]],
    should_stop: Callable[[], bool],
) -> Graph | None:
    """`own()` counts, by id, the references to `starts()` that are no roots. None if stopped."""
    objects = _discover(starts(), should_stop)
    if objects is None:
        return None
    if not any(issubclass(kind, Proxy) for kind in set(map(type, objects))):
        return Graph({}, {}, [])
    explained = own()
    counts, referents = _snapshot(objects)
    if should_stop():
        return None
    by_id = {id(obj): obj for obj in objects}
    proxies = {key: obj for key, obj in by_id.items() if issubclass(type(obj), Proxy)}
    edges, holders = {}, defaultdict(list)
    for key, held in zip(by_id, referents, strict=True):
        edges[key] = [] if key in proxies else [k for k in map(id, held) if k in by_id]
        explained.update(edges[key])
        for other in edges[key]:
            holders[other].append(key)
    leading = closure(proxies, holders)
    outside = (k for k, n in zip(by_id, counts, strict=True) if n - _OVERHEAD != explained[k])
    roots = [key for key in outside if key in leading]
    free = leading - closure(roots, edges)
    return Graph(
        {key: [other for other in edges[key] if other in free] for key in free},
        {key: proxy for key, proxy in proxies.items() if key in free},
        [by_id[key] for key in roots],
    )


def closure(starts: Iterable[Any], edges: Any) -> set[Any]:
    """All that `starts` lead to, with themselves."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        for other in edges.get(waiting.pop(), ()):
            if other not in found:
                found.add(other)
                waiting.append(other)
    return found
