"""The actor that stands in for a device, so that other nodes reach it as they reach any node.

It only passes packets on. The channels run from end to end, and send again whatever is lost, so
the mailbox keeps nothing for a device that is away. The device's `dialer.py` keeps a `carry` open.
"""

from __future__ import annotations

import socket
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

import ray

from dcesh_ray._clock import monotonic
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.ray.internals.shortcuts import (
    caller_of,
    keep_thread_state,
    trim_actor_calls,
    when_answered,
)
from dcesh_ray.transports.sealing import Sealed

#: An idle `carry` returns after this long, which shows both ends, and any NAT, that the link lives.
HOLD_SECONDS = 20.0
#: A device that has had no call open for this long is away.
_AWAY_SECONDS = 5.0
_MOST_WAITING, _MOST_UNANSWERED, _MOST_BYTES = 1024, 64, 4 * 2**20


class Mailbox:
    def __init__(self, node_id: NodeId) -> None:
        trim_actor_calls()
        self._changed = threading.Condition()
        self._for_device: deque[Sealed] = deque(maxlen=_MOST_WAITING)
        #: A driver has no address, so its packets wait for its `listen`.
        self._for_drivers: defaultdict[NodeId, deque[Sealed]] = defaultdict(
            partial(deque, maxlen=_MOST_WAITING)
        )
        self._callers: dict[NodeId, Callable[..., Any]] = {}
        self._living: set[NodeId] = set()
        self._unanswered: Counter[NodeId] = Counter()
        #: The latest `carry` and `listen`s. An earlier call returns when it is no longer here.
        self._open: dict[str, object] = {}
        self._roster = 0
        self._heard_at = monotonic()
        #: Whether the device is known to be away. While it is not, its next `carry` is due by then.
        self._is_away = False
        self._due_at = inf

    def place(self) -> tuple[Any, ...]:
        return socket.gethostname(), 0, "", None

    # What other nodes call

    def exchange(self, sealed: Sealed) -> bytes:
        with self._changed:
            if monotonic() - self._heard_at < HOLD_SECONDS + _AWAY_SECONDS:
                self._for_device.append(sealed)
                self._changed.notify_all()
            else:
                self._for_device.clear()
        return b""

    def listen(self, sender: NodeId) -> Sealed:
        with self._changed:
            waiting = self._for_drivers[sender]
            # A caller that the roster lacks may be new or gone, so its call is held only briefly.
            self._hold(sender, lambda: waiting, None if sender in self._living else 1)
            return waiting.popleft() if waiting else b""

    def _hold(self, name: str, has_mail: Callable[[], object], seconds: float | None) -> bool:
        """Wait for mail. Return False if a later call has taken this one's place."""
        own = self._open[name] = object()
        self._changed.notify_all()
        self._changed.wait_for(lambda: has_mail() or self._open.get(name) is not own, seconds)
        return self._open.get(name) is own

    # What the device calls

    def carry(self, packets: list[tuple[NodeId, Sealed]]) -> list[Sealed]:
        """Pass on the device's packets, and return the next ones for it."""
        for node_id, sealed in packets:
            self._pass_on(node_id, sealed)
        taken, size = [], 0
        with self._changed:
            self._heard_at, self._is_away, self._due_at = monotonic(), False, inf
            is_latest = self._hold("carry", lambda: self._for_device, HOLD_SECONDS)
            if is_latest:
                self._due_at = monotonic() + _AWAY_SECONDS
                self._changed.notify_all()
            while is_latest and self._for_device and size < _MOST_BYTES:
                taken.append(sealed := self._for_device.popleft())
                size += _weight_of(sealed)
        return list(map(_without_references, taken))

    def _pass_on(self, node_id: NodeId, sealed: Sealed) -> None:
        with self._changed:
            if (call := self._callers.get(node_id)) is None:
                self._for_drivers[node_id].append(sealed)
                self._changed.notify_all()
                return
            if self._unanswered[node_id] >= _MOST_UNANSWERED:
                return
            self._unanswered[node_id] += 1
        when_answered(answer := call(sealed), partial(self._answered, node_id, answer))

    def _answered(self, node_id: NodeId, _: object, reply: Any) -> None:
        keep_thread_state()
        with self._changed:
            self._unanswered -= Counter([node_id])
        if not isinstance(reply, BaseException) and reply:
            self.exchange(reply)

    # What the keeper calls

    def adopt(self, number: int, addresses: dict[NodeId, Any], living: list[NodeId]) -> None:
        callers = {
            n: self._callers.get(n) or caller_of(a, "exchange") for n, a in addresses.items()
        }
        with self._changed:
            if number < self._roster:
                return
            self._roster, self._callers, self._living = number, callers, set(living)
            for node_id in self._for_drivers.keys() - self._living:
                del self._for_drivers[node_id]
                self._open.pop(node_id, None)
            self._changed.notify_all()

    def expect(self) -> None:
        """Note that a device has just been let in."""
        self._heard_at = monotonic()

    def silence(self, patience: float) -> float:
        """Return for how long the device has been away, or 0 if it calls within `patience`."""
        with self._changed:
            asked_at = monotonic()
            self._open.pop("carry", None)  # A device that is there calls again at once.
            self._changed.notify_all()
            is_there = self._changed.wait_for(lambda: self._heard_at > asked_at, patience)
            if is_there:
                return 0
            self._is_away = True
            self._changed.notify_all()
            return monotonic() - self._heard_at

    def watch(self, was_away: bool) -> bool:
        """Wait until the device has left or come back, and return whether it is away."""
        with self._changed:
            while self._is_away == was_away:
                left = inf if was_away else self._due_at - monotonic()
                if left <= 0:
                    self._is_away = True
                else:
                    self._changed.wait(None if left == inf else left)
            return self._is_away


def _weight_of(sealed: Sealed) -> int:
    """Estimate a packet's bytes. The sizes of its objects are unknown until they are fetched."""
    return len(sealed) if isinstance(sealed, bytes) else len(sealed[0]) + _MOST_BYTES // 4


def _without_references(sealed: Sealed) -> Sealed:
    return sealed if isinstance(sealed, bytes) else (sealed[0], list(map(_as_data, sealed[1])))


def _as_data(item: Any) -> list[bytes] | None:
    """Turn stashed buffers into bytes. Ray's other references and handles mean nothing there."""
    with suppress(ray.exceptions.RayError, TypeError):
        if type(item) is ray.ObjectRef and ray.wait([item], timeout=1, fetch_local=False)[0]:
            item = ray.get(item)
        if type(item) is list:
            return [each if type(each) is bytes else bytes(memoryview(each)) for each in item]
    return None


def tell_roster(
    mailbox: Any, number: int, addresses: dict[NodeId, Any], living: list[NodeId]
) -> None:
    mailbox.mail.remote("adopt", number, addresses, living)


def expect_device(mailbox: Any) -> None:
    mailbox.mail.remote("expect")


def await_change(mailbox: Any, was_away: bool) -> bool | None:
    """Wait until a device has left or come back. Return if it is away, or None on any failure."""
    with suppress(ray.exceptions.RayError):
        return bool(ray.get(mailbox.mail.remote("watch", was_away)))
    return None


def silences_of(mailboxes: Iterable[Any], patience: float) -> list[float]:
    """Return for how long each device has been away. A dead mailbox's has only just gone."""

    def answer_to(question: Any) -> float:
        with suppress(ray.exceptions.RayError):
            return float(ray.get(question, timeout=2 * patience))
        return patience

    return list(map(answer_to, [each.mail.remote("silence", patience) for each in mailboxes]))
