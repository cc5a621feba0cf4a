"""Freeing cycles across nodes, which counting cannot.

In a *round*, each node says which of its cells and proxies have no root there. Joined, those graphs
show the cells whose every copy is held by other such cells. They are freed if a second survey shows
that no message touched them, nor any cell that led to them in either survey, and that every batch
sent before the first survey had arrived.

The nodes may work throughout: a value with no root can only be reached again through a cell, and
each way into a cell counts as a touch. Being idle only decides when a survey is worth its cost.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import groupby
from math import inf
from operator import itemgetter
from time import thread_time
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.node.cycle_watch import REST_FACTOR, Survey
from dcesh_ray.node.housekeeping import ask_all
from dcesh_ray.node.node import Node
from dcesh_ray.node.request import Question
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.heap_graph import closure

_ANSWER_SECONDS = 10.0

Surveys = dict[NodeId, Survey]


def tick(node: Node, seconds: float) -> None:
    """Let time pass, and start whatever is due.

    Most of the time this only compares a few numbers.
    """
    watch = node.cycles
    watch.pass_time(seconds)
    if watch.has_grown():
        node.on_housekeeper(partial(_ask_for_round, node))
    elif watch.has_worked_since_survey():
        node.on_housekeeper(partial(_report, node))
    elif watch.needs_collection():
        node.on_home_thread(watch.collect)
    if watch.is_round_due and monotonic() >= watch.next_round:
        # No further round starts until this one has ended.
        watch.is_round_due, watch.next_round = False, inf
        node.on_housekeeper(partial(_run_round, node))


def _report(node: Node) -> None:
    if (survey := node.cycles.survey(is_urgent=False)) is not None and survey.holds:
        _ask_for_round(node)


def _ask_for_round(node: Node) -> None:
    if not node.is_closed:
        node.tell(node.roster.keeper, _request_round)


def _request_round(node: Node) -> None:
    node.cycles.is_round_due = True


def _run_round(node: Node) -> None:
    """Run a round, and put the next off in proportion to what this one cost any busy node."""
    started = thread_time()
    costs: defaultdict[NodeId, float] = defaultdict(float)
    try:
        if not node.is_closed and not free_cycles(node, costs):
            for node_id in node.roster.living():
                node.tell(node_id, _survey_again)
    finally:
        if any(costs.values()):
            costs[node.node_id] += thread_time() - started
        node.cycles.next_round = monotonic() + REST_FACTOR * max(costs.values(), default=0.0)


def free_cycles(node: Node, costs: dict[NodeId, float] | None = None) -> bool:
    """Run one round, and add each node's cost to `costs`.

    Return False if a message reached a cell that had looked unreachable, so that another round is
    needed.
    """

    def survey_all(node_ids: set[NodeId], request: Question) -> Surveys:
        answers = ask_all(node, sorted(node_ids), request, _ANSWER_SECONDS)
        surveys = {node_id: survey for node_id, survey in answers.items() if survey is not None}
        if costs is not None:
            costs.update(
                {
                    node_id: costs.get(node_id, 0) + survey.cost
                    for node_id, survey in surveys.items()
                }
            )
        return surveys

    first = survey_all(set(node.roster.living()) - set(node.roster.starting), _survey_first)
    if not (suspects := _unreachable(first, first)):
        return True
    second = survey_all({node_id for node_id, _ in suspects}, _survey_second)
    garbage = _unreachable(first, _without_late_holds(first, second))
    for owner, cells in groupby(sorted(garbage), key=itemgetter(0)):
        node.tell(owner, _free, [ptr for _, ptr in cells])
    return garbage == suspects


def _without_late_holds(first: Surveys, second: Surveys) -> Surveys:
    """Drop from `second` the proxies whose owners lack a batch from before the first survey."""

    def has_arrived(holder: NodeId, owner: NodeId) -> bool:
        opened = second[owner].opened.get(holder, 0) if owner in second else -1
        return opened >= first[holder].made.get(owner, 0)

    return {
        node_id: survey._replace(
            holds={k: h for k, h in survey.holds.items() if has_arrived(node_id, k[0])}
        )
        for node_id, survey in second.items()
    }


def _unreachable(first: Surveys, second: Surveys) -> set[tuple[NodeId, int]]:
    """Find the cells, as (owner, ptr), that both surveys show alike and that no root leads to.

    The edges of both count: a call may have taken a proxy out of its object, and passed it on.
    """
    edges: dict[Any, list[Any]] = defaultdict(list)
    cells = set()
    for turn, surveys in enumerate([first] if first is second else [first, second]):
        for node_id, survey in surveys.items():
            for vertex, others in survey.edges.items():
                edges[node_id, turn, vertex] += [(node_id, turn, other) for other in others]
            for ptr, cell in survey.cells.items():
                cells.add((node_id, ptr))
                edges[node_id, ptr].append((node_id, turn, cell.vertex))
            for key, hold in survey.holds.items():
                edges[node_id, turn, hold.vertex].append(key)
    held: dict[tuple[NodeId, int], dict[tuple[NodeId, NodeId], int]] = defaultdict(dict)
    for node_id, survey in second.items():
        for key, hold in survey.holds.items():
            if first[node_id].holds.get(key) == hold:
                held[key].update(((node_id, giver), n) for giver, n in hold.copies.items())
    explained = {
        (node_id, ptr)
        for node_id, survey in second.items()
        for ptr, cell in survey.cells.items()
        if first[node_id].cells.get(ptr) == cell and cell.counts == held[node_id, ptr]
    }
    return cells - closure(cells - explained, edges)


def _survey_first(node: Node) -> Survey | None:
    return node.cycles.survey(is_urgent=node.cycles.is_growing())


def _survey_second(node: Node) -> Survey | None:
    return node.cycles.survey(is_urgent=True, delayed=node.printer.senders)


def _survey_again(node: Node) -> None:
    node.cycles.survey_again()


def _free(node: Node, ptrs: list[int]) -> None:
    with node.lock:
        for ptr in ptrs:
            node.closures.empty(ptr)
    node.collector.tidy()
    # The freed values may be in local cycles of their own.
    node.on_home_thread(node.cycles.collect)
