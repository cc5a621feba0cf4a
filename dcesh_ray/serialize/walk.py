"""The one walk over data: it finds the objects that some values hold, nearest first.

Each use of the walk has a *rule*. The rule is asked once about each type that the walk meets, and
answers with the *way* into that type's instances: one of the three constants below, or a function
that lists an instance's parts. Numbers, text and None hold nothing, so the walk never reports them.
"""

from __future__ import annotations

import enum
import gc
import sys
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Final

SCALARS = frozenset({int, float, bool, type(None), str, bytes})
#: The walk asks whether to stop after each batch of this many objects.
_BATCH = 2000


class _Fixed(enum.Enum):
    SKIP = enum.auto()
    LEAF = enum.auto()
    REFERENTS = enum.auto()


#: The object is left out, and costs nothing.
SKIP: Final = _Fixed.SKIP
#: The object is reported, but not entered.
LEAF: Final = _Fixed.LEAF
#: The object's parts are all that the garbage collector sees in it. This is the fastest way in.
REFERENTS: Final = _Fixed.REFERENTS

Way = _Fixed | Callable[[Any], Iterable[Any]]
Rule = Callable[[type], Way]


class Budget:
    """How much more a walk may do. Each object that the walk reports costs one.

    A way that does more work, such as copying a container's items, subtracts that from `left`.
    """

    __slots__ = ("is_spent", "left", "should_stop")

    def __init__(self, most: int, should_stop: Callable[[], bool] | None = None) -> None:
        self.left = most
        #: A long walk asks this now and then, and ends early if the answer is yes.
        self.should_stop = should_stop
        #: Whether the walk ended early, so that its answer may be incomplete.
        self.is_spent = False


def walk(
    roots: Iterable[Any],
    rule: Rule,
    budget: Budget | None = None,
    admit: Callable[[Any], bool] | None = None,
) -> dict[int, Any]:
    """Return `roots` and all that they hold, by id and nearest first.

    A way that is a function is called once for each object. An object for which `admit` is false
    is skipped, whatever its type.
    """
    budget = budget or Budget(sys.maxsize)
    found: dict[int, Any] = {}
    ways: dict[type, Way] = {}
    batches = deque([roots])
    while batches:
        whole: list[Any] = []
        listed: list[Any] = []
        for item in batches.popleft():
            kind = type(item)
            if kind in SCALARS or id(item) in found:
                continue
            way = ways.get(kind) or ways.setdefault(kind, rule(kind))
            if way is SKIP or (admit is not None and not admit(item)):
                continue
            if budget.left <= 0:
                budget.is_spent = True
                return found
            budget.left -= 1
            found[id(item)] = item
            if way is REFERENTS:
                whole.append(item)
            elif way is not LEAF:
                listed += way(item)
            if len(found) % _BATCH == 0:
                if budget.should_stop is not None and budget.should_stop():
                    budget.is_spent = True
                    return found
                batches.append(gc.get_referents(*whole))
                whole.clear()
        if whole or listed:
            batches.append(gc.get_referents(*whole) + listed)
    return found
