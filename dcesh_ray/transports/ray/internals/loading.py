"""Importing Ray, which reads two settings of a local Ray only then: loopback, and its token."""

from __future__ import annotations

import importlib
import os
import sys
import tempfile
from pathlib import Path

from dcesh_ray.transports.ray.internals.parts import ask, find, release

CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
CONSTANTS = "ray._private.ray_constants"
_FIRST_TOKENS, _TOKENS_BY_DEFAULT = (2, 52), (2, 61)


def has_tokens() -> bool:
    return release() >= _FIRST_TOKENS


def turn_tokens_on() -> None:
    """For good, as Ray reads it again at each connection. The user's own setting wins."""
    if _FIRST_TOKENS <= release() < _TOKENS_BY_DEFAULT and "RAY_AUTH_MODE" not in os.environ:
        os.environ["RAY_AUTH_MODE"] = "token"
        if "ray" in sys.modules:  # it read its settings as it was imported
            ask("ray:_config.initialize", "")


def address_file() -> Path:
    """Where `ray start` leaves its address. It stays there after a crash or a reboot."""
    variables = ("RAY_TMPDIR", "TMPDIR") if sys.platform == "linux" else ("RAY_TMPDIR",)
    usual = tempfile.gettempdir() if os.name == "nt" else "/tmp"
    return Path(
        next(filter(None, map(os.environ.get, variables)), usual), "ray/ray_current_cluster"
    )


def import_ray(address: str | None, is_local: bool) -> None:
    """With the public switch for loopback, in case the private one has gone."""
    knows_a_cluster = address or os.environ.get("RAY_ADDRESS") or address_file().exists()
    if "ray" in sys.modules or (knows_a_cluster and not is_local):
        return
    turn_tokens_on()
    if CLUSTER_SWITCH in os.environ:
        return
    os.environ[CLUSTER_SWITCH] = "0"
    try:
        importlib.import_module("ray")
    finally:
        del os.environ[CLUSTER_SWITCH]
    if type(find(f"{CONSTANTS}:ENABLE_RAY_CLUSTER")) is bool:
        # Ray's own default, for a cluster that this process may join later.
        find(CONSTANTS).ENABLE_RAY_CLUSTER = sys.platform not in ("darwin", "win32")
