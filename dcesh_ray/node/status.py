"""What a node is doing, read from beside the thread that does it."""

from __future__ import annotations

import sys
from contextlib import suppress
from time import monotonic
from types import FrameType
from typing import Any

from dcesh_ray._frames import collections_paused, is_ours
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.scheduler import Task
from dcesh_ray.serialize.endpoint import locus_in

_MOST_CALLS, _MOST_FRAMES = 200, 2000


def describe(node: Node) -> dict[str, Any]:
    with node.lock:
        tasks = [*node.incoming.users_calls(), *node.branches]
        running = sorted((t for t in tasks if t.started_at), key=lambda task: task.started_at)
        waits = [(task, _waits_for(task)) for task in running[:_MOST_CALLS]]
    calls = [
        {
            "function": task.function_name,
            "line": _line_of(task),
            "seconds": round(monotonic() - task.started_at, 1),
            "waits_for": locus,
        }
        for task, locus in waits
    ]
    return {"state": "busy" if tasks else "idle", "memory": _resident_bytes(), "calls": calls}


def _waits_for(task: Task) -> str | None:
    calls = [child for child in list(task.children) if isinstance(child, Continuation)]
    # A job that it has only started is not what it waits for, if anything else is.
    calls.sort(key=lambda call: call.chain[-1:] not in (task.chain[-1:], task.awaited[-1:]))
    return locus_in(calls[0].node_id) if calls and task.is_waiting else None


@collections_paused
def _line_of(task: Task) -> int | None:
    frame: FrameType | None = task.top_frame()
    users = []
    for _ in range(_MOST_FRAMES):
        if frame is None:
            break
        if not is_ours(frame.f_code):
            users.append(frame)
        frame = frame.f_back
    named = [each for each in users if each.f_code.co_name == task.function_name]
    return (named or users)[-1].f_lineno if users else None


def _resident_bytes() -> int | None:
    with suppress(OSError), open("/proc/self/status", encoding="ascii") as lines:
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmRSS"))
    with suppress(ImportError):
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024
    return None
