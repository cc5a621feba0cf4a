"""Questions that one node asks of others: for counts, traces and status, and to stop work.

Each runs on the housekeeper, a thread beside the user's code, so a busy node still answers.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from types import FrameType
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._frames import collections_paused, is_ours
from dcesh_ray.node.node import Node
from dcesh_ray.node.outgoing import Continuation
from dcesh_ray.node.request import Question
from dcesh_ray.scheduler import Task, current_caller
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId

_UNWIND_POLL_SECONDS = 0.005


def ask_all(
    node: Node,
    node_ids: list[NodeId],
    question: Question,
    seconds: float | None,
    waits_for_start: bool = False,
    args: tuple[Any, ...] = (),
) -> dict[NodeId, Any]:
    """Ask these nodes, and return the answers of those that are not lost and answer in time.

    With `waits_for_start`, the time of a locus that is made on demand counts only once it is up.
    """
    caller = current_caller()
    with caller:
        calls = {each: node.tell(each, question, *args, on_end=caller.wake) for each in node_ids}

        unanswered = list(calls)

        def is_done() -> bool:
            while unanswered and calls[unanswered[-1]].is_over:
                unanswered.pop()
            return not unanswered

        def is_any_starting() -> bool:
            return any(not calls[n].is_over and n not in node.roster.places for n in unanswered)

        try:
            while True:
                was_starting = waits_for_start and is_any_starting()
                if wait_until(is_done, seconds, obeys_timeout=False) or not was_starting:
                    break
        finally:
            for call in calls.values():
                call.cancel()
    return {node_id: call.result() for node_id, call in calls.items() if not call.has_failed}


def stats(node: Node) -> dict[str, int]:
    node.collector.tidy()
    with node.lock:
        return {
            "messages": node.recorder.messages,
            "closures": node.closures.count_closures(),
            "continuations": len(node.outgoing.users_calls()),
        }


def trace_events(node: Node) -> tuple[list[Any], bool]:
    return node.recorder.take_events()


def is_handling_ctrl_c(node: Node) -> bool:
    with node.lock:
        return any(
            task.is_handling_ctrl_c for task in (*node.incoming.users_calls(), *node.branches)
        )


def unwind(node: Node) -> None:
    """Cancel all work, and wait for its `finally` blocks."""
    tasks = node.cancel_all()
    wait_until(lambda: all(task.ended for task in tasks), poll=_UNWIND_POLL_SECONDS)


def declare_lost(node: Node, node_id: NodeId, why: str, is_preempted: bool = False) -> None:
    """Publish the death of a node that has ended itself, and so starts no more calls."""
    assert node.keeper is not None
    node.keeper.lose(node_id, why, True, is_preempted)


def set_tracing(node: Node, is_on: bool) -> None:
    assert node.keeper is not None
    node.keeper.publish(is_tracing=is_on)


def locate_all(node: Node, *names: str) -> None:
    assert node.keeper is not None
    node.keeper.locate(*names)


_MOST_CALLS, _MOST_FRAMES = 200, 2000


def describe(node: Node) -> dict[str, Any]:
    with node.lock:
        tasks = [*node.incoming.users_calls(), *node.branches]
        running = sorted((t for t in tasks if t.started_at), key=lambda task: task.started_at)
        pointers = node.closures.count_pointed_to()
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
    return {
        "state": "busy" if tasks else "idle",
        "memory": _resident_bytes(),
        "calls": calls,
        "queued": len(tasks) - len(running),
        "pointers": pointers,
    }


def _waits_for(task: Task) -> str | None:
    calls = [child for child in list(task.children) if isinstance(child, Continuation)]
    # Prefer a call that the task waits for to a job that it has only started.
    calls.sort(key=lambda call: call.chain[-1:] not in (task.chain[-1:], task.awaited[-1:]))
    return calls[0].locus if calls and task.is_waiting else None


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
