"""Housekeeping that the driver asks of every node."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray.node.node import Node
from dcesh_ray.node.request import Question
from dcesh_ray.scheduler import current_caller

_LOOK_SECONDS = 0.005


def ask_all(
    node: Node,
    node_ids: list[str],
    request: Question,
    seconds: float | None,
    waits_for_start: bool = False,
    args: tuple[Any, ...] = (),
) -> dict[str, Any]:
    """The answers of those that are not lost, and that answer in time.

    With `waits_for_start`, the time of a locus that is made on demand counts once it is up.
    """
    caller = current_caller()
    with caller:
        calls = {
            node_id: node.tell(node_id, request, *args, on_end=caller.wake) for node_id in node_ids
        }

        call_off: Callable[[], object] = int

        def is_starting() -> bool:
            roster = node.roster
            waiting = [node_id for node_id, call in calls.items() if not call.is_over]
            return waits_for_start and any(node_id not in roster.places for node_id in waiting)

        def look(was_starting: bool) -> None:
            nonlocal call_off
            if was_starting and seconds is not None:
                call_off = node.transport.later(seconds, partial(look, is_starting()))
                return
            for call in calls.values():
                call.cancel()

        if seconds is not None:
            call_off = node.transport.later(seconds, partial(look, is_starting()))
        try:
            while not all(call.is_over for call in calls.values()):
                caller.pause()
        finally:
            call_off()
            look(False)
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
    caller = current_caller()
    tasks = node.cancel_all()
    while not all(task.ended for task in tasks):
        node.transport.later(_LOOK_SECONDS, caller.wake)
        caller.pause()


def declare_lost(node: Node, node_id: str, why: str) -> None:
    """Publish the death of a node that has ended itself, and so starts no more calls."""
    assert node.keeper is not None
    node.keeper.lose(node_id, why, True)


def set_tracing(node: Node, is_on: bool) -> None:
    assert node.keeper is not None
    node.keeper.publish(is_tracing=is_on)


def locate_all(node: Node, *names: str) -> None:
    assert node.keeper is not None
    node.keeper.locate(*names)
