"""What nodes say to each other. docs/architecture.md tells the protocol.

A message is a tuple that starts with its kind. `k` points into the caller's continuation heap.

    REMOTE   k, chain, (home, code, fragment), pooling, arguments    run a fragment of loaded code
    APPL     k, chain, ptr, method, arguments                        apply a closure of yours
    RET      k, failure or None, value                               resume a continuation
    START    as REMOTE: starts a program, and is not counted as one of its messages
    ASK      k, chain, service, None, arguments                      housekeeping, for the clerk
    CANCEL   k                     nobody waits for that call any more
    RECALL   pool                  another replica is idle: give back calls not yet started
    BOUNCE   (k, ...)              these calls were not started, and never will be here
    OUTPUT   k, stream, text       for the driver to print
    PRINTED  count                 so many more OUTPUTs have been printed
    LEDGER   {(ptr, holder, giver): change}      who holds pointers to your closures
    FORGET   code                  nothing can call that code any more
    ROSTER   roster                from the driver: who serves each locus, and who is dead
    MOURNED  count                 I know of so many deaths, and have claimed what they gave me
"""

from __future__ import annotations

from typing import Any

REMOTE, APPL, RET, START, ASK, CANCEL, RECALL, BOUNCE = range(8)
OUTPUT, PRINTED, LEDGER, FORGET, ROSTER, MOURNED = range(8, 14)

#: The paper's three, which are the ones that `stats` counts and traces show.
COUNTED = ("REMOTE", "APPL", "RET")

#: A REMOTE's `pooling`: it must run where it was sent, may be recalled, or bounces if you are busy.
FIXED, MOVABLE, IF_IDLE = range(3)

DRIVER = "driver#0"

Message = tuple[Any, ...]

#: For each node where a thread of the user's waits on this call: (life, that thread's `k`).
#: A negative `k` says only where prints belong: a job broke the line of waiting.
Chain = tuple[tuple[str, int], ...]

#: Pickled messages, then the objects that the transport must carry itself.
Batch = tuple[Any, ...]


def locus_in(life: str) -> str:
    """The name in a life, which is one actor's id: `workers/0#7` serves `workers/0`."""
    return life.rpartition("#")[0]
