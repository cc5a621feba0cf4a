"""Where saves are kept: a folder, or a bucket (buckets.py).

Each object has a folder of its own in the store, named by its *key*. In it is one `record`, which
is only ever replaced whole, and only by a writer that knows its current *version*.
"""

from __future__ import annotations

import errno
import functools
import os
import re
import sys
from _thread import allocate_lock
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Protocol

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError

if sys.platform != "win32":
    import fcntl

RECORD = "record"
#: A record starts with its checksum, so this many bytes tell it from any other record.
_VERSION_BYTES = 128
_LOCK_SECONDS = 10
#: Without this flag, Windows would translate line ends.
_BINARY = getattr(os, "O_BINARY", 0)


class Conflict(Exception):
    """The record is no longer the one that the writer knows."""


class RecordStore(Protocol):
    path: str

    def read(self, key: str) -> tuple[bytes, Any] | None:
        """Return the record and its version, or None if there is no record."""

    def version(self, key: str) -> Any:
        """Return the record's version, or None."""

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        """Replace the record if it has this version, and return the new version.

        The write may have taken effect even if this raises, and even if the error is `Conflict`.
        """

    def put(self, key: str, file: str, pieces: Iterable[bytes], size: int) -> None:
        """Write a file of that size, so that it survives a power cut."""

    def open(self, key: str, file: str) -> IO[bytes]: ...

    def remove(self, key: str, file: str) -> None:
        """Remove a file, if it is there."""

    def files(self, key: str) -> list[str]: ...

    def keys(self) -> list[str]: ...


def is_url(path: str) -> bool:
    return "://" in path


def open_store(path: str) -> RecordStore:
    if not is_url(path):
        return _Folder(os.path.expanduser(path))
    from dcesh_ray.sturdy.buckets import Bucket

    return Bucket(path)


def require_lasting(path: str, owner: str, mounts: str = "/proc/self/mountinfo") -> None:
    """Raise if this is a pod of KubeRay's, and the folder would be lost with that pod."""
    if "KUBERAY_GEN_RAY_START_CMD" not in os.environ:
        return
    folder = Path(path).expanduser().resolve()
    # The fourth field of a mount is its folder on its device, and the fifth is where it shows.
    fields = (line.split()[3:5] for line in Path(mounts).read_text().splitlines())
    inside = [(point, root) for root, point in fields if folder.is_relative_to(point)]
    point, root = max(reversed(inside), key=lambda each: len(each[0]), default=("/", ""))
    if point == "/" or "kubernetes.io~empty-dir" in root:
        raise DceshError(
            f"{owner} would be kept in {path}, which ends with its pod. Set `storage_path` in the "
            "topology to a URL or to a persistent volume, or mount one at that folder"
        )


def block_for(seconds: float) -> None:
    """Sleep without letting another call run on this thread, as `time.sleep` on a locus would.

    The caller may hold a thread's lock, which that other call would then wait for forever.
    """
    with (lock := allocate_lock()):
        lock.acquire(timeout=seconds)


class _Folder:
    """Each durable call pays for a `swap`, so that uses bare descriptors and few system calls."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._is_hidden = False

    def read(self, key: str) -> tuple[bytes, Any] | None:
        with suppress(FileNotFoundError), self.open(key, RECORD) as file:
            record = file.read()
            return record, record[:_VERSION_BYTES]
        return None

    def version(self, key: str) -> Any:
        try:
            descriptor = os.open(f"{self.path}/{key}/{RECORD}", os.O_RDONLY | _BINARY)
        except FileNotFoundError:
            return None
        try:
            return os.read(descriptor, _VERSION_BYTES)
        finally:
            os.close(descriptor)

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        folder, draft = f"{self.path}/{key}", f"{os.urandom(16).hex()}.draft"
        try:
            self._write(key, draft, [record])
            # The slow steps are outside the lock, so a frozen process is unlikely to hold it.
            with _locked(f"{folder}.lock"):
                if self.version(key) != version:
                    raise Conflict
                os.replace(f"{folder}/{draft}", f"{folder}/{RECORD}")
        except BaseException:
            self.remove(key, draft)
            raise
        _sync(folder)
        return record[:_VERSION_BYTES]

    def put(self, key: str, file: str, pieces: Iterable[bytes], size: int) -> None:
        self._write(key, file, pieces)
        _sync(f"{self.path}/{key}")

    def _write(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        descriptor = self._create(key, file)
        try:
            for piece in pieces:
                while (written := os.write(descriptor, piece)) < len(piece):
                    piece = piece[written:]
            _flush(descriptor)
        finally:
            os.close(descriptor)

    def _create(self, key: str, file: str) -> int:
        path, flags = f"{self.path}/{key}/{file}", os.O_WRONLY | os.O_CREAT | os.O_EXCL | _BINARY
        if self._is_hidden:
            try:
                return os.open(path, flags, 0o600)
            except FileNotFoundError:
                pass
        for folder in (Path(self.path), Path(self.path, key)):
            if not folder.is_dir():
                folder.mkdir(0o700, parents=True, exist_ok=True)
                _sync(folder.parent)
        _hide_from_git(Path(self.path))
        self._is_hidden = True
        return os.open(path, flags, 0o600)

    def open(self, key: str, file: str) -> IO[bytes]:
        return open(f"{self.path}/{key}/{file}", "rb")

    def remove(self, key: str, file: str) -> None:
        folder = f"{self.path}/{key}"
        with suppress(FileNotFoundError, NotADirectoryError):
            if file == RECORD:
                self._remove_record(folder)
            else:
                os.unlink(f"{folder}/{file}")
        with suppress(OSError):  # This succeeds only for the last file.
            os.rmdir(folder)

    def _remove_record(self, folder: str) -> None:
        # Without the lock, a swap that has compared the version could bring the record back.
        with _locked(lock := f"{folder}.lock"):
            try:
                os.unlink(f"{folder}/{RECORD}")
            finally:
                with suppress(PermissionError):  # Windows removes no file that is open.
                    os.unlink(lock)
        _sync(folder)

    def files(self, key: str) -> list[str]:
        return [file.name for file in Path(self.path, key).glob("*")]

    def keys(self) -> list[str]:
        return [record.parent.name for record in Path(self.path).glob(f"*/{RECORD}")]


if sys.platform == "win32":

    def _locked(path: str) -> Any:
        from filelock import FileLock

        return FileLock(path, timeout=_LOCK_SECONDS)

else:

    class _locked:
        """Holds the lock of one name. It is a file, as NFS locks a folder for one machine only."""

        def __init__(self, path: str) -> None:
            self._path = path

        def __enter__(self) -> None:
            deadline = monotonic() + _LOCK_SECONDS
            while (descriptor := _try_lock(self._path)) is None:
                if monotonic() >= deadline:
                    raise TimeoutError(
                        f"another process has held {self._path} for {_LOCK_SECONDS} s: resume or "
                        "end it"
                    )
                block_for(0.001)
            self._descriptor = descriptor

        def __exit__(self, *_: object) -> None:
            try:
                # Closing is not enough if a child has been forked meanwhile.
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            finally:
                os.close(self._descriptor)

    def _try_lock(path: str) -> int | None:
        """Return the descriptor of that file once it is locked, or None if another has it."""
        descriptor, is_locked = os.open(path, os.O_RDWR | os.O_CREAT, 0o600), False
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file, and a lock on that one keeps nobody out.
            is_locked = os.fstat(descriptor).st_nlink > 0
        except BlockingIOError:
            pass
        finally:
            if not is_locked:
                os.close(descriptor)
        return descriptor if is_locked else None


def _flush(descriptor: int) -> None:
    """Make a file survive a power cut. On macOS, `fsync` leaves it in the drive's cache."""
    if sys.platform == "darwin":
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            # Some file systems, such as SMB, lack the call. Any other error is a failed write.
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def _sync(folder: str | Path) -> None:
    """Make the names in a folder survive a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


_KEY = "[0-9a-f]" * 40
_SAVES = [f"/{_KEY}{rest}" for rest in (f"/{RECORD}", "/*.state", "/*.draft", ".lock")]
#: What a store may hold. The single `lock` is from the release before each name had its own.
_OWN_ENTRY = re.compile(rf"{_KEY}(\.lock)?|lock")


def _hide_from_git(store: Path) -> None:
    """Have git ignore the saves, which may hold secrets, and no file of the user's."""
    path = store / ".gitignore"
    # A `.gitignore` that we may not change is no reason to refuse a save.
    with suppress(PermissionError):
        if not path.exists():
            is_all_ours = all(map(_OWN_ENTRY.fullmatch, os.listdir(store)))
            rules = [*_SAVES, "/lock", "/.gitignore"] if is_all_ours else _SAVES
        elif set(_SAVES) <= set(path.read_text(errors="replace").splitlines()):
            return
        else:
            rules = _SAVES
        with open(path, "a", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write("\n".join(["", "# The saves of durable objects.", *rules, ""]))
