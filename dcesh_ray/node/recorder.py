"""Counts the paper's messages, and keeps the events of a trace, each on this node's own clock."""

from __future__ import annotations

import pickle
from time import time_ns
from typing import Any

from dcesh_ray._frames import call_site
from dcesh_ray.node.messages import COUNTED, Ret
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel

MOST_EVENTS = 500_000


class Recorder:
    """In every method, `kind` is the class of the call's message. Calls to oneself are left out."""

    def __init__(self, node_id: NodeId) -> None:
        self._node_id = node_id
        #: How many of the paper's messages the node has sent. Whoever sends one adds to it.
        self.messages = 0
        #: Only while this is set must the recorder hear of what is sent and received.
        self.is_tracing = False
        self._events: list[tuple[Any, ...]] = []
        self._is_cut = False

    def trace(self, is_on: bool) -> None:
        if is_on and not self.is_tracing:
            self._events, self._is_cut = [], False
        self.is_tracing = is_on

    def take_events(self) -> tuple[list[Any], bool]:
        """Return the events of the trace that has ended, and whether some were left out."""
        events, self._events = self._events, []
        return events, self._is_cut

    def call_sent(self, message: Any, node_id: NodeId, name: str) -> None:
        if type(message) in COUNTED and node_id != self._node_id:
            details = (node_id, message.k, _size(message.payload), name, *call_site()[:2])
            self._note("send", COUNTED[type(message)], *details)

    def call_received(self, kind: type, node_id: NodeId, k: int) -> None:
        if kind in COUNTED and node_id != self._node_id:
            self._note("receive", COUNTED[kind], node_id, k)

    def call_ended(self, kind: type, node_id: NodeId, k: int, how: str) -> None:
        """Record that a call has ended with no RET."""
        if self.is_tracing and kind in COUNTED:
            self._note("end", how, node_id, k)

    def ret_sent(self, kind: type, node_id: NodeId, ret: Ret) -> None:
        if kind in COUNTED and node_id != self._node_id:
            error = ret.failure.name if ret.failure else ""
            self._note("send", "RET", node_id, ret.k, _size(ret.payload), error)

    def ret_received(self, kind: type, node_id: NodeId, k: int) -> None:
        if kind in COUNTED and node_id != self._node_id:
            self._note("receive", "RET", node_id, k)

    def _note(self, what: str, *details: Any) -> None:
        if len(self._events) < MOST_EVENTS:
            self._events.append((what, time_ns(), *details))
        else:
            self._is_cut = True


def _size(payload: Any) -> int:
    if type(payload) is Parcel:
        return payload.size or _size(payload.data)
    return len(pickle.dumps(payload, 5))
