"""Classes that cross by value keep one identity in each process, and are filled with care.

cloudpickle would refill a class at every arrival, even at home, with methods that see copies of
their globals. Here a class is filled once; again if its home has changed it; and its methods once
more when it comes as part of loaded code, so that they see the locus's globals.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

UNFILLED, AS_DATA, AS_CODE, AT_HOME = range(4)

_ranks: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()
_digests: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()


def is_at_home(cls: type) -> bool:
    """Call this for every class that leaves: one that never arrived was defined here."""
    return _ranks.setdefault(cls, AT_HOME) == AT_HOME


def fill(cls: type, parts: tuple[Callable[[type, Any], object], Any, int]) -> None:
    set_state, (members, slots), rank = parts
    had = _ranks.get(cls, UNFILLED)
    if had < rank:
        if had != UNFILLED:  # class attributes may hold what this node has built up
            members = {name: m for name, m in members.items() if hasattr(type(m), "__get__")}
        set_state(cls, (members, slots))
        _ranks[cls] = rank


def fill_from_pickle(cls: type, parts: tuple[Callable[[bytes], object], bytes, bool]) -> None:
    load, pickled, is_from_home = parts
    rank = _ranks.get(cls, UNFILLED)
    is_changed = rank == AS_DATA and is_from_home and _digests.get(cls) != hash(pickled)
    if rank == UNFILLED or is_changed:
        _ranks[cls], _digests[cls] = UNFILLED, hash(pickled)
        load(pickled)
