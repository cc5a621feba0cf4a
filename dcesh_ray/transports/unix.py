"""Direct links: a second route for packets, over a Unix socket between processes of one machine.

A thread that has nothing to do but wait reads the sockets itself, which saves waking two threads
for each call. On Linux it and the background reader each have an epoll, and the kernel wakes only
the first that is waiting.
"""

from __future__ import annotations

import _thread
import hmac
import marshal
import os
import select
import selectors
import socket
import stat
import tempfile
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from dcesh_ray.serialize.endpoint import NodeId

_DO_NOT_WAIT = getattr(socket, "MSG_DONTWAIT", 0)
HAS_SOCKETS = hasattr(socket, "AF_UNIX") and bool(_DO_NOT_WAIT)
_READ_BYTES = 2**16
_HELLO_SECONDS = 2.0
_REST_SECONDS = 0.2
_GIVE_WAY_SECONDS = 0.001
_MOST_HELLO_BYTES = 4096


def private_folder() -> str:
    """Return a folder for sockets that only this user can enter."""
    folder = os.path.join(tempfile.gettempdir(), f"dcesh-{os.getuid()}")
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    found = os.lstat(folder)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder


def _remove_stale(folder: str) -> None:
    """Remove the sockets that nobody listens on, which killed actors leave behind."""
    for path in (os.path.join(folder, name) for name in os.listdir(folder)):
        with socket.socket(socket.AF_UNIX) as knock, suppress(OSError):
            knock.setblocking(False)
            try:
                knock.connect(path)
            except ConnectionRefusedError:
                if path.endswith(".link"):
                    os.unlink(path)


class Route:
    """One connection. The node's lock is held around `send`."""

    def __init__(self, node_id: NodeId, connection: socket.socket, lock: Any) -> None:
        self.node_id, self.connection, self._lock = node_id, connection, lock
        self.unread = bytearray()
        self._unsent: deque[bytes] = deque()

    def send(self, data: bytes) -> None:
        """Send a frame. This never waits and never fails, as the reader notices a broken socket."""
        frame = len(data).to_bytes(4) + data
        if self._unsent:
            self._unsent.append(frame)
            return
        try:
            sent = self.connection.send(frame, _DO_NOT_WAIT)
        except BlockingIOError:
            sent = 0
        except OSError:
            return
        if sent < len(frame):
            self._unsent.append(frame[sent:])
            threading.Thread(target=self._send_the_rest, daemon=True).start()

    def _send_the_rest(self) -> None:
        with self._lock:
            frame = self._unsent[0]
        with suppress(OSError):
            while frame:
                self.connection.sendall(frame)
                with self._lock:
                    self._unsent.popleft()
                    frame = self._unsent[0] if self._unsent else b""

    def frames_ending_in(self, data: bytes) -> Iterator[bytes]:
        """Yield the frames that these bytes complete, and keep the rest."""
        unread = self.unread
        unread += data
        while len(unread) >= 4 and len(unread) >= (end := int.from_bytes(unread[:4]) + 4):
            frame = bytes(unread[4:end])
            del unread[:end]
            yield frame


class Sockets:
    def __init__(
        self,
        node_id: NodeId,
        lock: Any,
        receive: Callable[[NodeId, bytes], None],
        changed: Callable[[Route, bool], None],
    ) -> None:
        """`changed(route, is_up)` and `receive(sender, frame)` are called with the lock."""
        self._node_id, self._lock, self._receive, self._changed = node_id, lock, receive, changed
        self.secret = b""
        self.path: str | None = None
        self._routes: dict[int, Route] = {}
        self._is_closed = False
        self._turn = _thread.allocate_lock()
        self._front: Any = None
        #: Whether `read_until` has run since the background reader last gave way to it.
        self._has_reader = False
        if hasattr(select, "EPOLLEXCLUSIVE") and hasattr(os, "eventfd"):
            self._front, self._back = select.epoll(), select.epoll()
            self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            self._ring = partial(os.eventfd_write, self._bell, 1)
            # The bell is not closed in `close`, as another thread may be about to ring it.
            weakref.finalize(self._ring, os.close, self._bell).atexit = False
            self._front.register(self._bell, select.EPOLLIN)
            threading.Thread(target=self._read_behind, name="dcesh-sockets", daemon=True).start()

    def listen(self) -> None:
        """Start accepting links. If that fails, the node is simply reached by actor calls."""
        with suppress(OSError):
            _remove_stale(folder := private_folder())
            server = socket.socket(socket.AF_UNIX)
            server.bind(early := os.path.join(folder, os.urandom(6).hex()))
            os.chmod(early, 0o600)
            server.listen(128)
            # It gets its name only now, or another node could take it for stale.
            os.rename(early, early + ".link")
            self.path = early + ".link"
            threading.Thread(target=self._accept, args=[server], daemon=True).start()

    def _accept(self, server: socket.socket) -> None:
        while True:
            try:
                connection = server.accept()[0]
            except OSError:  # With no descriptor left, the next try would fail at once.
                time.sleep(_REST_SECONDS)
            else:
                threading.Thread(target=self._greet, args=[connection], daemon=True).start()

    def _greet(self, connection: socket.socket) -> None:
        with suppress(OSError, ValueError, EOFError, TypeError):
            connection.settimeout(_HELLO_SECONDS)
            hello = connection.recv(_MOST_HELLO_BYTES)
            secret, names = hello[: len(self.secret)], hello[len(self.secret) :]
            if self.secret and hmac.compare_digest(secret, self.secret):
                sender, receiver = marshal.loads(names)
                if receiver == self._node_id:
                    connection.sendall(b"!")
                    self._add(Route(sender, connection, self._lock))
                    return
        connection.close()

    def connect(self, node_id: NodeId, path: str) -> None:
        """Open a link to that node, if possible. This may block for a few seconds."""
        try:
            connection = socket.socket(socket.AF_UNIX)
        except OSError:  # No descriptor is left. The link is dialled again later.
            return
        with suppress(OSError):
            connection.settimeout(_HELLO_SECONDS)
            # Nobody but this user's own process is told the secret.
            if os.stat(path).st_uid == os.getuid():
                connection.connect(path)
                connection.sendall(self.secret + marshal.dumps((self._node_id, node_id)))
                if connection.recv(1):
                    self._add(Route(node_id, connection, self._lock))
                    return
        connection.close()

    def _add(self, route: Route) -> None:
        route.connection.settimeout(None)
        with self._lock:
            if self._is_closed:
                raise ConnectionAbortedError
            self._routes[number := route.connection.fileno()] = route
            if self._front is None:
                threading.Thread(target=self._read_alone, args=[number], daemon=True).start()
            else:
                for poller in (self._front, self._back):
                    poller.register(number, select.EPOLLIN | select.EPOLLEXCLUSIVE)
            self._changed(route, True)

    def read_until(self, inbox: Any) -> None:
        """Read for as long as `inbox` is empty, unless another thread is doing so."""
        if self._front is None or not self._turn.acquire(False):
            return
        try:
            self._has_reader = True
            inbox.bell = self._ring
            while inbox.empty() and not self._is_closed:
                events = self._front.poll(-1, 16)
                inbox.bell = None  # What this thread delivers to itself needs no ring.
                for number, _ in events:
                    if number != self._bell:
                        self._read(number)
                    else:
                        os.eventfd_read(number)
                inbox.bell = self._ring
        finally:
            inbox.bell = None
            self._turn.release()

    def _read_behind(self) -> None:
        while not self._is_closed:
            events = self._back.poll(60, 16)
            if self._is_reader_sending():
                time.sleep(_GIVE_WAY_SECONDS)  # Whatever it leaves unread is in the next poll.
                continue
            for number, _ in events:
                self._read(number)

    def _is_reader_sending(self) -> bool:
        """Say whether a thread that reads for itself seems to be in a send, and so about to read.

        When both ends share a core, the peer preempts that thread and answers before it can poll.
        Reading for it would then cost four context switches on each call.
        """
        if self._lock.acquire(False):
            self._lock.release()
            return False
        has_reader, self._has_reader = self._has_reader, False
        return has_reader

    def _read_alone(self, number: int) -> None:
        with selectors.DefaultSelector() as selector, suppress(OSError, ValueError):
            selector.register(number, selectors.EVENT_READ)
            while number in self._routes:
                selector.select(1)
                self._read(number)

    def _read(self, number: int) -> None:
        with self._lock:
            if (route := self._routes.get(number)) is None:
                return
            try:
                data = route.connection.recv(_READ_BYTES, _DO_NOT_WAIT)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if int.from_bytes(data[:4]) + 4 == len(data) and not route.unread:
                self._receive(route.node_id, data[4:])
            elif data:
                for frame in route.frames_ending_in(data):
                    self._receive(route.node_id, frame)
            else:
                self.drop(route)

    def drop(self, route: Route) -> None:
        """Close a route. The caller has the lock."""
        if self._routes.pop(number := route.connection.fileno(), None) is not None:
            for poller in (self._front, self._back) if self._front else ():
                poller.unregister(number)
            with suppress(OSError):
                # Closing alone would not end it, as a forked child may have it open too.
                route.connection.shutdown(socket.SHUT_RDWR)
            route.connection.close()
            self._changed(route, False)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for route in list(self._routes.values()):
                self.drop(route)
        if self._front is not None:
            self._back.register(self._bell, select.EPOLLIN)
            self._ring()
