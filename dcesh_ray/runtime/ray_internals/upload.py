"""Does for an actor's `runtime_env` what Ray does only for a job's: sends its local files."""

from __future__ import annotations

import copy
import logging
import os
import tempfile
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import ray
from ray._private.runtime_env import packaging, py_modules, setup_hook, working_dir

from dcesh_ray.runtime.ray_internals.overrides import replaced

_turn = threading.Lock()


def uploaded(runtime_env: dict[str, Any]) -> dict[str, Any]:
    """A copy in which each local path has become the URI of a package on the cluster."""
    runtime_env = copy.deepcopy(runtime_env)
    with _turn, tempfile.TemporaryDirectory() as scratch, _pinning():
        for upload in (
            py_modules.upload_py_modules_if_needed,
            working_dir.upload_working_dir_if_needed,
        ):
            runtime_env = upload(
                runtime_env,
                include_gitignore=os.environ.get("RAY_RUNTIME_ENV_IGNORE_GITIGNORE") != "1",
                scratch_dir=scratch,
                logger=logging.getLogger("ray"),
            )
    runtime_env.pop("excludes", None)
    return dict(setup_hook.upload_worker_process_setup_hook_if_needed(runtime_env, None))


def _pinning() -> AbstractContextManager[None]:
    """Once connected, Ray Client retries a pin for ever, as its server lacks the method."""
    if not ray.util.client.ray.is_connected():
        return nullcontext()

    def pin(uri: str) -> None:
        ray._private.runtime_env.packaging.pin_runtime_env_uri(uri)

    return replaced(packaging, pin_runtime_env_uri=ray.remote(num_cpus=0)(pin).remote)
