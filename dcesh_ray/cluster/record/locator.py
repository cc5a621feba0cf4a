"""A small file on the cluster's head, by which a network that is down is found from its name."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from dcesh_ray._errors import DceshError
from dcesh_ray.transports.ray import survivors

FORMAT = 1


class Locator(NamedTuple):
    #: The folder or the URL of the record.
    path: str
    #: Whether the network has a Ray of its own, as on a laptop.
    has_own_ray: bool
    #: What its keeper needs in order to start.
    runtime_env: dict[str, Any]


def folder() -> str:
    """Return the folder of the locators. A leading `~` is the head's to expand."""
    root = os.environ.get("DCESH_STORAGE_ROOT")
    return "~/.dcesh/records" if root in (None, os.sep) else os.path.join(str(root), "records")


def _path(place: str, name: str, kind: str) -> Path:
    return Path(place).expanduser() / f"{name}.{kind}"


def parse(name: str, text: bytes | None) -> Locator | None:
    if text is None:
        return None
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        fields = json.loads(text)
        if (found := fields.pop("format")) > FORMAT:
            raise DceshError(
                f"`{name}` has a record of format {found}; upgrade dcesh-ray to use it"
            )
        return Locator(**fields)
    raise DceshError(
        f"the file {folder()}/{name}.json on the cluster's head, which says where the record of "
        f"`{name}` is, is damaged. Delete it, and connect with the network's topology"
    )


def read(place: str, name: str) -> Locator | None:
    """Read a locator on this machine."""
    return parse(name, survivors.read_locators(place).get(name))


def exists(place: str, name: str) -> bool:
    return _path(place, name, "json").exists()


def of_own_rays() -> list[str]:
    """List this machine's networks that have a Ray of their own, whether or not that runs."""
    found = []
    for name, text in survivors.read_locators(folder()).items():
        with suppress(DceshError):  # The error is for whoever names that network.
            found += [name] if (own := parse(name, text)) and own.has_own_ray else []
    return sorted(found)


def write(place: str, name: str, locator: Locator) -> None:
    draft = _path(place, name, "draft")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        json.dump({"format": FORMAT, **locator._asdict()}, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(_path(place, name, "json"))


def remove(place: str, name: str) -> None:
    _path(place, name, "json").unlink(missing_ok=True)


def take_lock(place: str, name: str, seconds: float) -> filelock.BaseFileLock:
    """Keep out the keepers of this machine's other Rays, which would share the record."""
    (path := _path(place, name, "lock")).parent.parent.mkdir(0o700, parents=True, exist_ok=True)
    path.parent.mkdir(0o700, exist_ok=True)
    lock = filelock.FileLock(path, mode=0o600, thread_local=False)
    try:
        lock.acquire(timeout=seconds)
    except filelock.Timeout:
        raise DceshError(
            f"a network named `{name}` runs on another Ray whose head has this home folder. Join "
            "it there, stop it, or choose another name"
        ) from None
    return lock
