"""The keeper's side of a named network's drivers: which are there, which are away, and which left.

Each driver gives the keeper a token, which Ray drops when the driver's connection ends. That ends
most drivers. One that *roams*, on Ray Client, is only away: it may come back in a new session.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray.cluster.events import Away, Died, DriverCame
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId, number_in
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.links import MOST_DRIVERS

#: A driver that lost its power sends no last will, so it cannot be waited for without end.
AWAY_HOURS = 24
_POLL_SECONDS = 0.5


class Return(NamedTuple):
    """What a roaming driver says in a new session."""

    ticket: str


class Farewell(NamedTuple):
    """What a roaming driver's last will says."""

    ticket: str


@dataclass
class _Driver:
    token: Any
    #: The secret by which a roaming driver is known again, or None for any other.
    ticket: str | None
    away_since: float | None = None


class Attendance:
    def __init__(self, keeper: KeeperLoop) -> None:
        self._keeper = keeper
        self._drivers: dict[NodeId, _Driver] = {}
        #: Held while a driver comes, goes or comes back.
        self._lock = threading.Lock()
        keeper.node.start_thread(self._watch_drivers)

    def admit(self, network: str, token: Any, is_client: bool, ticket: str | None) -> NodeId:
        keeper = self._keeper
        with self._lock:
            if len(keeper.node.roster.drivers) >= MOST_DRIVERS:
                self._make_room(network)
            keeper.request(DriverCame(is_outside=is_client))
            node_id = max(keeper.node.roster.drivers, key=number_in)
            self._drivers[node_id] = _Driver(token, ticket)
        return node_id

    def _make_room(self, network: str) -> None:
        roster = self._keeper.node.roster
        if not (away := roster.away & roster.drivers):
            raise DceshError(f"`{network}` has {MOST_DRIVERS} drivers, which is all it takes")
        longest = min(away, key=lambda node_id: self._drivers[node_id].away_since or 0)
        dismiss(self._keeper.node, longest, "it was away, and another driver needed its place")

    def _holder_of(self, ticket: str) -> NodeId | None:
        present = self._keeper.node.roster.drivers & self._drivers.keys()
        return next((each for each in present if self._drivers[each].ticket == ticket), None)

    def readmit(self, ticket: str, token: Any) -> bool:
        """Let a driver back in. Return False if it has been given up."""
        with self._lock:
            if (node_id := self._holder_of(ticket)) is None:
                return False
            driver = self._drivers[node_id]
            driver.token, driver.away_since = token, None
            self._keeper.request(Away(node_id, False))
        return True

    def dismiss_holder_of(self, ticket: str) -> None:
        with self._lock:
            if (node_id := self._holder_of(ticket)) is not None:
                dismiss(self._keeper.node, node_id, "its process has ended")

    def _watch_drivers(self) -> None:
        while not self._keeper.closing.wait(_POLL_SECONDS):
            for node_id, driver in list(self._drivers.items()):
                token = driver.token
                has_died = driver.away_since is not None or named.has_died(token)
                with self._lock:
                    if node_id in self._keeper.node.roster.dead:
                        del self._drivers[node_id]
                    elif has_died and driver.token is token:
                        self._miss(node_id, driver)

    def _miss(self, node_id: NodeId, driver: _Driver) -> None:
        node = self._keeper.node
        if driver.ticket is None:
            dismiss(node, node_id, "its process has ended")
        elif driver.away_since is None:
            driver.away_since = monotonic()
            self._keeper.request(Away(node_id, True))
        elif monotonic() - driver.away_since > AWAY_HOURS * 3600:
            dismiss(node, node_id, f"it was away for {AWAY_HOURS} hours")


def dismiss(node: Node, node_id: NodeId, why: str) -> None:
    assert isinstance(node.keeper, KeeperLoop)
    node.keeper.request(Died(node_id, why))


def leave(node: Node, node_id: NodeId) -> None:
    """Dismiss that driver a moment later, so that it still gets this call's answer."""
    node.transport.later(
        0.05, lambda: node.start_thread(dismiss, node, node_id, "it has left the network")
    )
