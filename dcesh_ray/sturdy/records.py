"""The saves in a store, and one node's right to replace one.

A save is one write of the object's record. A large state or reply goes into a new file first, which
the record then names. So a write that is cut off at any point leaves the last good save whole.

Each write names the version that it replaces. A node takes an object over by writing the record
once, and the earlier owner's next write then fails.

A store may raise although the write took effect, so the record is read back after any error. A file
is removed only when it is known that the record does not name it.
"""

from __future__ import annotations

import hashlib
import io
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

from dcesh_ray._errors import DceshError
from dcesh_ray.sturdy.layout import Manifest, Record, damaged, decode
from dcesh_ray.sturdy.stores import RECORD, RecordStore, is_url

#: A state of up to this size is copied, and is stored inside its record.
MOST_INLINE = 256 * 1024
_PIECE = 2**20
_SAMPLED_BYTES = 1024
_MOST_TRIES = 100
#: A record remembers so many takeovers.
_MOST_TAKEOVERS = 16


class Superseded(DceshError):
    """Another owner has taken the object over, or it has been deleted."""


class InDoubt(DceshError):
    """A write has failed, and it is not known whether it took effect."""


class Snapshot:
    """An object's pickle. A large one borrows the object's own memory, so write it at once."""

    manifest: Manifest | None = None

    def __init__(self, class_name: str, pieces: list[memoryview]) -> None:
        self.class_name, self.size = class_name, sum(map(len, pieces))
        self.is_borrowed = self.size > MOST_INLINE
        self.pieces: list[Any] = pieces if self.is_borrowed else [b"".join(pieces)]
        self._digest = ""

    def digest(self) -> str:
        if not self._digest:
            digest = hashlib.sha256()
            for piece in self.pieces:
                digest.update(piece)
            self._digest = digest.hexdigest()
        return self._digest

    def sample(self) -> bytes:
        """Hash a few parts of a large state. A new sample proves a change, at a tiny cost."""
        digest = hashlib.sha256()
        for piece in self.pieces:
            for start in range(0, len(piece), _PIECE):
                digest.update(piece[start : start + _SAMPLED_BYTES])
            digest.update(piece[-_SAMPLED_BYTES:])
        return digest.digest()


def key_of(name: str) -> str:
    return hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:40]


def _explain(store: RecordStore, what: str, error: Exception) -> str:
    why = str(error).partition("\n")[0] or type(error).__name__
    fix = getattr(error, "__notes__", ["Check `storage_path`"])[-1]
    return f"{what} in {store.path}: {why}. {fix}"


@contextmanager
def _explaining(store: RecordStore, what: str) -> Iterator[None]:
    try:
        yield
    except DceshError:
        raise
    except Exception as error:
        raise DceshError(_explain(store, what, error)) from error


def read(store: RecordStore, name: str) -> tuple[Record | None, Any]:
    """Return the record of that name, if there is one, and its version."""
    with _explaining(store, f"`{name}` could not be read"):
        found = store.read(key := key_of(name))
    if found is None:
        return None, None
    return decode(found[0], f"the save of `{name}` in {store.path}/{key}"), found[1]


def read_all(store: RecordStore) -> Iterator[Record | DceshError]:
    with _explaining(store, "the saved objects could not be listed"):
        for key in store.keys():  # noqa: SIM118
            try:
                if (found := store.read(key)) is not None:
                    yield decode(found[0], f"the save in {store.path}/{key}")
            except DceshError as error:
                yield error


def delete(store: RecordStore, name: str) -> bool:
    """Remove a save, even a damaged one. Return False if there was none."""
    with _explaining(store, f"`{name}` could not be deleted"):
        files = store.files(key := key_of(name))
        for file in sorted(files, key=lambda file: file != RECORD):
            store.remove(key, file)
    return RECORD in files


class Claim:
    """One node's right to save one name. Use it from one thread at a time."""

    def __init__(self, store: RecordStore, name: str, network: str, owner: str) -> None:
        self.store, self._key = store, key_of(name)
        #: The record as this node last wrote it.
        self.record = Record(name, network=network, owner=owner)
        self._version: Any = None
        #: Each write's stamp is this prefix and a number.
        self._prefix, self._writes = f"{os.urandom(6).hex()}-", itertools.count()

    # Taking over

    def take(self, check: Callable[[Record], None]) -> Record | None:
        """Take the save over, and return its record as it was found. `check` may refuse that."""
        own = self.record
        for _ in range(_MOST_TRIES):  # The earlier owner may be writing.
            found, self._version = read(self.store, own.name)
            if found is None:
                self.record = own
                return None
            check(found)
            self.record = found
            if (found.network, found.owner) == (own.network, own.owner):
                return found
            with suppress(Superseded):
                self._amend(_taken(found, own.network, own.owner))
                self._remove_leftovers()
                return found
        raise self._superseded()

    def _remove_leftovers(self) -> None:
        """Remove what earlier owners were writing as they died. A later owner's files stay."""
        with suppress(Exception):
            for file in sorted(set(self.store.files(self._key)) - {RECORD, *self.record.files}):
                generation = file.partition("-")[0]
                is_old = generation.isdigit() and int(generation) < self.record.generation
                if is_old or file.endswith(".draft"):
                    self.store.remove(self._key, file)

    # Reading

    def open_state(self) -> IO[bytes]:
        """Return the saved pickle, once it is known to be whole."""
        record = self.record
        if record.file is None:
            return io.BytesIO(record.state)
        return self.open_file(record.file, record.digest)

    def open_file(self, name: str, digest: str) -> IO[bytes]:
        what = f"`{self.record.name}` could not be read"
        with _explaining(self.store, what), suppress(FileNotFoundError):
            file: Any = self.store.open(self._key, name)
            if hashlib.file_digest(file, "sha256").hexdigest() == digest:
                file.seek(0)
                return cast(IO[bytes], file)
            file.close()
        self.verify()  # A later owner may have replaced the file.
        raise damaged(f"the save of `{self.record.name}` in {self.store.path}/{self._key}")

    def verify(self) -> None:
        """Raise unless this node is still the owner."""
        with _explaining(self.store, f"`{self.record.name}` could not be read"):
            if self.store.version(self._key) == self._version:
                return
        if not self._is_own(read(self.store, self.record.name)[0]):
            raise self._superseded()

    def _is_own(self, found: Record | None) -> bool:
        return found is not None and found.stamp.startswith(self._prefix)

    # Writing

    def name_file(self, kind: str) -> str:
        return f"{self.record.generation}-{uuid.uuid4().hex}.{kind}"

    def save(
        self, snapshot: Snapshot, replies: bytes, reply_files: Mapping[str, bytes | None] = {}
    ) -> None:
        """Save the object. `reply_files` has the content of each file that is not yet stored."""
        old, written = self.record, []
        file = self.name_file("state") if snapshot.is_borrowed else None
        try:
            for name, content in reply_files.items():
                if content is not None:
                    written.append(name)
                    self._put(name, [memoryview(content)])
            if file is not None:
                written.append(file)
            digest = snapshot.digest() if file is None else self._put(file, snapshot.pieces)
        except DceshError:
            self._discard(written)
            self._raise_if_superseded()  # A new owner removes files that are being written.
            raise
        new = old._replace(
            class_name=snapshot.class_name,
            size=snapshot.size,
            digest=digest,
            time=time.time(),
            file=file,
            at_risk=0,
            replies=replies,
            state=snapshot.pieces[0] if file is None else b"",
            reply_files=tuple(reply_files),
            manifest=snapshot.manifest,
            stamp=self._new_stamp(),
        )
        try:
            self._swap(new)
        except InDoubt:
            raise
        except DceshError as error:
            # A request to a bucket may still arrive, unless the record has been replaced since.
            if isinstance(error, Superseded) or not is_url(self.store.path):
                self._discard(written)
            raise
        if old.file or old.reply_files:
            self._discard(sorted(old.files - new.files))

    def _raise_if_superseded(self) -> None:
        try:
            self.verify()
        except Superseded:
            raise
        except DceshError:
            pass

    def _put(self, file: str, wholes: list[memoryview]) -> str:
        digest = hashlib.sha256()

        def pieces() -> Iterator[bytes]:
            for whole in wholes:
                for start in range(0, whole.nbytes, _PIECE):
                    # The piece is copied, so the digest holds even if a thread changes the object.
                    digest.update(piece := bytes(whole[start : start + _PIECE]))
                    yield piece

        with _explaining(self.store, f"`{self.record.name}` could not be saved"):
            self.store.put(self._key, file, pieces(), sum(each.nbytes for each in wholes))
        return digest.hexdigest()

    def _discard(self, files: Iterable[str]) -> None:
        for file in files:
            with suppress(Exception):  # The next owner removes what is left.
                self.store.remove(self._key, file)

    def set_risk(self, seconds: float) -> None:
        """Record that results leave unsaved for up to so long, or with 0 that none have."""
        self._amend(self.record._replace(at_risk=seconds))

    def release(self) -> None:
        """Record that the object has no owner, so that the next one need not ask for it."""
        self._amend(self.record._replace(owner=""))

    def _amend(self, record: Record) -> None:
        """Write a record that holds no new call, so no caller need be in doubt if that fails."""
        try:
            is_owner = self._swap(record._replace(stamp=self._new_stamp()))
        except InDoubt as error:
            raise self._unsaved(cast(Exception, error.__cause__)) from error.__cause__
        if not is_owner:
            raise self._superseded()

    def _new_stamp(self) -> str:
        return f"{self._prefix}{next(self._writes)}"

    def _swap(self, record: Record) -> bool:
        """Replace the record, or raise. Return False if another owner has taken it over since."""
        data = record.encode()
        #: For each failed try, whether the record was there afterwards.
        tries: list[bool] = []
        while True:
            try:
                self._version = self.store.swap(self._key, data, self._version)
                break
            except Exception as error:
                found, version = self._read_back(error)
                if version != self._version and not self._is_own(found):
                    self._check_inherited(record, found)
                    self.record = record
                    return False
                self._version = version
                is_there = found is not None and found.stamp == record.stamp
                # What a bucket shows is durable. A folder's sync may have failed, so write again.
                if is_there and is_url(self.store.path):
                    break
                if is_there in tries:
                    raise (self._in_doubt if is_there else self._unsaved)(error) from error
                tries.append(is_there)
        self.record = record
        return True

    def _read_back(self, error: Exception) -> tuple[Record | None, Any]:
        try:
            return read(self.store, self.record.name)
        except DceshError:
            raise self._in_doubt(error) from error

    def _check_inherited(self, record: Record, found: Record | None) -> None:
        """Raise unless the owners that wrote `found` began from `record`."""
        if found is None:
            raise self._superseded() from None
        if any(stamp == record.stamp for _, stamp in found.takeovers):
            return
        if found.generation - record.generation > len(found.takeovers):
            raise Superseded(
                f"`{record.name}` has been opened by many other programs or nodes, and this call "
                "may have been saved before that. dc.durable(...) takes it back"
            ) from None
        raise self._superseded() from None

    def _unsaved(self, error: Exception) -> DceshError:
        return DceshError(_explain(self.store, f"`{self.record.name}` could not be saved", error))

    def _in_doubt(self, error: Exception) -> InDoubt:
        what = f"the change to `{self.record.name}` may have been saved"
        return InDoubt(f"{_explain(self.store, what, error)}, and read the object before you retry")

    def _superseded(self) -> Superseded:
        return Superseded(
            f"`{self.record.name}` has been opened by another program or node, or deleted, so this "
            "call is refused. It has one owner at a time: dc.durable(...) takes it back"
        )


def _taken(found: Record, network: str, owner: str) -> Record:
    """Return the record with which a new owner replaces `found`."""
    takeovers = [*found.takeovers, (found.network, found.stamp)][-_MOST_TAKEOVERS:]
    if found.network != network:
        found = found._replace(replies=b"", reply_files=())
    # `at_risk` stays until the next save, as this owner may fail before it has warned anyone.
    generation = found.generation + 1
    return found._replace(network=network, owner=owner, generation=generation, takeovers=takeovers)
