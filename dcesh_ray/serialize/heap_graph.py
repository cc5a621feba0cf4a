"""Finds the objects that only some given references keep alive, and the proxies that they hold.

An object that has more references than the graph explains is *rooted*, and so is all that it
reaches. Whatever the walk does not enter counts as a root, so doubt always keeps an object.
"""

from __future__ import annotations

import gc
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, compress, repeat
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray._frames import collections_paused
from dcesh_ray.serialize.pointers import Proxy
from dcesh_ray.serialize.walk import LEAF, REFERENTS, SKIP, Budget, Way, walk

_MOST_OBJECTS = 2_000_000
_MACHINERY = tuple(
    f"dcesh_ray.{name}." for name in ("node", "scheduler", "transports", "cluster", "process")
)


class Graph(NamedTuple):
    """Describes the objects that lead to a proxy, by id."""

    #: For each object that is not rooted, the objects that it holds.
    edges: dict[int, list[int]]
    #: The proxies that are not rooted.
    proxies: set[int]
    #: The objects that something outside the graph holds.
    roots: list[Any]


def _way_into(kind: type) -> Way:
    if issubclass(kind, type | ModuleType) or str(kind.__module__).startswith(_MACHINERY):
        return SKIP
    return LEAF if issubclass(kind, Proxy) else REFERENTS


def _may_be_garbage(obj: Any) -> bool:
    """Leave out what holds nothing, and the globals of modules."""
    if type(obj) is dict and ("__builtins__" in obj or "__spec__" in obj):
        return False
    return gc.is_tracked(obj)


def _snapshot(objects: list[Any]) -> tuple[list[int], list[tuple[int, ...]]]:
    """Read each object's count, and the ids of what it holds, at one instant.

    No bytecode runs meanwhile, so no other thread can move a thing.
    """
    counts = map(sys.getrefcount, objects)
    held: Iterable[Any] = map(map, repeat(id), map(gc.get_referents, objects))
    with collections_paused:  # a collection would run finalizers
        both: list[Any] = list(chain(counts, map(tuple, held)))
    return both[: len(objects)], both[len(objects) :]


# What a list, and the call that counts, add to an object's count.
_OVERHEAD = _snapshot([[]])[0][0]


def let_go(objects: list[Any], discard: Callable[[list[Any]], object]) -> None:
    """Empty `objects`, and hand to `discard` those that nothing else holds.

    The counting and the emptying are one step with no bytecode, so no finalizer runs here.
    """
    is_last = map(_OVERHEAD.__eq__, map(sys.getrefcount, objects))
    # `compress` holds the item that is being counted, so the counts are all taken first.
    marks: list[bool] = []
    counting: Iterable[Any] = filter(None, map(marks.append, is_last))
    with collections_paused:
        orphans = list(chain(counting, compress(objects, marks), iter(objects.clear, None)))
    if orphans:
        discard(orphans)


def survey(
    starts: Callable[[], list[Any]],
    own: Callable[[], Counter[int]],
    should_stop: Callable[[], bool],
    lock: AbstractContextManager[Any] | None = None,
    discard: Callable[[list[Any]], object] = list.clear,
) -> Graph | None:
    """Find what only the references that `own()` counts, by id, keep alive.

    Return None if `should_stop` has ended the survey.

    Other threads may work meanwhile: `own` is called, and the graph is read, in one hold of `lock`.
    `discard` gets the objects that those threads dropped while the survey held them.
    """
    objects = starts()
    try:
        budget = Budget(_MOST_OBJECTS, should_stop)
        objects[:] = walk(objects, _way_into, budget, _may_be_garbage).values()
        if should_stop():
            return None
        if not any(issubclass(kind, Proxy) for kind in set(map(type, objects))):
            return Graph({}, set(), [])
        with lock or nullcontext():
            explained = own()
            counts, referents = _snapshot(objects)
        return None if should_stop() else _graph_of(objects, counts, referents, explained)
    finally:
        let_go(objects, discard)


def _graph_of(
    objects: list[Any], counts: list[int], referents: list[tuple[int, ...]], explained: Counter[int]
) -> Graph:
    by_id = {id(obj): obj for obj in objects}
    proxies = {key for key, obj in by_id.items() if issubclass(type(obj), Proxy)}
    edges, holders = {}, defaultdict(list)
    for key, held in zip(by_id, referents, strict=True):
        edges[key] = [] if key in proxies else [other for other in held if other in by_id]
        explained.update(edges[key])
        for other in edges[key]:
            holders[other].append(key)
    leading = closure(proxies, holders)
    outside = (k for k, n in zip(by_id, counts, strict=True) if n - _OVERHEAD != explained[k])
    roots = [key for key in outside if key in leading]
    free = leading - closure(roots, edges)
    return Graph(
        {key: [other for other in edges[key] if other in free] for key in free},
        proxies & free,
        [by_id[key] for key in roots],
    )


def closure(starts: Iterable[Any], edges: Any) -> set[Any]:
    """Return `starts`, and all that they lead to along `edges`."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        for other in edges.get(waiting.pop(), ()):
            if other not in found:
                found.add(other)
                waiting.append(other)
    return found
