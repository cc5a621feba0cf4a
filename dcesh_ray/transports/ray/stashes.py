"""Large values in Ray's object store, and keeping Ray's objects alive for a driver that roams."""

from __future__ import annotations

from pickle import PickleBuffer
from typing import Any

import ray

from dcesh_ray.serialize.endpoint import NodeId, StashLost


class _Shared:
    """A buffer that Ray loads as a `PickleBuffer` on its shared memory, with no copy.

    Any stash may come to be read through Ray Client, whose server pickles it again. That works for
    a `PickleBuffer`, but not for the view that Ray would otherwise give, and the client would hang.
    """

    def __init__(self, buffer: PickleBuffer) -> None:
        self._buffer = buffer

    def __reduce__(self) -> tuple[Any, ...]:
        return PickleBuffer, (PickleBuffer(self._buffer.raw()),)


def put(buffers: list[PickleBuffer], is_client: bool) -> Any:
    if is_client:  # The server loads this list before it stores it, which would undo `_Shared`.
        return ray.put([buffer.raw().tobytes() for buffer in buffers])
    return ray.put(list(map(_Shared, buffers)))


def get(stashed: Any) -> list[Any]:
    try:
        return [each.raw() if type(each) is PickleBuffer else each for each in ray.get(stashed)]
    except ray.exceptions.ObjectLostError:
        raise StashLost from None


class Holdings(dict[NodeId, dict[int, Any]]):
    """Ray's objects that this node keeps alive for each driver, by number. See `roaming.py`."""

    def hold(self, driver: NodeId, added: dict[int, Any], dropped: list[int]) -> None:
        (held := self.setdefault(driver, {})).update(added)
        for number in dropped:
            held.pop(number, None)

    def held_for(self, driver: NodeId) -> dict[int, Any]:
        return dict(self.get(driver, {}))
