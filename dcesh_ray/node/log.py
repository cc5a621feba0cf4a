"""The events that a trace is made from, each on this node's own clock."""

from __future__ import annotations

import pickle
from time import time_ns
from typing import Any

from dcesh_ray.node.crossing import Parcel
from dcesh_ray.node.frames import call_site
from dcesh_ray.node.messages import COUNTED

MOST_EVENTS = 500_000


class Log:
    def __init__(self) -> None:
        self.events: list[tuple[Any, ...]] = []
        self.is_cut = False

    def note(self, what: str, *details: Any) -> None:
        if len(self.events) < MOST_EVENTS:
            self.events.append((what, time_ns(), *details))
        else:
            self.is_cut = True

    def call(self, kind: int, life: str, k: int, payload: Any, name: str) -> None:
        self.note("send", COUNTED[kind], life, k, _size(payload), name, *call_site())

    def ret(self, life: str, k: int, payload: Any, outcome: str) -> None:
        self.note("send", "RET", life, k, _size(payload), outcome)


def _size(payload: Any) -> int:
    if type(payload) is Parcel:
        return payload.size or _size(payload.data)
    return len(pickle.dumps(payload, 5))
