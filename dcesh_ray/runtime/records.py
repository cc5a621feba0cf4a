"""The records of the Rays that named networks have started on this machine.

A record counts only while its Ray's process holds the lock beside it, so a stale one does no harm.
"""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from pathlib import Path

import filelock

from dcesh_ray._errors import DceshError

FORMAT = 1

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


def write(name: str, address: str) -> None:
    draft = path_of(name, "draft")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        json.dump({"format": FORMAT, "address": address, "pid": os.getpid()}, file)
    draft.replace(path_of(name, "json"))


def remove(name: str) -> None:
    path_of(name, "json").unlink(missing_ok=True)


def address_of(name: str) -> str | None:
    """Of the Ray that runs for that network here, if one does."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if is_running(name):
            record = json.loads(path_of(name, "json").read_text())
            if record["format"] != FORMAT:
                raise DceshError(
                    f"the network `{name}` was started by a later version of dcesh-ray (its record "
                    f"has format {record['format']}); use that version"
                )
            return str(record["address"])
    return None


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.json") if is_running(path.stem))
