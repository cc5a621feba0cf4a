"""Freeing cycles across nodes, which counting cannot.

Each idle node says which of its cells and proxies have no root there. Joined, those graphs show the
cells whose every copy is held by other such cells. They are freed if a second look shows that no
message touched them, and that every batch sent before the first look had arrived.
"""

from __future__ import annotations

import gc
from collections import defaultdict
from functools import partial
from typing import Any

from dcesh_ray.node.cycle_watch import Look
from dcesh_ray.node.node import Node
from dcesh_ray.node.requests import ask_all
from dcesh_ray.values.reachability import closure

_ANSWER_SECONDS = 10.0

Looks = dict[str, Look]


def tick(node: Node, seconds: float) -> None:
    """Call it about once a second. With nothing new to look at, it only compares a few numbers."""
    if node.cycles.has_news(seconds):
        node.on_housekeeper(partial(_report, node))
    elif node.cycles.needs_collection():
        node.on_home_thread(node.cycles.collect)


def _report(node: Node) -> None:
    if (look := node.cycles.look()) is not None and look.holds and not node.is_closed:
        node.tell(node.roster.keeper, _hear_news)


def _hear_news(node: Node) -> None:
    """Rounds do not overlap: news that comes during one leads to one more."""
    watch = node.cycles
    watch.rounds_due += 1
    if watch.rounds_due > 1:
        return
    try:
        while watch.rounds_due:
            watch.rounds_due = 1
            if not free_cycles(node):
                for life in node.roster.living():
                    node.tell(life, _look_again)
            watch.rounds_due -= 1
    finally:
        watch.rounds_due = 0


def free_cycles(node: Node) -> bool:
    """One round. False if it found a cycle, and a message got in its way."""
    roster = node.roster
    first = _look_at(node, [life for life in roster.living() if life not in roster.starting])
    if not (suspects := _unreachable(first)):
        return True
    second = _look_at(node, list({life for life, _ in suspects}))
    garbage = _unreachable(_unchanged(first, second))
    for life in {life for life, _ in garbage}:
        node.tell(life, _free, [ptr for owner, ptr in garbage if owner == life])
    return garbage == suspects


def _look_at(node: Node, lives: list[str]) -> Looks:
    looks = ask_all(node, lives, _look, _ANSWER_SECONDS)
    return {life: look for life, look in looks.items() if look is not None}


def _unchanged(first: Looks, second: Looks) -> Looks:
    """What the second looks show, of the cells and proxies that the first showed alike."""

    def has_arrived(holder: str, owner: str) -> bool:
        opened = second[owner].opened.get(holder, 0) if owner in second else -1
        return opened >= first[holder].made.get(owner, 0)

    return {
        life: look._replace(
            cells={p: c for p, c in look.cells.items() if first[life].cells.get(p) == c},
            holds={
                key: hold
                for key, hold in look.holds.items()
                if first[life].holds.get(key) == hold and has_arrived(life, key[0])
            },
            edges=_with_roots(look, first[life]),
        )
        for life, look in second.items()
    }


def _with_roots(look: Look, before: Look) -> dict[int, list[int]]:
    """Vertex 0 leads to the cells that have changed, which count as reachable."""
    changed = [c.vertex for ptr, c in look.cells.items() if before.cells.get(ptr) != c]
    return look.edges | {0: changed}


def _unreachable(looks: Looks) -> set[tuple[str, int]]:
    edges: dict[Any, list[Any]] = defaultdict(list)
    held: dict[tuple[str, int], dict[tuple[str, str], int]] = defaultdict(dict)
    for life, look in looks.items():
        for vertex, others in look.edges.items():
            edges[life, "object", vertex] += [(life, "object", other) for other in others]
        for ptr, cell in look.cells.items():
            edges[life, ptr].append((life, "object", cell.vertex))
        for key, hold in look.holds.items():
            edges[life, "object", hold.vertex].append(key)
            held[key].update(((life, giver), n) for giver, n in hold.copies.items())
    cells = {(life, ptr): cell for life, look in looks.items() for ptr, cell in look.cells.items()}
    roots: list[Any] = [key for key, cell in cells.items() if cell.counts != held[key]]
    return cells.keys() - closure([*roots, *((life, "object", 0) for life in looks)], edges)


def _look(node: Node) -> Look | None:
    return node.cycles.look()


def _look_again(node: Node) -> None:
    node.cycles.look_again()


def _free(node: Node, ptrs: list[int]) -> None:
    with node.lock:
        for ptr in ptrs:
            node.closures.empty(ptr)
    node.collector.tidy()
    node.on_home_thread(gc.collect)  # the freed values may be in cycles of their own
