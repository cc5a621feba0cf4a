"""Freeing cycles across nodes, which counting cannot.

In a *round*, each node says which of its cells and proxies have no root there. Joined, those graphs
show the cells whose every copy is held by other such cells. They are freed if a second look shows
that no message touched them, nor any cell that led to them in either look, and that every batch
sent before the first look had arrived.

The nodes may work throughout: a value with no root can only be reached again through a cell, and
each way into a cell counts as a touch. Being idle only decides when a look is worth its cost.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from math import inf
from time import monotonic, thread_time
from typing import Any

from dcesh_ray.node.cycle_watch import REST_FACTOR, Look
from dcesh_ray.node.housekeeping import ask_all
from dcesh_ray.node.node import Node
from dcesh_ray.node.request import Question
from dcesh_ray.serialize.heap_graph import closure

_ANSWER_SECONDS = 10.0

Looks = dict[str, Look]


def tick(node: Node, seconds: float) -> None:
    """Call it about once a second. With nothing new to look at, it only compares a few numbers."""
    watch = node.cycles
    watch.pass_time(seconds)
    if watch.has_grown():
        node.on_housekeeper(partial(_ask_for_round, node))
    elif watch.has_news():
        node.on_housekeeper(partial(_report, node))
    elif watch.needs_collection():
        node.on_home_thread(watch.collect)
    if watch.is_round_due and monotonic() >= watch.next_round:
        watch.is_round_due, watch.next_round = False, inf  # so that rounds do not overlap
        node.on_housekeeper(partial(_run_round, node))


def _report(node: Node) -> None:
    if (look := node.cycles.look(is_urgent=False)) is not None and look.holds:
        _ask_for_round(node)


def _ask_for_round(node: Node) -> None:
    if not node.is_closed:
        node.tell(node.roster.keeper, _hear_news)


def _hear_news(node: Node) -> None:
    node.cycles.is_round_due = True


def _run_round(node: Node) -> None:
    """Run a round, and put the next off in proportion to what this one cost any busy node."""
    started = thread_time()
    costs: defaultdict[str, float] = defaultdict(float)
    try:
        if not node.is_closed and not free_cycles(node, costs):
            for node_id in node.roster.living():
                node.tell(node_id, _look_again)
    finally:
        if any(costs.values()):
            costs[node.node_id] += thread_time() - started
        node.cycles.next_round = monotonic() + REST_FACTOR * max(costs.values(), default=0.0)


def free_cycles(node: Node, costs: dict[str, float] | None = None) -> bool:
    """Run one round, and add each node's cost to `costs`. False if a message saved a suspect."""

    def look_at(node_ids: set[str], request: Question) -> Looks:
        answers = ask_all(node, sorted(node_ids), request, _ANSWER_SECONDS)
        looks = {node_id: look for node_id, look in answers.items() if look is not None}
        if costs is not None:
            costs.update(
                {node_id: costs.get(node_id, 0) + look.cost for node_id, look in looks.items()}
            )
        return looks

    first = look_at(set(node.roster.living()) - set(node.roster.starting), _look_first)
    if not (suspects := _unreachable(first, first)):
        return True
    second = look_at({node_id for node_id, _ in suspects}, _look_second)
    garbage = _unreachable(first, _without_late_holds(first, second))
    for node_id in sorted({node_id for node_id, _ in garbage}):
        node.tell(node_id, _free, [ptr for owner, ptr in garbage if owner == node_id])
    return garbage == suspects


def _without_late_holds(first: Looks, second: Looks) -> Looks:
    """Drop from `second` the proxies whose owners lack a batch from before the first look."""

    def has_arrived(holder: str, owner: str) -> bool:
        opened = second[owner].opened.get(holder, 0) if owner in second else -1
        return opened >= first[holder].made.get(owner, 0)

    return {
        node_id: look._replace(
            holds={k: h for k, h in look.holds.items() if has_arrived(node_id, k[0])}
        )
        for node_id, look in second.items()
    }


def _unreachable(first: Looks, second: Looks) -> set[tuple[str, int]]:
    """Find the cells, as (owner, ptr), that both looks show alike and that no root leads to.

    The edges of both count: a call may have taken a proxy out of its object, and passed it on.
    """
    edges: dict[Any, list[Any]] = defaultdict(list)
    cells = set()
    for turn, looks in enumerate([first] if first is second else [first, second]):
        for node_id, look in looks.items():
            for vertex, others in look.edges.items():
                edges[node_id, turn, vertex] += [(node_id, turn, other) for other in others]
            for ptr, cell in look.cells.items():
                cells.add((node_id, ptr))
                edges[node_id, ptr].append((node_id, turn, cell.vertex))
            for key, hold in look.holds.items():
                edges[node_id, turn, hold.vertex].append(key)
    held: dict[tuple[str, int], dict[tuple[str, str], int]] = defaultdict(dict)
    for node_id, look in second.items():
        for key, hold in look.holds.items():
            if first[node_id].holds.get(key) == hold:
                held[key].update(((node_id, giver), n) for giver, n in hold.copies.items())
    explained = {
        (node_id, ptr)
        for node_id, look in second.items()
        for ptr, cell in look.cells.items()
        if first[node_id].cells.get(ptr) == cell and cell.counts == held[node_id, ptr]
    }
    return cells - closure(cells - explained, edges)


def _look_first(node: Node) -> Look | None:
    return node.cycles.look(is_urgent=node.cycles.is_growing())


def _look_second(node: Node) -> Look | None:
    return node.cycles.look(is_urgent=True, delayed=node.printer.senders)


def _look_again(node: Node) -> None:
    node.cycles.look_again()


def _free(node: Node, ptrs: list[int]) -> None:
    with node.lock:
        for ptr in ptrs:
            node.closures.empty(ptr)
    node.collector.tidy()
    node.on_home_thread(node.cycles.collect)  # the freed values may be in cycles of their own
