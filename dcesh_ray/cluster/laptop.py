"""A local Ray that outlives the process which asked for it, and ends with its named network.

`python -m dcesh_ray.cluster.laptop NAME` is that Ray's own process, and a record on disk says where
it listens. A record counts only while that process holds the lock beside it, so a stale one does no
harm. The process also mends its record, so a reader that finds a bad one waits a little.
"""

from __future__ import annotations

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import cast

import filelock

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, PlacementError
from dcesh_ray._frames import is_installed
from dcesh_ray.cluster.record import locator
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.internals.parts import release
from dcesh_ray.transports.ray.session import SPARED_SECONDS, Session, open_session

FORMAT = 1

_CONNECT_SECONDS = 2.0
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


def check_name(name: object) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise DceshError(
            f"a network's name has 1 to 64 letters, digits, `_`, `.` and `-`, and starts with a "
            f"letter or a digit; {name!r:.80} does not"
        )


def folder() -> Path:
    return Path.home() / ".dcesh" / "networks"


def path_of(name: str, kind: str) -> Path:
    folder().parent.mkdir(0o700, exist_ok=True)
    folder().mkdir(0o700, exist_ok=True)
    return folder() / f"{name}.{kind}"


def lock_of(name: str, kind: str) -> filelock.BaseFileLock:
    return filelock.FileLock(path_of(name, kind), mode=0o600)


def is_running(name: str) -> bool:
    if not (folder() / f"{name}.running").exists():
        return False
    try:
        with lock_of(name, "running").acquire(timeout=0):
            return False
    except filelock.Timeout:
        return True


class Registration:
    """The lock and the record of one network, as its Ray's process holds them."""

    def __init__(self, name: str) -> None:
        self._name = name
        #: Old locks are kept, as some versions of `filelock` delete the path as they let go.
        self._locks: list[filelock.BaseFileLock] = []
        self._take_lock(timeout=-1)

    def _take_lock(self, timeout: float) -> None:
        lock = lock_of(self._name, "running")
        lock.acquire(timeout=timeout)
        self._locks.append(lock)
        self._locked = path_of(self._name, "running").stat()

    def _has_lock(self) -> bool:
        """Say whether the file that was locked is still the one that readers find."""
        with suppress(OSError):
            return os.path.samestat(self._locked, (folder() / f"{self._name}.running").stat())
        return False

    def publish(self, address: str) -> None:
        """Write the record unless it is right. Raise `OSError` if another Ray has the name now."""
        if not self._has_lock():
            self._take_lock(timeout=0)
        record = {"format": FORMAT, "address": address, "pid": os.getpid()}
        if _read(self._name) != record:
            draft = path_of(self._name, "draft")
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                json.dump(record, file)
            draft.replace(path_of(self._name, "json"))

    def withdraw(self) -> None:
        if self._has_lock():
            remove(self._name)


def remove(name: str) -> None:
    path_of(name, "json").unlink(missing_ok=True)


def _read(name: str) -> dict[str, object]:
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads(path_of(name, "json").read_text()), dict):
            return record
    return {}


def address_of(name: str) -> str | None:
    """Give the address of the network's Ray on this machine, if it runs and its record is good."""
    if not is_running(name):
        return None
    record = _read(name)
    found, address = record.get("format"), str(record.get("address"))
    if isinstance(found, int) and found > FORMAT:
        raise DceshError(
            f"the network `{name}` was started by a later version of dcesh-ray (its record "
            f"has format {found}); use that version"
        )
    return address if found == FORMAT and _is_listening(address) else None


def _is_listening(address: str) -> bool:
    """Try the port, as Ray would go on trying a wrong one for many minutes."""
    host, _, port = address.rpartition(":")
    with suppress(OSError, ValueError, OverflowError):
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        return True
    return False


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.running") if is_running(path.stem))


_POLL_SECONDS = 0.25
_FIRST_KNOCK_SECONDS = 60.0
# Drivers must hear of the keeper's end from a Ray that is still there.
_LAST_SECONDS = 1.5
_END_SECONDS = 30.0
# This is long enough for a Ray to mend its record, or to end after it has removed that record.
_MEND_SECONDS = 15.0


class DamagedRecord(PlacementError):
    """The network's Ray runs, but its record does not say where."""


def find_address(name: str) -> str | None:
    """Give the address of the network's Ray on this machine, or None if it has none."""
    if (address := address_of(name)) is not None or not is_running(name):
        return address
    with lock_of(name, "starting"):  # A Ray that is being started has no record yet.
        return _await_record(name)


def _await_record(name: str) -> str | None:
    deadline = monotonic() + _MEND_SECONDS
    while (address := address_of(name)) is None and is_running(name):
        if monotonic() > deadline:
            raise DamagedRecord(
                f"the network `{name}` runs on this machine, but its record "
                f"{path_of(name, 'json')} is missing or damaged, or names an address where "
                f"nothing answers. End the network with `dcesh stop {name}`"
            )
        time.sleep(0.05)
    return address


def address_for(name: str) -> str:
    """Return the address of that network's Ray, and start that Ray first if it does not run."""
    if not loading.has_tokens():
        raise PlacementError(
            "Ray {}.{} has no token authentication, so any user of this machine could join a named "
            "network on it. Install Ray 2.52 or later, or use a cluster".format(*release())
        )
    loading.turn_tokens_on()
    with lock_of(name, "starting"):
        if (address := _await_record(name)) is not None:
            return address
        remove(name)
        home = str(Path(__file__).parents[2])
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), home]))
        log = path_of(name, "log")
        with open(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, name],
                stdin=subprocess.DEVNULL,
                stdout=errors,
                stderr=errors,
                env=os.environ
                | {loading.CLUSTER_SWITCH: "0"}
                | ({} if is_installed(home) else {"PYTHONPATH": path}),
                start_new_session=True,
                creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            )
        threading.Thread(target=process.wait, daemon=True).start()
        while (address := address_of(name)) is None:
            if process.poll() is not None:
                why = log.read_text(errors="replace").strip().splitlines()[-1:]
                raise PlacementError(f"cannot start Ray on this machine: {''.join(why)}")
            time.sleep(0.05)
        return address


def end_ray(name: str) -> None:
    """End the Ray of a network that has no keeper now, without waiting for one to come."""
    with suppress(ProcessLookupError, KeyError):
        if is_running(name):
            os.kill(cast(int, _read(name)["pid"]), signal.SIGTERM)
    await_end(name)


def await_end(name: str) -> None:
    deadline = monotonic() + _END_SECONDS
    while is_running(name) and monotonic() < deadline:
        time.sleep(0.05)


def end_process(name: str) -> None:
    """End the network's Ray through the process that holds its lock, which needs no record."""
    for how in (signal.SIGTERM, getattr(signal, "SIGKILL", signal.SIGTERM)):
        if pids := _lock_holders(name):
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, how)
            await_end(name)
    if is_running(name):
        raise PlacementError(
            f"the record of the network `{name}` is damaged, and its process was not found. End "
            f"the process whose command ends in `-m {__name__} {name}`"
        )
    remove(name)


def _lock_holders(name: str) -> list[int]:
    """Find the network's processes in /proc. The lock tells them from those of another home."""
    lock = str(path_of(name, "running").resolve())
    # This module has had other names in earlier versions, whose networks must be found too.
    command = re.compile(rb"\0-m\0dcesh_ray\.[\w.]+\0%s\0\Z" % re.escape(name.encode()))
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if command.search((process / "cmdline").read_bytes()):
                files = map(os.path.realpath, (process / "fd").iterdir())
                found += [int(process.name)] if lock in files else []
    return found


def _end_with_ray(session: Session, claim: Registration) -> None:
    """Free the name if Ray dies. The main thread may be waiting for that Ray's answer by then."""
    while not session.has_lost_ray():
        time.sleep(_POLL_SECONDS)
    try:
        claim.withdraw()
    finally:
        os._exit(1)


def _serve(name: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    claim = Registration(name)
    session = open_session(local=True)
    address = str(named.own_address())
    threading.Thread(target=_end_with_ray, args=(session, claim), daemon=True).start()

    def rest() -> None:
        time.sleep(_POLL_SECONDS)
        with suppress(OSError):  # A full disk must not end a network that runs.
            claim.publish(address)

    try:
        claim.publish(address)
        # A network that has a record is only between two keepers.
        seen_at, has_had_keeper, place = monotonic(), False, locator.folder()
        while monotonic() < seen_at + _FIRST_KNOCK_SECONDS:
            if named.find_keeper(name) is not None:
                seen_at, has_had_keeper = monotonic(), True
            elif has_had_keeper and not locator.exists(place, name):
                break
            rest()
        claim.withdraw()
        time.sleep(_LAST_SECONDS)
        deadline = monotonic() + SPARED_SECONDS
        while named.has_wardens() and monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    finally:
        claim.withdraw()
        session.close()


if __name__ == "__main__":
    _serve(sys.argv[1])
