"""Finding the clusters that this machine knows of, and asking one a question without joining it."""

from __future__ import annotations

from typing import Any

from ray._private import services, utils


def recorded_address() -> str | None:
    """What `ray start` left in a file. It stays there after a crash or a reboot."""
    address: str | None = utils.read_ray_address(None)
    return address


def running_addresses() -> list[str]:
    """The addresses that Ray's processes on this machine name."""
    services.find_gcs_addresses.cache_clear()
    return sorted(services.find_gcs_addresses())


def own_machine_ids() -> set[str]:
    return set(services.find_node_ids())


def open_channel(target: str) -> Any:
    """A gRPC channel with Ray's own TLS settings and token."""
    from ray._private.grpc_utils import init_grpc_channel

    return init_grpc_channel(target)
