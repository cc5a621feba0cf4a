"""`dcesh serve`: this process is a device's node, until it is stopped."""

from __future__ import annotations

import os
import pickle
import signal
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NoReturn

from filelock import FileLock

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, PlacementError, did_you_mean
from dcesh_ray.cluster.devices import Admission, Hello
from dcesh_ray.cluster.record import locator
from dcesh_ray.cluster.topology import check_locus_name
from dcesh_ray.node import housekeeping
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize.endpoint import number_in
from dcesh_ray.sturdy.subjects import save_before_ending
from dcesh_ray.transports import hashing
from dcesh_ray.transports.device import DeviceTransport
from dcesh_ray.transports.dialling import Patience, Pause, SideProcess
from dcesh_ray.transports.locus import LEAVING_SECONDS, SAVING_SECONDS, start_locus, wind_up

_DIALER = "dcesh_ray.transports.ray.dialer"
_GOODBYE_SECONDS = 3.0


def _machine(host: str) -> str:
    """Return an id that this machine keeps beside its saves, and so has again when it returns."""
    path = Path("~/.dcesh/device").expanduser()
    with suppress(OSError):
        path.parent.mkdir(0o700, exist_ok=True)
        with FileLock(f"{path}.lock"):
            if not (path.exists() and path.read_text()):
                path.write_text(uuid.uuid4().hex)
            return f"{host}/{path.read_text()}"
    return host  # With no disk to write to, it has no saves to come back to either.


class _Lost(Exception):
    """The network has given this run's node up, so the process must start afresh."""


class Device:
    def __init__(self, name: str, locus: str, address: str, own_name: str | None = None) -> None:
        if not address.startswith("ray://"):
            raise DceshError(
                f"a device dials Ray Client's port, as in ray://HOST:10001, and not {address}"
            )
        self._name, self._address = name, address
        if own_name is not None:
            check_locus_name(own_name)
        host, run = socket.gethostname(), uuid.uuid4().hex
        self._hello = Hello(locus, run, host, os.getpid(), False, _machine(host), own_name or "")
        self._transport: DeviceTransport | None = None
        self._dialer: SideProcess | None = None
        self._patience, self._news = Patience(), ""
        self._is_leaving = False
        #: Why the process is to end: an exception, or a signal's number.
        self._endings: SimpleQueue[BaseException | int] = SimpleQueue()
        # The node sends what is written to the usual streams to its drivers, so these are kept.
        self._streams = os.dup(1), os.dup(2)
        self._start = os.getcwd(), dict(os.environ), [sys.executable, *sys.orig_argv[1:]]

    def serve(self) -> NoReturn:
        if hashing.own_seed() is None:  # Python reads the seed only as it starts.
            self._start[1][hashing.VARIABLE] = hashing.seed_of_network(self._name)
            self._start_afresh()
        self._handle_signals()
        self._dial_until_admitted()
        self._handle_signals()  # Taking the process over has replaced them.
        self._end(self._endings.get())

    def _handle_signals(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: self._endings.put(number))

    def _dial_until_admitted(self) -> None:
        threading.Thread(target=self._keep_dialling, name="dcesh-dialer", daemon=True).start()
        if not isinstance(first := self._endings.get(), _Admitted):
            self._end(first)
        assert self._transport is not None
        start_locus(self._transport.node, first.max_concurrency)

    def _say(self, news: str) -> None:
        if news != self._news:
            self._news = news
            with suppress(OSError):
                os.write(self._streams[1], f"dcesh: {news}\n".encode(errors="replace"))

    def _keep_dialling(self) -> None:
        pause = Pause()
        try:
            while True:
                started = monotonic()
                self._run_session()
                if self._is_leaving:
                    return
                if monotonic() - started > 2 * pause.most:
                    pause.reset()
                time.sleep(pause.take())
        except BaseException as error:
            self._endings.put(error)

    def _run_session(self) -> None:
        hello, is_back = pickle.dumps(self._hello), self._hello.is_back
        orders = self._address, self._name, hello, is_back, self._patience.seconds, locator.folder()
        self._dialer = dialer = SideProcess(_DIALER, orders)
        try:
            for what, value in dialer.messages():
                if what == "packets" and self._transport is not None:
                    self._transport.accept(value)
                elif what == "answer":
                    self._enter(pickle.loads(value), dialer)
                else:
                    self._hear(what, value)
        finally:
            if self._transport is not None:
                self._transport.connect(None)
            dialer.kill()
            dialer.close()

    def _hear(self, what: str, value: Any) -> None:
        if self._is_leaving:  # The keeper ends its mailbox, which is no outage.
            return
        if what == "refused":
            raise PlacementError(value)
        if what == "unknown" and self._hello.is_back:
            raise _Ended
        if what == "unknown":
            known = f"the known ones are {', '.join(value)}" if value else "it has none"
            raise PlacementError(
                f"the cluster has no network named `{self._name}`; {known}"
                f"{did_you_mean(self._name, value)}. Make it first, with dc.connect(..., name=...)"
            )
        # A stall is put down to a slow link, unless the next dialer finds the link down.
        if what == "stalled":
            self._patience.grow()
        else:
            self._patience.reset()
        why = "it has stopped answering" if what == "stalled" else value
        self._say(f"no link to {self._address} ({why}); trying again")

    def _enter(self, answer: Admission | DceshError, dialer: SideProcess) -> None:
        if isinstance(answer, DceshError):
            raise answer
        if answer.is_after_restart:
            self._save()
        if answer.node_id is None:
            raise _Lost
        if self._transport is None:
            self._hello = self._hello._replace(is_back=True, number=number_in(answer.node_id))
            self._transport = DeviceTransport(answer.node_id, self._crash)
            self._endings.put(_Admitted(answer.max_concurrency))
        self._transport.connect(dialer)
        self._say(f"serving `{self._transport.node.locus}` of `{self._name}`")

    def _crash(self, report: str) -> None:
        self._say(report)
        self._endings.put(_Lost())

    def _end(self, reason: BaseException | int) -> NoReturn:
        if self._transport is not None and isinstance(reason, int):
            leaving = threading.Thread(target=self._leave, name="dcesh-ending", daemon=True)
            leaving.start()
            leaving.join(LEAVING_SECONDS + _GOODBYE_SECONDS)
        elif isinstance(reason, _Ended):
            self._save()
        if self._dialer is not None:
            self._dialer.kill()
        if isinstance(reason, _Lost):
            self._say("the network has given this node up, so it starts afresh")
            self._start_afresh()
        if isinstance(reason, int | _Ended):
            self._say("stopped" if isinstance(reason, int) else f"`{self._name}` has ended")
            os._exit(0)
        self._say(str(reason) if isinstance(reason, DceshError) else repr(reason))
        os._exit(3 if isinstance(reason, PlacementError) else 2)

    def _save(self) -> None:
        """Its keeper may have ended without telling it to."""
        if self._transport is not None:
            node = self._transport.node
            save_before_ending(node, [node.node_id], SAVING_SECONDS)

    def _leave(self) -> None:
        assert self._transport is not None
        wind_up(node := self._transport.node)
        why, self._is_leaving = "its device was told to stop", True
        with suppress(DceshError, TimeoutError), Deadline(_GOODBYE_SECONDS):
            node.ask(KEEPER, housekeeping.declare_lost, node.node_id, why)

    def _start_afresh(self) -> NoReturn:
        folder, environment, command = self._start
        os.chdir(folder)
        for number, stream in enumerate(self._streams, 1):
            os.dup2(stream, number)
        os.execve(command[0], command, environment)


class _Ended(Exception):
    """The network has been stopped."""


class _Admitted(Exception):
    """Tells the main thread to give the process to the node."""

    def __init__(self, max_concurrency: int | None) -> None:
        self.max_concurrency = max_concurrency
