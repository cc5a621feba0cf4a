"""What Ray's errors say about an actor."""

from __future__ import annotations

import ray

_CAUSES = {
    "NODE_OUT_OF_MEMORY": "Ray killed its process, as its machine ran out of memory",
    "low on memory": "Ray killed its process, as its machine ran out of memory",
    "health check": "its machine failed Ray's health checks",
    "ray.kill": "it was killed with ray.kill",
    "owner has died": "the process that started it has ended",
    "SIGTERM": "its process or its machine's Ray was told to end",
    "node has died": "its machine's Ray has ended",
    "node was terminated": "its machine's Ray has ended",
    "connection error code 2": "its process crashed, or was killed (perhaps for lack of memory)",
}


def cause_of_death(error: BaseException) -> str | None:
    """None if the actor may be alive, and only a call to it has failed."""
    errors = ray.exceptions
    if isinstance(error, errors.ActorUnavailableError | errors.ObjectLostError):
        return None
    text = " ".join(line.strip() for line in str(error).splitlines() if line[:1] != "\t")
    if isinstance(error, errors.RayActorError | errors.OutOfMemoryError):
        detail = text.partition("The actor is dead because")[2].strip() or text
        return next((why for sign, why in _CAUSES.items() if sign in text), detail[:300])
    if isinstance(error, errors.RayTaskError) and isinstance(error.cause, errors.ObjectLostError):
        return None
    return f"its link failed ({type(error).__name__}: {text[-300:]})"
