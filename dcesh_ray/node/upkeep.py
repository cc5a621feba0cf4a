"""What a node does as time passes, on any transport: it sends releases, and looks for cycles."""

from __future__ import annotations

from dcesh_ray._clock import monotonic
from dcesh_ray.node import cycles
from dcesh_ray.node.node import Node

_TICK_SECONDS = 0.2
#: A release waits this long for a batch that is going its way.
_TIDY_SECONDS = 0.05


def start_upkeep(node: Node) -> None:
    """Keep the node in order until it closes."""
    node.start_thread(_keep_tidy, node)
    _tick(node, monotonic())


def _keep_tidy(node: Node) -> None:
    collector = node.collector
    while not node.is_closed:
        collector.account(collector.dropped.get())
        node.closing.wait(_TIDY_SECONDS)
        collector.tidy()


def _tick(node: Node, last: float) -> None:
    if node.is_closed:
        return
    now = monotonic()
    # A longer gap means that this process was stopped, and then no time has passed for it.
    seconds = min(now - last, 2 * _TICK_SECONDS)
    cycles.tick(node, seconds)
    for step in node.steps.on_tick:
        step(seconds)
    node.transport.later(_TICK_SECONDS, lambda: _tick(node, now))
