"""Brings a driver on Ray Client back into its named network after an outage.

Ray mends a short outage itself. After a longer one its session has ended, so this opens another,
and shows the keeper the driver's ticket. `attendance.py` is the keeper's side.
"""

from __future__ import annotations

import pickle
import threading
import uuid
from contextlib import ExitStack
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import PlacementError
from dcesh_ray.cluster.attendance import AWAY_HOURS, Farewell, Return
from dcesh_ray.transports.dialling import Patience, Pause
from dcesh_ray.transports.ray import address as addresses
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.internals import client
from dcesh_ray.transports.ray.last_will import LastWill
from dcesh_ray.transports.ray.roaming import RoamingTransport
from dcesh_ray.transports.ray.session import Session, open_session

_PING_SECONDS = 5.0
# Ray may fail a call this long before it gives a session up.
_SETTLING_SECONDS = 0.5


class NoWayBack(Exception):
    """This driver cannot go on in a new session, though the network may live."""


class NetworkEnded(Exception):
    """The cluster answers, and has no such network any more."""


class Roaming:
    """Make it before the driver knocks, so that the last will covers all its time as a member."""

    _transport: RoamingTransport

    def __init__(self, name: str, address: str, servers: set[tuple[str, int]]) -> None:
        self._name, self._address, self._servers = name, address, servers
        self.ticket = uuid.uuid4().hex
        self._token: Any = None
        self._is_away = False
        self._over = threading.Event()
        self._will: LastWill | None = LastWill(address, name, pickle.dumps(Farewell(self.ticket)))
        self._undo = ExitStack()
        self._undo.enter_context(client.no_local_ray())

    def start(self, transport: RoamingTransport) -> None:
        self._transport = transport
        transport.node.start_thread(self._keep_pinging)

    def end(self, must_tell_keeper: bool) -> None:
        """Stop mending the link. Only the first call counts."""
        self._over.set()
        self._undo.close()
        will, self._will = self._will, None
        if will is not None:
            will.carry_out() if must_tell_keeper else will.revoke()

    def _keep_pinging(self) -> None:
        """Reset a connection that has gone silent, as when this machine's address changes."""
        patience, reset_at = Patience(), monotonic()
        while not self._over.wait(_PING_SECONDS):
            if monotonic() - reset_at > 2 * patience.most:
                patience.reset()
            has_answered = client.ping(patience.seconds)
            if has_answered and not self._transport.calls.is_offline():
                self._note(is_away=False)
            if has_answered is not False:
                continue
            if addresses.fault_of(self._address) is not None:
                self._note(is_away=True)
                patience.reset()
            elif client.ping(_PING_SECONDS) is False and not self._over.is_set():
                client.reset(self._servers)
                # The link may only be slow, and a reset starts its transfer again.
                patience.grow()
                reset_at = monotonic()

    def _note(self, is_away: bool) -> None:
        node = self._transport.node
        with node.lock:
            if is_away == self._is_away or self._over.is_set():
                return
            self._is_away = is_away
            state = "is down. Calls wait, and it is tried again" if is_away else "is back"
            node.say(f"the link to {self._address} {state}")

    def come_back(self, session: Session) -> tuple[Session, Any]:
        """Replace that lost session. Return the new one, and the keeper's handle in it."""
        self._note(is_away=True)
        session.close()
        pause = Pause()
        while not self._over.wait(pause.take()):
            fault = addresses.fault_of(self._address)
            if named.is_connected():
                raise NoWayBack("another Ray has since been started in this process")
            if fault is not None and addresses.is_lasting(fault, has_worked=True):
                raise NoWayBack(fault)
            if fault is None and not self._over.is_set() and (found := self._try_session()):
                self._note(is_away=False)
                return found
        raise NoWayBack("it has left")

    def _try_session(self) -> tuple[Session, Any] | None:
        """Return None if the link has failed again."""
        try:
            session = open_session(self._address, is_exact=True)
        except PlacementError as error:
            if addresses.is_lasting(str(error), has_worked=True):
                raise NoWayBack(str(error).partition("\n")[0]) from None
            return None
        self._servers = session.servers
        try:
            return session, self._show_ticket()
        except Exception as error:
            self._over.wait(_SETTLING_SECONDS)
            is_lost = session.has_lost_client()
            session.close()
            if is_lost:
                return None
            if isinstance(error, NoWayBack | NetworkEnded):
                raise
            raise NoWayBack(f"a new session has failed with {error!r}") from None

    def _show_ticket(self) -> Any:
        if (keeper := named.find_keeper(self._name)) is None:
            raise NetworkEnded
        self._token = named.make_token()
        answer = named.knock(self._name, keeper, pickle.dumps(Return(self.ticket)), self._token)
        if not isinstance(answer, bytes):
            raise NetworkEnded
        if not pickle.loads(answer):
            raise NoWayBack(
                "the network does not know this driver any more: it was made anew, needed the "
                f"driver's place, or had waited {AWAY_HOURS} hours for it"
            )
        self._transport.calls.resume()
        return keeper
