"""Does for an actor's `runtime_env` what Ray does only for a job's: sends its local files."""

from __future__ import annotations

import copy
import importlib
import logging
import os
import tempfile
import threading
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import ray

from dcesh_ray.transports.ray.internals.identity import is_client
from dcesh_ray.transports.ray.internals.parts import accepted, ask, find, replaced

_PACKAGE = "ray._private.runtime_env"
_STORE = "ray.experimental.internal_kv"
#: The keys of a `runtime_env` that may name local files.
UPLOADED = ("py_modules", "working_dir")
_turn = threading.Lock()


def uploaded(runtime_env: dict[str, Any]) -> dict[str, Any]:
    """Return a copy in which each local path has become the URI of a package on the cluster."""
    runtime_env = copy.deepcopy(runtime_env)
    for key in UPLOADED:
        paths = runtime_env.get(key) or []
        if not all("://" in path for path in ([paths] if isinstance(paths, str) else paths)):
            runtime_env = _upload(key, runtime_env)
    runtime_env.pop("excludes", None)
    if "worker_process_setup_hook" in runtime_env:
        try:
            send = find(f"{_PACKAGE}.setup_hook:upload_worker_process_setup_hook_if_needed")
            runtime_env = send(runtime_env, None)
        except TypeError:
            raise _only_for_a_job("worker_process_setup_hook") from None
    return dict(runtime_env)


def keep_uploads(uris: Iterable[str], seconds: int) -> None:
    """Have the cluster keep these packages for so much longer."""
    for uri in uris:
        with suppress(Exception):  # If a restart then fails, status says why.
            find(f"{_PACKAGE}.packaging:pin_runtime_env_uri")(uri, expiration_s=seconds)


def uris_in(runtime_env: dict[str, Any]) -> list[str]:
    """List the packages of an `uploaded` environment that only the cluster has."""
    uris = runtime_env.get("working_dir", ""), *runtime_env.get("py_modules", ())
    return [uri for uri in uris if uri.startswith("gcs://")]


def read(uri: str) -> bytes:
    """Return a package of the cluster's. It is empty if this Ray does not give it."""
    return ask(f"{_STORE}:_internal_kv_get", uri) or b""


def restore(uri: str, package: bytes) -> None:
    """Give the cluster a package that it may have lost with its head."""
    if package:
        keep_uploads([uri], 600)
        ask(f"{_STORE}:_internal_kv_put", uri, package)


def _upload(key: str, runtime_env: dict[str, Any]) -> Any:
    upload = find(f"{_PACKAGE}.{key}:upload_{key}_if_needed")
    with _turn, tempfile.TemporaryDirectory() as scratch, _pinning():
        try:
            options = accepted(
                upload,
                include_gitignore=os.environ.get("RAY_RUNTIME_ENV_IGNORE_GITIGNORE") != "1",
                scratch_dir=scratch,
                logger=logging.getLogger("ray"),
            )
            return upload(runtime_env, **options)
        except TypeError:
            raise _only_for_a_job(key) from None


def _only_for_a_job(key: str) -> ValueError:
    return ValueError(
        f"with Ray {ray.__version__}, a local `{key}` cannot be given in a topology; call "
        f"ray.init(runtime_env={{{key!r}: ...}}) before dc.connect"
    )


def _pinning() -> AbstractContextManager[None]:
    """Pin uploads by a task.

    Once connected, Ray Client would retry a pin for ever, as its server lacks the method.
    """
    if not is_client():
        return nullcontext()
    module = f"{_PACKAGE}.packaging"

    def pin(uri: str) -> None:
        importlib.import_module(module).pin_runtime_env_uri(uri)

    return replaced(find(module), pin_runtime_env_uri=ray.remote(num_cpus=0)(pin).remote)
