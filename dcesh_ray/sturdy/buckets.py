"""A store in a bucket that obstore reaches.

An outage is waited out, and a mistake, such as wrong credentials, is raised at once.
"""

from __future__ import annotations

import functools
import io
import itertools
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import IO, Any, TypeVar

from dcesh_ray._errors import DceshError
from dcesh_ray.sturdy.stores import RECORD, Conflict, block_for

T = TypeVar("T")

#: Version 0.9.0 leaves the URL's prefix out of a delete, and so deletes the wrong object.
_OLDEST_OBSTORE = (0, 9, 1)
_OUTAGE_SECONDS, _REQUEST_SECONDS, _LONGEST_PAUSE = 90, 30, 2
_MIB = 2**20
#: obstore shows no progress within an upload, so an upload gets time for each MiB in flight.
_SECONDS_PER_MIB = 32
_PARTS_AT_ONCE, _PART_MIB = 4, 5

# obstore has one class for all of these errors, so only their text tells them apart.
_OUTAGE = re.compile(r"HTTP error|status code: (408|429|500|502|503|504)")
#: With no credentials, a client asks its cloud's metadata service, which is absent elsewhere.
_MISTAKE = re.compile(r"/latest/api/token|/computeMetadata/|/metadata/identity/|InvalidCertificate")


@dataclass(frozen=True)
class _Version:
    e_tag: str | None
    #: A conditional write to GCS needs this. Other stores give it in some answers and not in all.
    generation: str | None = field(compare=False)

    @staticmethod
    def of(answer: dict[str, Any]) -> _Version:
        return _Version(answer["e_tag"], answer["version"])

    def condition(self) -> dict[str, str]:
        parts = {"e_tag": self.e_tag, "version": self.generation}
        return {name: part for name, part in parts.items() if part}


class Bucket:
    def __init__(self, url: str) -> None:
        self.path, self._obstore = url, _import_obstore()
        self._errors = self._obstore.exceptions
        self._client = functools.cache(self._make_client)
        self._bucket = self._client(0)

    def _make_client(self, mib_in_flight: int, is_patient: bool = False) -> Any:
        timeout = timedelta(seconds=_REQUEST_SECONDS + _SECONDS_PER_MIB * mib_in_flight)
        patience = _REQUEST_SECONDS + _OUTAGE_SECONDS if is_patient else _LONGEST_PAUSE
        return self._obstore.store.from_url(
            self.path,
            # Plain HTTP is used only if the user's own endpoint says so.
            client_options={"allow_http": True, "timeout": timeout},
            retry_config={
                "max_retries": 10_000 if is_patient else 1,
                "retry_timeout": timedelta(seconds=patience),
                "backoff": {"max_backoff": timedelta(seconds=_LONGEST_PAUSE)},
            },
        )

    def _patiently(self, request: Callable[[], T], progress: Callable[[], int] = int) -> T:
        """Repeat `request` until it succeeds, or has made no `progress` for a whole outage.

        obstore's own retries would not repeat a conditional write whose connection broke, and
        would wait as long for absent credentials as for the store.
        """
        reached, deadline, pause = None, 0.0, 0.0
        while True:
            try:
                return request()
            except self._errors.GenericError as error:
                if progress() != reached:
                    reached, deadline, pause = progress(), time.monotonic() + _OUTAGE_SECONDS, 0.05
                is_outage = _OUTAGE.search(str(error)) and not _MISTAKE.search(str(error))
                if not is_outage or time.monotonic() >= deadline:
                    raise
            block_for(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _download(self, path: str, copy: IO[bytes]) -> _Version:
        """Copy an object. A request that times out is followed by one for the rest."""
        meta: dict[str, Any] = {}

        def resume() -> None:
            if not meta:
                found = self._bucket.get(path)
                meta.update(found.meta)
            elif copy.tell() < meta["size"]:
                rest = {"range": {"offset": copy.tell()}, "if_match": meta["e_tag"]}
                found = self._bucket.get(path, options=rest)
            else:
                return
            # What obstore has gathered for a larger chunk would be lost with the request.
            for chunk in found.stream(min_chunk_size=1):
                copy.write(chunk)

        self._patiently(resume, copy.tell)
        return _Version.of(meta)

    def read(self, key: str) -> tuple[bytes, Any] | None:
        while True:
            try:
                version = self._download(f"{key}/{RECORD}", copy := io.BytesIO())
            except FileNotFoundError:
                return None
            except self._errors.PreconditionError:
                continue  # The record was replaced between two parts of the download.
            return copy.getvalue(), version

    def version(self, key: str) -> Any:
        with suppress(FileNotFoundError):
            return _Version.of(self._patiently(lambda: self._bucket.head(f"{key}/{RECORD}")))
        return None

    def swap(self, key: str, record: bytes, version: Any) -> Any:
        mode = version.condition() if version else "create"
        client = self._client(len(record) // _MIB)
        try:
            answer = self._patiently(lambda: client.put(f"{key}/{RECORD}", record, mode=mode))
        except (self._errors.AlreadyExistsError, self._errors.PreconditionError):
            raise Conflict from None
        except FileNotFoundError:
            if version is None:
                raise  # The bucket itself is missing.
            raise Conflict from None
        return _Version.of(answer)

    def put(self, key: str, file: str, pieces: Iterable[bytes]) -> None:
        rest, first, size, most = iter(pieces), [], 0, _PARTS_AT_ONCE * _PART_MIB
        while size < most * _MIB and (piece := next(rest, None)) is not None:
            first.append(piece)
            size += len(piece)
        # The pieces can be read only once, so obstore must wait out an outage, part by part.
        self._client(min(size // _MIB, most), is_patient=True).put(
            f"{key}/{file}",
            itertools.chain(first, rest),
            chunk_size=_PART_MIB * _MIB,
            max_concurrency=_PARTS_AT_ONCE,
        )

    def open(self, key: str, file: str) -> IO[bytes]:
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self._download(f"{key}/{file}", copy)
        except BaseException:
            copy.close()
            raise
        copy.seek(0)
        return copy

    def remove(self, key: str, file: str) -> None:
        with suppress(FileNotFoundError):
            self._patiently(lambda: self._bucket.delete(f"{key}/{file}"))

    def _list(self, prefix: str | None) -> list[tuple[str, str, str]]:
        found = self._patiently(lambda: self._bucket.list(prefix).collect())
        return [each["path"].rpartition("/") for each in found]

    def files(self, key: str) -> list[str]:
        return [file for _, _, file in self._list(key)]

    def keys(self) -> list[str]:
        return [key for key, _, file in self._list(None) if file == RECORD and "/" not in key]


def _import_obstore() -> Any:
    with suppress(ImportError):
        import obstore.store

        if tuple(map(int, re.findall(r"\d+", obstore.__version__)[:3])) >= _OLDEST_OBSTORE:
            return obstore
    oldest = ".".join(map(str, _OLDEST_OBSTORE))
    raise DceshError(
        f"a `storage_path` that is a URL needs obstore {oldest} or later on each machine that uses "
        f"it: pip install 'obstore>={oldest}'"
    )
