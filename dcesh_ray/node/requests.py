"""Housekeeping that the driver asks of every node."""

from __future__ import annotations

from typing import Any

from dcesh_ray.node.node import Node, Request
from dcesh_ray.tasks import current_caller

_LOOK_SECONDS = 0.005


def ask_all(
    node: Node, lives: list[str], request: Request, seconds: float | None
) -> dict[str, Any]:
    """The answers of those that are not lost, and that answer in time."""
    caller = current_caller()
    with caller:
        calls = {life: node.tell(life, request, on_end=caller.wake) for life in lives}

        def give_up() -> None:
            for call in calls.values():
                call.cancel()

        call_off = give_up if seconds is None else node.host.later(seconds, give_up)
        try:
            while not all(call.is_over for call in calls.values()):
                caller.pause()
        finally:
            call_off()
            give_up()
    return {life: call.result() for life, call in calls.items() if not call.has_failed}


def stats(node: Node) -> dict[str, int]:
    node.collector.tidy()
    with node.lock:
        return {
            "messages": node.recorder.messages,
            "closures": node.closures.count_closures(),
            "continuations": len(node.continuations.users_calls()),
        }


def trace_events(node: Node) -> tuple[list[Any], bool]:
    return node.recorder.take_events()


def is_handling_ctrl_c(node: Node) -> bool:
    with node.lock:
        return any(task.is_handling_ctrl_c for task in (*node.server.users_calls(), *node.branches))


def unwind(node: Node) -> None:
    """Cancel all work, and wait for its `finally` blocks."""
    caller = current_caller()
    tasks = node.cancel_all()
    while not all(task.ended for task in tasks):
        node.host.later(_LOOK_SECONDS, caller.wake)
        caller.pause()
