"""Noticing a random generator or an iterator that is sent again as it was, and so repeats itself.

Drawing from a copy is harmless once, as in `f(default_rng(0))` or `f(zip(xs, ys))`. So only the
sender can tell, and it marks the copies whose changes count as lost.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from dcesh_ray.integrations import loaded_integrations

_MOST_REMEMBERED = 64
_ITERATOR_MODULES = ("builtins", "itertools", "_collections", "collections")

#: Generators and iterators by id, each with its position. Most cannot be held weakly.
Table = dict[int, tuple[Any, int]]
#: The latest that this process has sent, and those that have reached it as repeats.
_sent: Table = {}
_repeats: Table = {}


def has_position(kind: type) -> bool:
    """Tell whether instances of `kind` move on as they are read."""
    is_random = f"{kind.__module__}.{kind.__name__}" in loaded_integrations().random_types
    return is_random or _is_iterator(kind)


def _is_iterator(kind: type) -> bool:
    is_compiled = bool(kind.__flags__ & 1 << 8)  # Py_TPFLAGS_IMMUTABLETYPE
    return is_compiled and kind.__module__ in _ITERATOR_MODULES and hasattr(kind, "__next__")


def position_of(source: Any) -> int:
    """Return a number that changes when `source` is drawn from."""
    kind = type(source)
    if _is_iterator(kind):
        return hash(_outline(source))
    return hash(loaded_integrations().random_types[f"{kind.__module__}.{kind.__name__}"](source))


def _outline(part: Any, depth: int = 0) -> object:
    """Sum up what an iterator pickles as: its counters, and the sizes of what it reads."""
    kind = type(part)
    if _is_iterator(kind):
        with suppress(TypeError):  # A generator inside it crosses as a pointer.
            return _outline(part.__reduce__()[1:], 2)
    elif kind is tuple and depth and len(part) <= _MOST_REMEMBERED:
        return tuple(_outline(each, depth - 1) for each in part)
    elif kind in (list, tuple):
        return len(part)
    return part if kind in (int, float, bool, range) else None


def is_a_repeat(obj: object) -> bool:
    return id(obj) in _repeats


def reduce(source: Any) -> Any:
    """Pickle `source` as usual, but mark the copy if it was last sent at the same position."""
    position, before = position_of(source), _sent.pop(id(source), None)
    _remember(_sent, source, position)
    if before is None or before[1] != position:
        return NotImplemented
    make, args, *rest = source.__reduce_ex__(5)
    return make, args, rest, None, None, _arrive_again


def _arrive_again(source: Any, rest: list[Any]) -> None:
    if rest and rest[0] is not None:
        source.__setstate__(rest[0])
    _remember(_repeats, source, 0)


def _remember(table: Table, source: Any, position: int) -> None:
    table[id(source)] = source, position
    for key in list(table)[:-_MOST_REMEMBERED]:
        table.pop(key, None)


def _references_to_first(entry: tuple[Any, int]) -> int:
    return sys.getrefcount(entry[0])


_HELD_ONLY_HERE = _references_to_first(([], 0))


def take_dropped() -> list[Any]:
    """Remove and return what only we still hold, as an iterator keeps all that it reads."""
    return [
        table.pop(key, None)
        for table in (_sent, _repeats)
        for key, entry in table.copy().items()
        if _references_to_first(entry) == _HELD_ONLY_HERE
    ]
