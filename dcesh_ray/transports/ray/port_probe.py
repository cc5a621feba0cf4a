"""Telling a node that is busy from one that cannot be reached, and mending a stuck connection.

After an outage TCP and gRPC wait up to as long again before they try once more. So while a node is
silent, we try a new connection to its port each second. Once one gets through, we end Ray's old
connections to that one actor, and Ray makes a new one at once.
"""

from __future__ import annotations

import os
import socket
import stat
import sys
from collections import deque
from contextlib import suppress

from dcesh_ray.node.membership import NodePlace

_TRY_SECONDS, _REST_SECONDS = 1.0, 5.0
_MOST_TRIES = 3
_SO_PEERNAME = 28
_KIND = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)


class PortProbe:
    """Probes one node's port, for as long as that node is silent."""

    def __init__(self, place: NodePlace) -> None:
        self._address = place.ip, place.port
        self._tries: deque[socket.socket] = deque()
        self._wait = 0.0
        self._has_mended = False
        self.is_cut = False

    def poll(self, seconds: float) -> bool:
        """Go on probing.

        Return True if the port has just answered, and the old connections were ended.
        """
        self._wait -= seconds
        if any(map(_is_connected, self._tries)):
            is_near = any(t.getsockname()[0] == self._address[0] for t in self._tries)
            self.close()
            must_mend = not is_near and (self.is_cut or not self._has_mended)
            self._wait, self._has_mended, self.is_cut = _REST_SECONDS, True, False
            if must_mend:
                _end_connections_to(self._address)
            return must_mend
        if self._wait <= 0:
            self._wait, self.is_cut = _TRY_SECONDS, self.is_cut or bool(self._tries)
            self._try()
        return False

    def _try(self) -> None:
        if len(self._tries) == _MOST_TRIES:
            self._tries.popleft().close()
        with suppress(OSError):
            attempt = socket.socket(socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET)
            self._tries.append(attempt)
            attempt.setblocking(False)
            attempt.connect_ex(self._address)

    def close(self) -> None:
        while self._tries:
            self._tries.pop().close()


def _is_connected(attempt: socket.socket) -> bool:
    try:
        attempt.getpeername()
    except OSError:
        return False
    return True


def _end_connections_to(address: tuple[str, int | None]) -> None:
    with suppress(OSError):  # Windows has no such folder.
        for name in os.listdir("/dev/fd"):
            with suppress(OSError, ValueError):
                if stat.S_ISSOCK(os.fstat(int(name)).st_mode):
                    _end_if_to(os.dup(int(name)), address)


def _end_if_to(copy: int, address: tuple[str, int | None]) -> None:
    """End a connection if it leads to `address`.

    This works on a copy of the descriptor, as the original's number may come to mean another socket
    meanwhile.
    """
    try:
        # With a default timeout, Python would otherwise make the user's socket non-blocking.
        found = socket.SocketType(socket.AF_INET, _KIND, 0, copy)
    except OSError:
        os.close(copy)
        return
    try:
        if _peer_of(found) == address:
            found.shutdown(socket.SHUT_RDWR)
    finally:
        found.close()


def _peer_of(found: socket.SocketType) -> tuple[str, int]:
    if sys.platform != "linux":
        host, port, *_ = found.getpeername()
        return host.removeprefix("::ffff:"), port
    # Unlike `getpeername`, this also answers while the connection is still being made.
    try:
        raw, family, start, end = (
            found.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, 28),
            socket.AF_INET6,
            8,
            24,
        )
    except OSError:
        raw, family, start, end = (
            found.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, 16),
            socket.AF_INET,
            4,
            8,
        )
    return socket.inet_ntop(family, raw[start:end]).removeprefix("::ffff:"), int.from_bytes(
        raw[2:4]
    )
