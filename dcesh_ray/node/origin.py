"""A call's origin: on whose behalf it runs. Each call inherits it from the call that made it.

It is in the header of every REMOTE and APPL, so it is made of bare tuples, which marshal quickly.
Only this file knows their layout.
"""

from __future__ import annotations

from dcesh_ray.node.membership import KEEPER, is_driver
from dcesh_ray.scheduler import current_task
from dcesh_ray.serialize.endpoint import NodeId

#: A call that led here: its node, its `k` there, and whether that node still waits for it.
Ancestor = tuple[NodeId, int, bool]

#: The nearest call that a driver made, and then the call whose node shows the output: the first
#: driver's, or the keeper's for a job of the network's. If a thread of the user's on a locus began
#: the chain, its call comes third. The origin of a call that none of these led to is ().
Origin = tuple[Ancestor, ...]

_NOBODY: Ancestor = NodeId(""), 0, False


def with_driver(origin: Origin, call: Ancestor) -> Origin:
    """Return the origin of a driver's call, which is made on behalf of `origin`."""
    has_other_reader = origin and origin[1][0] not in ("", call[0])
    return call, origin[1] if has_other_reader else call, *origin[2:]


def with_thread(origin: Origin, call: Ancestor) -> Origin:
    """Return the origin of a call that a thread of the user's makes on a locus."""
    return *(origin[:2] or (_NOBODY, _NOBODY)), call


def of_networks_job(driver: NodeId, drivers_k: int, keepers_k: int) -> Origin:
    return (driver, drivers_k, False), (KEEPER, keepers_k, False)


def read_by(reader: NodeId | None) -> Origin:
    """Return an origin for work that is no call, but whose output `reader` is to show."""
    return () if reader is None else ((reader, 0, False),) * 2


def unwaited(origin: Origin) -> Origin:
    """Return the origin for a job. The calls that led to a job do not wait for it."""
    return tuple((node_id, k, False) for node_id, k, _ in origin) if origin else origin


def without_calls(origin: Origin) -> Origin:
    """Return an origin that names the same drivers, but none of their calls."""
    return tuple((node_id, 0 if is_driver(node_id) else k, False) for node_id, k, _ in origin)


def driver_of(origin: Origin) -> NodeId | None:
    """Return the driver whose script led to the call."""
    return origin[0][0] or None if origin else None


def drivers_call(origin: Origin) -> int:
    """Return the `k` of that driver's call. Its later calls have higher ones."""
    return origin[0][1]


def reader_of(origin: Origin) -> tuple[NodeId | None, int]:
    """Return the node that shows the call's output, and the call's id there."""
    return (origin[1][0] or None, origin[1][1]) if origin else (None, 0)


def is_networks_job(origin: Origin) -> bool:
    return reader_of(origin)[0] == KEEPER


def current_origin() -> Origin:
    task = current_task()
    return () if task is None else task.owner.origin
