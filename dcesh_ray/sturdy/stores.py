"""Where saves are kept: a folder, or a bucket that obstore reaches.

Each object has a folder of its own in the store, named by its *key*. In it is one `record`, which
is only ever replaced whole, and only by a writer that knows its current *version*.
"""

from __future__ import annotations

import functools
import os
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import IO, Any, Protocol

from dcesh_ray._errors import DceshError

RECORD = "record"
#: A record starts with its checksum, so this many bytes tell it from any other record.
_VERSION_BYTES = 128
_LOCK_SECONDS = 10
_RETRY_SECONDS, _REQUEST_SECONDS = 10, 60


class Conflict(Exception):
    """The record is no longer the one that the writer knows."""


class Store(Protocol):
    path: str

    def read(self, key: str) -> tuple[bytes, Any] | None:
        """Return the record and its version, or None if there is no record."""

    def version(self, key: str) -> Any:
        """Return the record's version, or None."""

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        """Replace the record if it has this version, and return the new version."""

    def put(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        """Write a file, so that it survives a power cut."""

    def open(self, key: str, file: str) -> IO[bytes]: ...

    def remove(self, key: str, file: str) -> None:
        """Remove a file, if it is there."""

    def files(self, key: str) -> list[str]: ...

    def keys(self) -> list[str]: ...


def is_url(path: str) -> bool:
    return "://" in path


def open_store(path: str) -> Store:
    return _Bucket(path) if is_url(path) else _Folder(os.path.expanduser(path))


class _Folder:
    def __init__(self, path: str) -> None:
        self.path = path

    @functools.cached_property
    def _lock(self) -> Any:
        from filelock import FileLock

        return FileLock(os.path.join(self.path, "lock"), timeout=_LOCK_SECONDS, mode=0o600)

    def read(self, key: str) -> tuple[bytes, Any] | None:
        with suppress(FileNotFoundError), self.open(key, RECORD) as file:
            record = file.read()
            return record, record[:_VERSION_BYTES]
        return None

    def version(self, key: str) -> Any:
        with suppress(FileNotFoundError), self.open(key, RECORD) as file:
            return file.read(_VERSION_BYTES)
        return None

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        folder, draft = os.path.join(self.path, key), f"{uuid.uuid4().hex}.draft"
        try:
            self._write(key, draft, [record])
            # The slow steps are outside the lock, so a frozen process is unlikely to hold it.
            with self._lock.acquire(poll_interval=0.001):
                if self.version(key) != version:
                    raise Conflict
                os.replace(os.path.join(folder, draft), os.path.join(folder, RECORD))
        except BaseException:
            self.remove(key, draft)
            raise
        _sync(folder)
        return record[:_VERSION_BYTES]

    def put(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        self._write(key, file, pieces)
        _sync(os.path.join(self.path, key))

    def _write(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        if not os.path.isdir(folder := os.path.join(self.path, key)):
            for each in (Path(self.path), Path(folder)):
                each.mkdir(0o700, parents=True, exist_ok=True)
                _sync(each.parent)
        private = functools.partial(os.open, mode=0o600)
        with open(os.path.join(folder, file), "xb", opener=private) as opened:
            opened.writelines(pieces)
            opened.flush()
            os.fsync(opened.fileno())

    def open(self, key: str, file: str) -> IO[bytes]:
        return open(os.path.join(self.path, key, file), "rb")

    def remove(self, key: str, file: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(os.path.join(self.path, key, file))
        with suppress(OSError):  # This succeeds only for the last file.
            os.rmdir(os.path.join(self.path, key))

    def files(self, key: str) -> list[str]:
        return [file.name for file in Path(self.path, key).glob("*")]

    def keys(self) -> list[str]:
        return [record.parent.name for record in Path(self.path).glob(f"*/{RECORD}")]


def _sync(folder: str | Path) -> None:
    """Make the names in a folder survive a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class _Bucket:
    def __init__(self, url: str) -> None:
        try:
            from obstore import exceptions, store
        except ImportError:
            raise DceshError(
                "a `storage_path` that is a URL needs obstore on each machine that uses it: "
                "pip install 'dcesh-ray[storage]'"
            ) from None
        self.path = url
        self._conflicts = exceptions.AlreadyExistsError, exceptions.PreconditionError
        self._bucket: Any = store.from_url(
            url,
            # Plain HTTP is used only if the user's own endpoint says so.
            client_options={"allow_http": True, "timeout": timedelta(seconds=_REQUEST_SECONDS)},
            retry_config={"max_retries": 5, "retry_timeout": timedelta(seconds=_RETRY_SECONDS)},
        )

    def read(self, key: str) -> tuple[bytes, Any] | None:
        with suppress(FileNotFoundError):
            found = self._bucket.get(f"{key}/{RECORD}")
            version = _version_in(found.meta)
            return bytes(found.bytes()), version
        return None

    def version(self, key: str) -> Any:
        with suppress(FileNotFoundError):
            return _version_in(self._bucket.head(f"{key}/{RECORD}"))
        return None

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        try:
            mode = version or "create"
            return _version_in(self._bucket.put(f"{key}/{RECORD}", record, mode=mode))
        except (*self._conflicts, FileNotFoundError):
            # A request whose answer was lost is sent again, and then meets its own write.
            if (found := self.read(key)) is not None and found[0] == record:
                return found[1]
            if found is None and version is None:
                raise  # The bucket itself is missing.
            raise Conflict from None

    def put(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        self._bucket.put(f"{key}/{file}", iter(pieces), max_concurrency=4)

    def open(self, key: str, file: str) -> IO[bytes]:
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        copy.writelines(self._bucket.get(f"{key}/{file}").stream())
        copy.seek(0)
        return copy

    def remove(self, key: str, file: str) -> None:
        with suppress(FileNotFoundError):
            self._bucket.delete(f"{key}/{file}")

    def files(self, key: str) -> list[str]:
        return [each["path"].rpartition("/")[2] for each in self._bucket.list(key).collect()]

    def keys(self) -> list[str]:
        paths = (each["path"].rpartition("/") for each in self._bucket.list().collect())
        return [key for key, _, file in paths if file == RECORD and "/" not in key]


def _version_in(answer: dict[str, Any]) -> dict[str, str]:
    return {name: answer[name] for name in ("e_tag", "version") if answer.get(name)}
