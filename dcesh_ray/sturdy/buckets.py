"""A store in a bucket that obstore reaches.

An outage is waited out, and a mistake, such as wrong credentials, is raised at once.
"""

from __future__ import annotations

import functools
import io
import math
import os
import re
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import IO, Any, TypeVar

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray.sturdy.stores import RECORD, Conflict, block_for

T = TypeVar("T")

#: Version 0.9.0 leaves the URL's prefix out of a delete, and so deletes the wrong object.
_OLDEST_OBSTORE = (0, 9, 1)
_OUTAGE_SECONDS, _REQUEST_SECONDS, _LONGEST_PAUSE = 90, 30, 2
_MIB = 2**20
#: obstore shows no progress within an upload, so an upload gets time for each MiB in flight.
_SECONDS_PER_MIB = 32
#: S3 takes at most 10,000 parts, so those of a save of over 48 GiB are larger.
_PARTS_AT_ONCE, _PART_MIB, _MOST_PARTS = 4, 5, 10_000

# obstore has one class for all of these errors, so only their text tells them apart.
_OUTAGE = re.compile(r"HTTP error|status code: (408|429|500|502|503|504)")
#: With no credentials, a client asks its cloud's metadata service, which is absent elsewhere.
_MISTAKE = re.compile(r"/latest/api/token|/computeMetadata/|/metadata/identity/|InvalidCertificate")
_FIXES = {
    "/latest/api/token": (
        "No credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY there, or "
        "install boto3 to use AWS_PROFILE and ~/.aws"
    ),
    "configured region": "The bucket is in another region. Set AWS_REGION to that one",
}
#: boto3 renews credentials ten minutes before they end, so obstore must ask again within that.
_CREDENTIALS_LAST = timedelta(minutes=9)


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
        self._credentials = _from_boto3() if url.lower().startswith(("s3:", "s3a:")) else {}
        self._client = functools.cache(self._make_client)
        self._bucket = self._client(0)

    def _make_client(self, mib_in_flight: int, is_patient: bool = False) -> Any:
        timeout = timedelta(seconds=_REQUEST_SECONDS + _SECONDS_PER_MIB * mib_in_flight)
        patience = _REQUEST_SECONDS + _OUTAGE_SECONDS if is_patient else _LONGEST_PAUSE
        return self._obstore.store.from_url(
            self.path,
            **self._credentials,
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
                    reached, deadline, pause = progress(), monotonic() + _OUTAGE_SECONDS, 0.05
                is_outage = _OUTAGE.search(str(error)) and not _MISTAKE.search(str(error))
                if not is_outage or monotonic() >= deadline:
                    for sign in filter(str(error).__contains__, _FIXES):
                        error.add_note(_FIXES[sign])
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

    def put(self, key: str, file: str, pieces: Iterable[bytes], size: int) -> None:
        part_mib = max(_PART_MIB, math.ceil(size / _MIB / _MOST_PARTS))
        # The pieces can be read only once, so obstore must wait out an outage, part by part.
        self._client(min(size // _MIB, _PARTS_AT_ONCE * part_mib), is_patient=True).put(
            f"{key}/{file}",
            iter(pieces),
            chunk_size=part_mib * _MIB,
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


def _from_boto3() -> dict[str, Any]:
    """Return obstore's options for the credentials of a profile. It reads only variables itself."""
    if "AWS_ACCESS_KEY_ID" in os.environ:
        return {}
    try:
        import boto3
        import botocore.session
        from obstore.auth.boto3 import Boto3CredentialProvider
    except ImportError:
        return {}
    core = botocore.session.get_session()
    # obstore asks for the machine's own role itself, if there is nothing else.
    core.get_component("credential_provider").remove("iam-role")
    if core.get_credentials() is None:
        return {}
    session = boto3.Session(botocore_session=core, region_name=os.environ.get("AWS_REGION"))
    return {"credential_provider": Boto3CredentialProvider(session, ttl=_CREDENTIALS_LAST)}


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
