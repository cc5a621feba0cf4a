"""The records of the Rays that named networks have started on this machine.

A record counts only while its Ray's process holds the lock beside it, so a stale one does no harm.
That process also mends its record, so a reader that finds a bad one waits a little.
"""

from __future__ import annotations

import json
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

import filelock

from dcesh_ray._errors import DceshError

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


class Claim:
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
