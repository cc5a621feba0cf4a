"""Reads Ray's scheduler. Under Ray Client this runs on the cluster, so it is pickled by value."""

from __future__ import annotations

import importlib
from typing import Any


def take() -> tuple[dict[str, dict[str, float]], list[dict[str, float]]]:
    """Return what is free on each machine, and the requests that are queued for lack of resources.

    A request that has its resources, and only waits for its process or its `runtime_env`, is not
    counted as queued. Nothing else tells a slow start from one that will never happen, so where
    this cannot be read, such a start is only reported as slow.
    """
    try:
        gcs = importlib.import_module("ray._private.worker").global_worker.gcs_client
        return _read(gcs.get_all_resource_usage(timeout=10).resource_usage_data)
    except (ImportError, AttributeError, TypeError):
        return {}, []


def _read(usage: Any) -> tuple[dict[str, dict[str, float]], list[dict[str, float]]]:
    free = {machine.node_id.hex(): dict(machine.resources_available) for machine in usage.batch}
    queued = [
        dict(demand.shape)
        for demand in usage.resource_load_by_shape.resource_demands
        if demand.num_ready_requests_queued or demand.num_infeasible_requests_queued
    ]
    return free, queued
