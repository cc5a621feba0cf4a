"""The DCESH node: two heaps and the messages, with collection and membership. No Ray, no I/O."""

from dcesh_ray.node.membership import DRIVER, Roster, closed
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.node.transport import Keeper, Transport

__all__ = ["DRIVER", "Continuation", "Keeper", "Node", "Roster", "Transport", "closed"]
