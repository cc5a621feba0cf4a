"""The files of one record. Each is replaced whole, and docs/operating.md describes its format."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError
from dcesh_ray.sturdy.stores import RECORD, is_url, open_store

FORMAT = 1
_MAGIC = b"dcesh-network"
#: A bucket answers each request slowly, but takes many at once.
_REQUESTS_AT_ONCE = 32


class Name(NamedTuple):
    """Names one file: an entry of `shared` by its own name, and anything else by a random one."""

    kind: str
    name: str

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self).encode()).hexdigest()[:40]


HEAD = Name("network", "")
#: In a bucket, this is written first when a network is stopped.
_STOPPED = Name("stopped", "")


class Files:
    """One thread at a time may use it."""

    def __init__(self, network: str, path: str) -> None:
        self._network, self.path, self._store = network, path, open_store(path)
        #: The version of each file that this keeper has read or written, by its key.
        self._versions: dict[str, Any] = {}

    def is_stopped(self) -> bool:
        return self._store.version(_STOPPED.key) is not None

    def read_all(self) -> dict[Name, memoryview]:
        return dict(self._for_each(self._read, self._store.keys()))

    def _read(self, key: str) -> tuple[Name, memoryview]:
        data, self._versions[key] = self._store.read(key) or (b"", None)
        first, end = data[: (start := data.find(b"\n") + 1)], data.find(b"\n", start)
        magic, version, checksum = [*first.split(), b"", b"", b""][:3]
        if magic == _MAGIC and version.isdigit() and int(version) > FORMAT:
            raise DceshError(
                f"the record of `{self._network}` has format {int(version)}, and this version of "
                f"dcesh-ray reads up to {FORMAT}: upgrade it"
            )
        whole = memoryview(data)
        if magic != _MAGIC or checksum != hashlib.sha256(whole[start:]).hexdigest().encode():
            raise self.damaged(f"{key}/{RECORD} does not match its checksum")
        return Name(*json.loads(data[start:end])), whole[end + 1 :]

    def _for_each(self, action: Any, keys: Iterable[str]) -> list[Any]:
        if not is_url(self.path):
            return list(map(action, keys))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            return list(threads.map(action, keys))

    def damaged(self, how: str) -> DceshError:
        return DceshError(
            f"the record of `{self._network}` in {self.path} is damaged: {how}. Restore it from a "
            f"backup, or delete it with `dcesh stop {self._network}` and start afresh"
        )

    def write(self, name: Name, body: bytes) -> None:
        self._require_own()
        key, title = name.key, json.dumps(name).encode() + b"\n"
        (checksum := hashlib.sha256(title)).update(body)
        first = b"%s %d %s\n" % (_MAGIC, FORMAT, checksum.hexdigest().encode())
        try:
            self._versions[key] = self._store.swap(
                key, first + title + body, self._versions.get(key)
            )
        except Exception:  # It may have been written all the same, and the next write must know.
            self._versions[key] = self._store.version(key)
            raise

    def remove(self, name: Name) -> None:
        self._require_own()
        self._store.remove(name.key, RECORD)
        self._versions.pop(name.key, None)

    def _require_own(self) -> None:
        """Each keeper writes the head as it starts, so an earlier one can tell that it is late."""
        if self._store.version(HEAD.key) != self._versions.get(HEAD.key):
            raise OSError("another keeper has taken the record over, or it has been deleted")

    def erase(self, forget: Callable[[], None]) -> None:
        """Delete the record, so that no part of it comes back. `forget` removes its locator."""
        if is_url(self.path):
            if not self.is_stopped():
                self._store.swap(_STOPPED.key, _MAGIC, None)
            forget()
            keys = set(self._store.keys()) - {_STOPPED.key}
            self._for_each(lambda key: self._store.remove(key, RECORD), keys)
            self._store.remove(_STOPPED.key, RECORD)
            return
        # A folder is renamed instead, which also works on a full disk.
        forget()
        with suppress(FileNotFoundError):
            os.rename(self._store.path, gone := f"{self._store.path}.{uuid.uuid4().hex}.stopped")
            shutil.rmtree(gone)
