"""`copy.copy` and `copy.deepcopy` of a ref. The object is copied at its home, and stays there.

One deep copy may pass through several nodes. Each has a memo of its own for it, and the pointers to
those go along, so that what the originals share, the copies share too.
"""

from __future__ import annotations

import copy
from typing import Any

from dcesh_ray._frames import calls_user_code
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import bind_to_home, homebound_objects, keep

#: A memo has the other nodes' memos under the first key. With the second, refs are not copied.
_OTHERS, KEEPS_REFS = "dcesh memos", "dcesh keeps refs"

Memos = tuple[tuple[NodeId, Any], ...]


class _Memo:
    def __init__(self, entries: dict[Any, Any]) -> None:
        self.entries = entries


def memos_from(memo: dict[Any, Any], node_id: NodeId) -> Memos:
    """List the pointers to all the memos of a copy, given that node's own."""
    return *memo.get(_OTHERS, ()), (node_id, keep(_Memo(memo)))


def note_memos(memo: dict[Any, Any], node_id: NodeId, memos: Memos) -> None:
    memo[_OTHERS] = tuple(pair for pair in memos if pair[0] != node_id)


def as_homebound(obj: Any, made: Any) -> Any:
    """Return the copy `made`, which stays home if `obj` does."""
    if id(obj) in homebound_objects:
        bind_to_home(made)
    return made


@calls_user_code
def shallow_copy(obj: Any, ref_mode: int) -> Any:
    return keep(as_homebound(obj, copy.copy(obj)), ref_mode)


@calls_user_code
def deep_copy(obj: Any, ref_mode: int, home: NodeId, memos: Memos) -> tuple[Any, Memos]:
    memo: dict[Any, Any] = next((own.entries for node_id, own in memos if node_id == home), {})
    note_memos(memo, home, memos)
    try:
        made = as_homebound(obj, copy.deepcopy(obj, memo))
        return keep(made, ref_mode), memos_from(memo, home)
    finally:
        memo.pop(_OTHERS, None)  # Memos that pointed to each other would never be freed.
