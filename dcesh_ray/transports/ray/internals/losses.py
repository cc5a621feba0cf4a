"""The private parts of Ray that have no public equivalent, and what is lost without each."""

from __future__ import annotations

from dcesh_ray.transports.ray.internals.parts import find

_WORKER = "ray._private.worker"
_ALWAYS = {
    "ray._private.state:state.get_draining_nodes": "a machine's notice of draining is not heard",
    "ray._private.runtime_env.packaging:pin_runtime_env_uri": (
        "a locus that restarts may lack its `working_dir`"
    ),
    "ray.experimental.internal_kv:_internal_kv_get": (
        "a named network that comes back on a new Ray lacks its `working_dir`"
    ),
    "ray.core.generated.common_pb2:Address": "calls go on late after an outage",
}
_IN_A_CLUSTER = {
    f"{_WORKER}:connect": "this process is ended with no error if its Ray dies",
    f"{_WORKER}:_global_node.raylet_socket_name": "calls may wait for ever if this Ray dies",
    f"{_WORKER}:global_worker.gcs_client.get_all_resource_usage": (
        "a locus that has no room is only reported as slow"
    ),
    f"{_WORKER}:global_worker.core_worker.get_current_task_id": (
        "a node that runs out of file descriptors may hang"
    ),
    "ray._private.utils:set_kill_on_parent_death_linux": (
        "on a local Ray, durable objects get no last save if this process is killed"
    ),
}
_ON_RAY_CLIENT = {
    "ray.util.client:ray.get_context": "a lost link to the cluster is noticed late",
    "ray._private.auto_init_hook:enable_auto_connect": "a lost link may start a local Ray",
}


def losses(is_client: bool) -> list[str]:
    """Say what will not work on the Ray that this process has just connected to."""
    needed = _ALWAYS | (_ON_RAY_CLIENT if is_client else _IN_A_CLUSTER)
    return [loss for place, loss in needed.items() if find(place) is None]
