"""A packet as it travels: its bytes, and the objects that must go beside them."""

from __future__ import annotations

from marshal import dumps, loads
from typing import Any

from dcesh_ray.node.channels import Packet
from dcesh_ray.serialize.endpoint import AbsentRayObject, NodeId, with_absent_objects

#: Most packets are bare bytes, as Ray takes far longer over any other type. The objects of the
#: others go in a list, so that Ray passes references on and does not fetch them.
Sealed = bytes | tuple[bytes, list[Any]]


def seal(sender: NodeId, packet: Packet) -> Sealed:
    if len(packet[-1]) < 2:
        return dumps((sender, packet))
    *header, (messages, *objects) = packet
    beside = [None if type(each) is AbsentRayObject else each for each in objects]
    return dumps((sender, (*header, (messages,)))), beside


def unseal(sealed: Sealed) -> tuple[NodeId, Packet]:
    """Return a packet's sender, and the packet."""
    if isinstance(sealed, bytes):
        return loads(sealed)  # type: ignore[no-any-return]
    data, beside = sealed
    sender, (number, ack, void, flags, batch) = loads(data)
    return sender, (number, ack, void, flags, (*batch, *with_absent_objects(beside)))
