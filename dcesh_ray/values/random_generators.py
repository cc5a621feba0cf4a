"""Noticing a random generator that is sent again as it was, and so repeats its numbers.

Drawing from a copy is harmless once, as in `f(default_rng(0))`. So only the sender can tell, and
it marks the copies whose changes count as lost.
"""

from __future__ import annotations

from collections import OrderedDict
from contextlib import suppress
from typing import Any

from dcesh_ray.adapters import loaded_adapters

_MOST_REMEMBERED = 64

# By id, each with its generator, as most kinds cannot be held weakly.
_sent: OrderedDict[int, tuple[Any, int]] = OrderedDict()
_repeats: OrderedDict[int, Any] = OrderedDict()


def position_of(generator: Any) -> int:
    kind = type(generator)
    return hash(loaded_adapters().random_types[f"{kind.__module__}.{kind.__name__}"](generator))


def is_a_repeat(obj: object) -> bool:
    return id(obj) in _repeats


def reduce_generator(generator: Any) -> Any:
    position, before = position_of(generator), _sent.pop(id(generator), None)
    _remember(_sent, id(generator), (generator, position))
    if before is None or before[1] != position:
        return NotImplemented
    make, args, *rest = generator.__reduce_ex__(5)
    return make, args, rest, None, None, _arrive_again


def _arrive_again(generator: Any, rest: list[Any]) -> None:
    if rest and rest[0] is not None:
        generator.__setstate__(rest[0])
    _remember(_repeats, id(generator), generator)


def _remember(table: OrderedDict[int, Any], key: int, value: object) -> None:
    table[key] = value
    if len(table) > _MOST_REMEMBERED:
        with suppress(KeyError):  # another thread has made room
            table.popitem(last=False)
