"""Finding the clusters that this machine knows of, and asking one a question without joining it."""

from __future__ import annotations

from contextlib import suppress
from enum import Enum, auto
from typing import Any

from dcesh_ray.transports.ray.internals.loading import address_file
from dcesh_ray.transports.ray.internals.parts import ask, find

_SERVICES = "ray._private.services"


class Verdict(Enum):
    #: Also when this Ray cannot be asked. `ray.init` then finds out, more slowly.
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
    """The addresses that Ray's processes on this machine name."""
    ask(f"{_SERVICES}:find_gcs_addresses.cache_clear")
    return sorted(ask(f"{_SERVICES}:find_gcs_addresses", otherwise=()))


def _is_outside(members: set[str] | None) -> bool:
    """Whether this machine is certain not to be one of `members`."""
    own = ask(f"{_SERVICES}:find_node_ids")
    if own is None:
        return not ask(f"{_SERVICES}:find_gcs_addresses", otherwise=True)
    return not own if members is None else bool(members) and members.isdisjoint(own)


def examine(target: str, is_client: bool, seconds: float) -> Verdict | str:
    """Tell Ray's two ports apart, and see if this machine is a member. Text is gRPC's error."""
    try:
        import grpc
    except ImportError:
        if is_client:
            return Verdict.NO_CLIENT
        return Verdict.OUTSIDE if _is_outside(None) else Verdict.GOOD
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
    return Verdict.OUTSIDE if not is_client and _is_outside(members) else Verdict.GOOD


def _ping(target: str, is_client: bool, seconds: float) -> set[str]:
    """Gives the cluster's machines, which Ray Client's port does not tell."""
    messages: Any = find(f"ray.core.generated.{'ray_client' if is_client else 'gcs_service'}_pb2")
    if is_client:
        method = "/ray.rpc.RayletDriver/ClusterInfo"
        request = messages.ClusterInfoRequest(type=messages.ClusterInfoType.PING)
    else:
        method = "/ray.rpc.NodeInfoGcsService/GetAllNodeInfo"
        request = messages.GetAllNodeInfoRequest()
    # It has Ray's own TLS settings and token.
    open_channel = find(
        "ray._private.grpc_utils:init_grpc_channel", "ray._private.utils:init_grpc_channel"
    )
    with open_channel(target) as channel:
        reply = channel.unary_unary(method)(request.SerializeToString(), timeout=seconds)
    machines = () if is_client else messages.GetAllNodeInfoReply.FromString(reply).node_info_list
    return {machine.node_id.hex() for machine in machines}
