"""Calls that may need more than one attempt: to a pool, with `retries`, or to a durable object.

In the core a call is one attempt on one node, which ends in a RET, a bounce or a loss. This folder
chooses the node for each attempt, and decides whether there is another. A call to a plain locus
never comes here.

    calls.py     a supervised call, and the supervisor that sends it. Start here
    pools.py     which replica gets a call, and which are asked to give calls back
    receipts.py  the numbers and the order of the calls to a durable object
    waiting.py   calls that wait for a pool with no replica

It may import `node` and the layers below it.
"""

from dcesh_ray.supervisor.calls import SupervisedCall, Supervisor, supervisor_of

__all__ = ["SupervisedCall", "Supervisor", "supervisor_of"]
