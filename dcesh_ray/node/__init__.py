"""The paper's machine: a node, with its two heaps, its messages, collection and membership.

Start with `messages.py`, then `outgoing.py` and `incoming.py`, which are the two halves of a call.
`node.py` puts the parts together. A node does no I/O: batches come in through `Node.receive`, and
leave through `Post.take`.

It may import `scheduler/`, `serialize/` and `integrations/`, and no outside library.
"""

from dcesh_ray.node.membership import DRIVER, Roster, closed
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.node.transport import Keeper, Transport

__all__ = ["DRIVER", "Continuation", "Keeper", "Node", "Roster", "Transport", "closed"]
