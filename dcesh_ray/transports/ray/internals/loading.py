"""What comes before a connection: importing Ray, and finding and questioning clusters.

Ray reads two settings of a local Ray only as it is imported: loopback, and its token. So this file
must not import Ray at its top.
"""

from __future__ import annotations

import importlib
import os
import sys
import tempfile
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any

from dcesh_ray.transports.ray.internals.parts import ask, find, release

CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
CONSTANTS = "ray._private.ray_constants"
_FIRST_TOKENS, _TOKENS_BY_DEFAULT = (2, 52), (2, 61)


def has_tokens() -> bool:
    return release() >= _FIRST_TOKENS


def turn_tokens_on() -> bool:
    """Turn Ray's tokens on, unless the user has chosen. Return True if they were off.

    The setting stays, as Ray reads it again at each connection.
    """
    if _FIRST_TOKENS <= release() < _TOKENS_BY_DEFAULT and "RAY_AUTH_MODE" not in os.environ:
        os.environ["RAY_AUTH_MODE"] = "token"
        if "ray" in sys.modules:  # Ray read its settings as it was imported.
            ask("ray:_config.initialize", "")
        return True
    return False


def temporary_folder() -> Path:
    """Return the folder in which Ray would make its own."""
    variables = ("RAY_TMPDIR", "TMPDIR") if sys.platform == "linux" else ("RAY_TMPDIR",)
    usual = tempfile.gettempdir() if os.name == "nt" else "/tmp"
    return Path(next(filter(None, map(os.environ.get, variables)), usual))


def address_file() -> Path:
    """Return the file in which `ray start` leaves its address.

    A crash or a reboot leaves it stale.
    """
    return temporary_folder() / "ray" / "ray_current_cluster"


def import_ray(address: str | None, is_local: bool) -> None:
    """Import Ray with its public switch for loopback set, in case the private one has gone."""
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


_SERVICES = "ray._private.services"


class Verdict(Enum):
    #: This is also the verdict if that Ray cannot be asked. `ray.init` then finds out, more slowly.
    GOOD = auto()
    OTHER_PORT = auto()
    BAD_TOKEN = auto()
    OUTSIDE = auto()
    NO_CLIENT = auto()


def recorded_address() -> str | None:
    with suppress(OSError):
        return address_file().read_text().strip()
    return None


def running_addresses() -> list[str]:
    """Return the addresses that Ray's processes on this machine name."""
    ask(f"{_SERVICES}:find_gcs_addresses.cache_clear")
    return sorted(ask(f"{_SERVICES}:find_gcs_addresses", otherwise=()))


def _is_outside(members: set[str] | None) -> bool:
    """Say whether this machine is certain not to be one of `members`."""
    own = ask(f"{_SERVICES}:find_node_ids")
    if own is None:
        return not ask(f"{_SERVICES}:find_gcs_addresses", otherwise=True)
    return not own if members is None else bool(members) and members.isdisjoint(own)


def examine(target: str, is_client: bool, seconds: float) -> Verdict | str:
    """Tell Ray's two ports apart, and see if this machine is a member. A `str` is gRPC's error."""
    try:
        import grpc
    except ImportError:
        if is_client:
            return Verdict.NO_CLIENT
        return Verdict.OUTSIDE if _is_outside(None) else Verdict.GOOD
    no_token = find("ray.exceptions:AuthenticationError") or ()
    try:
        members = _ping(target, is_client, seconds)
    except grpc.RpcError as error:
        codes = {
            grpc.StatusCode.UNIMPLEMENTED: Verdict.OTHER_PORT,
            grpc.StatusCode.UNAUTHENTICATED: Verdict.BAD_TOKEN,
        }
        return codes.get(error.code()) or str(error.details())
    except (AttributeError, TypeError):
        return Verdict.GOOD
    except no_token:
        return Verdict.BAD_TOKEN
    return Verdict.OUTSIDE if not is_client and _is_outside(members) else Verdict.GOOD


def _ping(target: str, is_client: bool, seconds: float) -> set[str]:
    """Return the ids of the cluster's machines. Ray Client's port does not tell them."""
    messages: Any = find(f"ray.core.generated.{'ray_client' if is_client else 'gcs_service'}_pb2")
    if is_client:
        method = "/ray.rpc.RayletDriver/ClusterInfo"
        request = messages.ClusterInfoRequest(type=messages.ClusterInfoType.PING)
    else:
        method = "/ray.rpc.NodeInfoGcsService/GetAllNodeInfo"
        request = messages.GetAllNodeInfoRequest()
    # This function uses Ray's own TLS settings and token.
    open_channel = find(
        "ray._private.grpc_utils:init_grpc_channel", "ray._private.utils:init_grpc_channel"
    )
    # Ray's options keep gRPC from using `https_proxy`.
    with open_channel(target, options=find(f"{CONSTANTS}:GLOBAL_GRPC_OPTIONS")) as channel:
        reply = channel.unary_unary(method)(request.SerializeToString(), timeout=seconds)
    machines = () if is_client else messages.GetAllNodeInfoReply.FromString(reply).node_info_list
    return {machine.node_id.hex() for machine in machines}
