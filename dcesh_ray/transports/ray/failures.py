"""What Ray's errors say about an actor."""

from __future__ import annotations

from typing import NamedTuple

import ray

#: An actor that has met an error of ours raises a `RuntimeError` of this, and its report.
CRASHED = "dcesh crashed"


class Death(NamedTuple):
    why: str
    #: Whether the process is certain to have ended, on a machine that is still there.
    has_exited: bool = False


_OUT_OF_MEMORY = Death("Ray killed its process, as its machine ran out of memory", True)
_CAUSES = {
    "NODE_OUT_OF_MEMORY": _OUT_OF_MEMORY,
    "low on memory": _OUT_OF_MEMORY,
    "health check": Death("its machine failed Ray's health checks"),
    "ray.kill": Death("it was killed with ray.kill"),
    "owner has died": Death("the process that started it has ended"),
    "SIGTERM": Death("its process or its machine's Ray was told to end"),
    "node has died": Death("its machine's Ray has ended"),
    "node was terminated": Death("its machine's Ray has ended"),
    "connection error code 2": Death(
        "its process crashed, or was killed (perhaps for lack of memory)", True
    ),
}


def cause_of_death(error: BaseException) -> Death | None:
    """Return None unless Ray, or the actor itself, says that the actor has ended.

    Any other error means only that a call to it has failed, and the fault may well be the caller's.
    """
    errors = ray.exceptions
    if isinstance(error, errors.RayTaskError):
        is_ours = getattr(error.cause, "args", ())[:1] == (CRASHED,)
        return Death(error.cause.args[1]) if is_ours else None
    is_dead = isinstance(error, errors.RayActorError | errors.OutOfMemoryError)
    if not is_dead or isinstance(error, errors.ActorUnavailableError):
        return None
    text = " ".join(line.strip() for line in str(error).splitlines() if line[:1] != "\t")
    detail = text.partition("The actor is dead because")[2].strip() or text
    return next((death for sign, death in _CAUSES.items() if sign in text), Death(detail[:300]))
