"""A durable object's record, and its bytes. docs/durable.md describes the format."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError

FORMAT = 2
_MAGIC = b"dcesh-object"
_to_json = json.JSONEncoder(check_circular=False).encode

#: For each class: its form, whether pickle imports it, its name, and its script or else None.
Manifest = Sequence[Sequence[Any]]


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

    # Format 2 has added the rest.

    #: It is different for each write, so that a writer can recognise its own.
    stamp: str = ""
    #: For each of the latest takeovers: the network and the stamp of the record that it found.
    takeovers: Sequence[Sequence[str]] = ()
    #: The files that have the large replies.
    reply_files: Sequence[str] = ()
    #: Salted digests of the arguments that made the object. None if it was made in format 1.
    arguments: Mapping[str, Any] | None = None
    #: The classes in a large state, if the compiled unpickler may load it: see `manifests.py`.
    manifest: Manifest | None = None

    @property
    def files(self) -> set[str]:
        return {*self.reply_files} if self.file is None else {self.file, *self.reply_files}

    def encode(self) -> bytes:
        fields = dict(zip(self._fields, self, strict=True))
        fields["replies"], fields["state"] = len(self.replies), len(self.state)
        body = b"".join((_to_json(fields).encode(), b"\n", self.replies, self.state))
        return b"%s %d %s\n%s" % (_MAGIC, FORMAT, hashlib.sha256(body).hexdigest().encode(), body)


def decode(data: bytes, where: str) -> Record:
    first, _, body = data.partition(b"\n")
    magic, version, checksum = [*first.split(b" "), b"", b""][:3]
    if magic == _MAGIC and version.isdigit() and int(version) > FORMAT:
        raise DceshError(
            f"{where} has format {int(version)}, and this release reads up to {FORMAT}: upgrade it"
        )
    if magic != _MAGIC or checksum != hashlib.sha256(body).hexdigest().encode():
        raise damaged(where)
    header, _, rest = body.partition(b"\n")
    fields = json.loads(header)
    split = fields["replies"]
    return Record(**fields | {"replies": rest[:split], "state": rest[split:]})


def damaged(where: str) -> DceshError:
    return DceshError(
        f"{where} is damaged. Restore its folder from a backup, or start afresh with "
        "`del net.saved[name]`"
    )
