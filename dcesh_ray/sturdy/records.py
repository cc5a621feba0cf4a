"""The saved form of a durable object, and the right to replace it. docs/durable.md has the format.

A save is one write of the object's record. A large state goes into a new file first, which the
record then names. So a write that is cut off at any point leaves the last good save whole.

Each write names the version that it replaces. A node takes an object over by writing the record
once, and the earlier owner's next write then fails.
"""

from __future__ import annotations

import hashlib
import io
import json
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple, cast

from dcesh_ray._errors import DceshError
from dcesh_ray.sturdy.stores import RECORD, Conflict, Store

FORMAT = 1
_MAGIC = b"dcesh-object"
#: A state of up to this size is copied, and is stored inside its record.
MOST_INLINE = 256 * 1024
_PIECE = 2**20
_MOST_TRIES = 100


class Superseded(DceshError):
    """Another owner has taken the object over, or it has been deleted."""


class Snapshot:
    """An object's pickle. A large one borrows the object's own memory, so write it at once."""

    def __init__(self, class_name: str, pieces: list[memoryview]) -> None:
        self.class_name, self.size = class_name, sum(piece.nbytes for piece in pieces)
        self.is_borrowed = self.size > MOST_INLINE
        self.pieces: list[Any] = pieces if self.is_borrowed else [b"".join(pieces)]

    def digest(self) -> str:
        digest = hashlib.sha256()
        for piece in self.pieces:
            digest.update(piece)
        return digest.hexdigest()


class Record(NamedTuple):
    name: str
    #: The object's class, as `module:qualified.name`.
    class_name: str = ""
    #: The size and the SHA-256 of the state, and when it was saved.
    size: int = 0
    digest: str = ""
    time: float = 0
    #: The file that has the state, or None if the record has it.
    file: str | None = None
    #: It grows with each new owner, which is one node of one network.
    generation: int = 0
    network: str = ""
    owner: str = ""
    #: If not 0, results have left since the save, for up to this many seconds.
    at_risk: float = 0
    #: The replies that callers may ask for again. Only the owner's network can read them.
    replies: bytes = b""
    state: bytes = b""

    def encode(self) -> bytes:
        fields = self._asdict() | {"replies": len(self.replies), "state": len(self.state)}
        body = b"".join((json.dumps(fields).encode(), b"\n", self.replies, self.state))
        return b"%s %d %s\n%s" % (_MAGIC, FORMAT, hashlib.sha256(body).hexdigest().encode(), body)


def _decode(data: bytes, where: str) -> Record:
    first, _, body = data.partition(b"\n")
    magic, version, checksum = [*first.split(b" "), b"", b""][:3]
    if magic == _MAGIC and version.isdigit() and int(version) > FORMAT:
        raise DceshError(
            f"{where} has format {int(version)}, and this release reads up to {FORMAT}: upgrade it"
        )
    if magic != _MAGIC or checksum != hashlib.sha256(body).hexdigest().encode():
        raise _damaged(where)
    header, _, rest = body.partition(b"\n")
    fields = json.loads(header)
    split = fields["replies"]
    return Record(**fields | {"replies": rest[:split], "state": rest[split:]})


def _damaged(where: str) -> DceshError:
    return DceshError(
        f"{where} is damaged. Restore its folder from a backup, or start afresh with "
        "`del net.saved[name]`"
    )


def key_of(name: str) -> str:
    return hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:40]


@contextmanager
def _explaining(store: Store, what: str) -> Iterator[None]:
    try:
        yield
    except (DceshError, Conflict):
        raise
    except Exception as error:
        why = str(error).partition("\n")[0]
        raise DceshError(f"{what} in {store.path}: {why}. Check `storage_path`") from error


def read(store: Store, name: str) -> tuple[Record | None, Any]:
    """Return the record of that name, if there is one, and its version."""
    with _explaining(store, f"`{name}` could not be read"):
        found = store.read(key := key_of(name))
    if found is None:
        return None, None
    return _decode(found[0], f"the save of `{name}` in {store.path}/{key}"), found[1]


def read_all(store: Store) -> Iterator[Record | DceshError]:
    with _explaining(store, "the saved objects could not be listed"):
        for key in store.keys():  # noqa: SIM118
            try:
                if (found := store.read(key)) is not None:
                    yield _decode(found[0], f"the save in {store.path}/{key}")
            except DceshError as error:
                yield error


def delete(store: Store, name: str) -> bool:
    """Remove a save, even a damaged one. Return False if there was none."""
    with _explaining(store, f"`{name}` could not be deleted"):
        files = store.files(key := key_of(name))
        for file in sorted(files, key=lambda file: file != RECORD):
            store.remove(key, file)
    return RECORD in files


class Claim:
    """One node's right to save one name. Use it from one thread at a time."""

    def __init__(self, store: Store, name: str, network: str, owner: str) -> None:
        self.store, self._key = store, key_of(name)
        #: The record as this node last wrote it.
        self.record = Record(name, network=network, owner=owner)
        self._version: Any = None

    def take(self, check: Callable[[Record], None]) -> Record | None:
        """Take the save over, and return its record as it was found. `check` may refuse that."""
        own = self.record
        for _ in range(_MOST_TRIES):  # The earlier owner may be writing.
            found, self._version = read(self.store, own.name)
            if found is None:
                return None
            check(found)
            self.record = found
            if (found.network, found.owner) == (own.network, own.owner):
                return found
            replies = found.replies if found.network == own.network else b""
            taken = found._replace(network=own.network, owner=own.owner, replies=replies)
            with suppress(Superseded):
                self._swap(taken._replace(generation=found.generation + 1, at_risk=0))
                self._remove_leftovers()
                return found
        raise self._superseded()

    def _remove_leftovers(self) -> None:
        """Remove what earlier owners were writing as they died. A later owner's files stay."""
        with suppress(Exception):
            for file in set(self.store.files(self._key)) - {RECORD, self.record.file}:
                generation = file.partition("-")[0]
                is_old = generation.isdigit() and int(generation) < self.record.generation
                if is_old or file.endswith(".draft"):
                    self.store.remove(self._key, file)

    def open_state(self) -> IO[bytes]:
        """Return the saved pickle, once it is known to be whole."""
        record = self.record
        if record.file is None:
            return io.BytesIO(record.state)
        what = f"`{record.name}` could not be read"
        with _explaining(self.store, what), suppress(FileNotFoundError):
            file: Any = self.store.open(self._key, record.file)
            if hashlib.file_digest(file, "sha256").hexdigest() == record.digest:
                file.seek(0)
                return cast(IO[bytes], file)
            file.close()
        raise _damaged(f"the save of `{record.name}` in {self.store.path}/{self._key}")

    def save(self, snapshot: Snapshot, replies: bytes) -> None:
        old = self.record
        new = old._replace(
            class_name=snapshot.class_name,
            size=snapshot.size,
            time=time.time(),
            at_risk=0,
            replies=replies,
        )
        if not snapshot.is_borrowed:
            self._swap(new._replace(file=None, digest=snapshot.digest(), state=snapshot.pieces[0]))
        else:
            file = f"{old.generation}-{uuid.uuid4().hex}.state"
            try:
                self._swap(new._replace(file=file, digest=self._put(file, snapshot), state=b""))
            except Superseded:
                self._discard(file)
                raise
        self._discard(old.file)

    def _put(self, file: str, snapshot: Snapshot) -> str:
        digest = hashlib.sha256()

        def pieces() -> Iterator[bytes]:
            for whole in snapshot.pieces:
                for start in range(0, whole.nbytes, _PIECE):
                    # The piece is copied, so the digest holds even if a thread changes the object.
                    digest.update(piece := bytes(whole[start : start + _PIECE]))
                    yield piece

        try:
            with _explaining(self.store, f"`{self.record.name}` could not be saved"):
                self.store.put(self._key, file, pieces())
        except DceshError:
            self._discard(file)
            raise
        return digest.hexdigest()

    def _discard(self, file: str | None) -> None:
        if file is not None:
            with suppress(Exception):  # The next owner removes what is left.
                self.store.remove(self._key, file)

    def set_risk(self, seconds: float) -> None:
        """Record that results leave unsaved for up to so long, or with 0 that none have."""
        self._swap(self.record._replace(at_risk=seconds))

    def release(self) -> None:
        """Record that the object has no owner, so that the next one need not ask for it."""
        self._swap(self.record._replace(owner=""))

    def verify(self) -> None:
        """Raise unless this node is still the owner."""
        with _explaining(self.store, f"`{self.record.name}` could not be read"):
            if self.store.version(self._key) != self._version:
                raise self._superseded()

    def _swap(self, record: Record) -> None:
        try:
            with _explaining(self.store, f"`{record.name}` could not be saved"):
                self._version = self.store.swap(self._key, record.encode(), self._version)
        except Conflict:
            raise self._superseded() from None
        self.record = record

    def _superseded(self) -> Superseded:
        return Superseded(
            f"`{self.record.name}` has been opened by another program or node, or deleted, so this "
            "call is refused. It has one owner at a time: dc.durable(...) takes it back"
        )
