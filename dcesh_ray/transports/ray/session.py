"""A network's connection to Ray: the user's own, one to a cluster, or a private local Ray."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import ray

from dcesh_ray._errors import PlacementError
from dcesh_ray.transports.ray.address import (
    cannot_connect,
    client_servers,
    find_cluster,
    is_loopback,
)
from dcesh_ray.transports.ray.internals import client, identity, starting
from dcesh_ray.transports.ray.internals.survival import RayletWatch

#: After its keeper's death, a network's own Ray is kept at most this long for the nodes to save.
SPARED_SECONDS = 12

# Each line names the process to wait for, and an empty one names none.
_SWEEP = f"""
sweep() {{
    for _ in $(seq {10 * SPARED_SECONDS}); do kill -0 "$last" && sleep 0.1 || break; done
    kill -s KILL 0
}}
last=
trap sweep TERM
while read line && last=$line && [ "$last" ]; do :; done
sweep
"""
_PR_SET_PDEATHSIG = 1


class Sweeper:
    """A shell that leads the process group of a local Ray, and kills that group when we end.

    Ray would have Linux end its two main processes at once, so no node could save. And their agents
    would then spend a minute trying to report it.
    """

    #: A process has one Ray, and so at most one sweeper.
    current: ClassVar[Sweeper | None] = None

    def __init__(self) -> None:
        prctl = ctypes.CDLL(None).prctl
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", _SWEEP],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
            # The end of its input would not do, as a forked child may hold the pipe open.
            preexec_fn=partial(_signal_at_parents_death, prctl),
        )
        Sweeper.current = self

    def join(self) -> None:
        """Join the group. A new process of Ray's runs this before its program."""
        os.setpgid(0, self._shell.pid)
        # Reading the terminal then fails, where it would stop this whole background group.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTIN, signal.SIGTTOU})

    def wait_for(self, pid: int) -> None:
        assert self._shell.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # It may have swept already.
            self._shell.stdin.write(b"%d\n" % pid)

    def sweep(self) -> None:
        Sweeper.current = None
        self._shell.communicate(b"\n")


def _signal_at_parents_death(prctl: Callable[..., int]) -> None:
    # A shell cannot trap a signal that it has inherited as ignored or blocked.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))


def keep_ray_for(pid: int) -> None:
    """If this process is killed, let the Ray that it has started run until that one has ended."""
    if (sweeper := Sweeper.current) is not None:
        sweeper.wait_for(pid)


_GOODBYE_SECONDS = 6.0
_turn = threading.Lock()  # A process has one Ray, so sessions open and close one at a time.


class Session:
    """The Ray that a network runs on. Closing it undoes what opening it did, and no more."""

    def __init__(self, undo: Callable[[], None] | None = None, address: str | None = None) -> None:
        #: The cluster that the session has joined. It is None if the user had connected already.
        self.address = address
        #: Whether the session started its Ray, which then has this process's environment.
        self.is_local = undo is not None and address is None
        self.is_client: bool = identity.is_client()
        self.has_lost_client, self._has_failed = client.watch(), client.watch_link()
        self._has_lost_link = False
        self._closing = threading.Lock()
        self.servers = client_servers(address)
        self._connection, self._undo = identity.connection(), undo
        self._raylet = RayletWatch()

    def has_lost_ray(self) -> bool:
        """Say whether the Ray on this machine has ended while this process was part of it."""
        # The user's own `ray.shutdown` ends a local raylet too, but disconnects first.
        return self._raylet.has_ended() and bool(ray.is_initialized())

    def has_lost_link(self) -> bool:
        """Say whether Ray Client has given the session up, as opposed to the user."""
        if self.has_lost_client() and not self._has_lost_link:
            # After an error, Ray may drop the connection itself, just as `ray.shutdown` does.
            self._has_lost_link = self._has_failed() or self._connection == identity.connection()
        return self._has_lost_link

    def is_up(self) -> bool:
        """Say whether Ray can still be called. The user may have shut it down."""
        is_lost = self._raylet.has_ended() or self.has_lost_client()
        return bool(ray.is_initialized()) and not is_lost

    def close(self) -> None:
        with self._closing:  # A second caller waits until Ray has really gone.
            self._raylet.close()
            undo, self._undo = self._undo, None
            if undo is not None:
                self._run_in_turn(undo)

    def _run_in_turn(self, undo: Callable[[], None]) -> None:
        # Ray Client would wait on a dead link for ten minutes.
        hanging_up = threading.Timer(_GOODBYE_SECONDS, client.reset, [self.servers])
        with _turn:
            try:
                if self.servers:
                    with contextlib.suppress(RuntimeError):  # Python 3.12 starts none as it exits.
                        hanging_up.start()
                undo()
            finally:
                hanging_up.cancel()


def open_session(
    address: str | None = None, local: bool = False, is_exact: bool = False
) -> Session:
    """Use the Ray that is running in this process, else join a cluster, else start a local Ray.

    With `is_exact`, the address is known to be good.
    """
    with _turn:
        if ray.is_initialized():
            if (session := Session()).has_lost_ray():
                raise PlacementError(
                    "the Ray that this program joined with `ray.init` has ended, and Ray will end "
                    "this process too; start the program again"
                )
            return session
    if not is_exact:
        address = None if local else find_cluster(address)
    thread = _SessionThread(address)
    try:
        thread.start()
        thread.opened.wait()
    except BaseException:
        thread.released.set()  # After Ctrl-C, the thread stops Ray as soon as that has started.
        raise
    if thread.failure:
        raise thread.failure
    if thread.borrowed:
        return Session()
    if threading.current_thread() is threading.main_thread():
        # Ray's C++ puts a handler under Python's, which prints a stack dump on SIGTERM.
        # For a handler that Python did not set, `getsignal` gives None.
        with contextlib.suppress(TypeError):
            signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
    return Session(thread.close, address)


class _SessionThread(threading.Thread):
    """Calls `ray.init`, and lives as long as the session.

    On Linux, the sweeper ends Ray with the *thread* that started it, and the caller's may be
    short-lived. Off the main thread, Ctrl-C also cannot leave Ray half started, and Ray sets no
    signal handler.
    """

    def __init__(self, address: str | None) -> None:
        super().__init__(name="dcesh-session", daemon=True)
        self.opened, self.released = threading.Event(), threading.Event()
        self.failure: PlacementError | None = None
        self.borrowed = False
        self._address = address
        self._connection: object = None
        self._sweeper: Sweeper | None = None
        self._log_level = logging.getLogger("ray").level

    def run(self) -> None:
        with _turn:
            try:
                self.borrowed = ray.is_initialized()  # Another thread may have come first.
                if not self.borrowed:
                    self._open()
                    self._connection = identity.connection()
            except Exception as error:
                self.failure = self._explain(error)
                self._connection = identity.connection()
                self.released.set()
            if self.released.is_set():
                self.close()
            self.opened.set()
        self.released.wait()
        if self._connection is not None:
            with _turn:
                self.close()

    def _open(self) -> None:
        if self._address is None:
            # Only on Linux does Ray run the hook by which its processes join the sweeper's group.
            self._sweeper = sweeper = Sweeper() if sys.platform == "linux" else None
            starting.start_local(sweeper.join if sweeper else lambda: None)
        else:
            starting.join(self._address, is_loopback(self._address))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        sweeper, self._sweeper = self._sweeper, None
        try:
            # The user may have stopped our Ray since, and started one of their own.
            if connection is not None and connection == identity.connection():
                starting.stop()
        finally:
            if sweeper:
                sweeper.sweep()
            logging.getLogger("ray").setLevel(self._log_level)
            self.released.set()

    def _explain(self, error: Exception) -> PlacementError:
        reason = (str(error).strip() or type(error).__name__).splitlines()
        # A Ray Client server sends its whole traceback.
        shown = reason[-1:] if any("Traceback" in line for line in reason) else reason
        if self._address is None:
            return PlacementError("cannot start Ray on this machine: " + "\n".join(shown))
        return cannot_connect(self._address, "\n".join(shown))
