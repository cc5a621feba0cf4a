"""The part of the keeper's step that sizes elastic pools, and retires their replicas.

A replica is PENDING from when it is asked for until it is placed, and then joins its pool. To
shrink, the keeper takes a replica out of its pool. It is then RETIRING: it gets no new calls, and
ends once nothing needs it. Until it is told to stop it can be taken back, which costs no start.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

from dcesh_ray._errors import TopologyError
from dcesh_ray.cluster import events as e
from dcesh_ray.cluster.replicas import load_of, may_end, stop
from dcesh_ray.cluster.state import KeeperState, Slot, Want
from dcesh_ray.cluster.topology.reading import MAX_REPLICAS
from dcesh_ray.node.membership import State
from dcesh_ray.node.request import Question
from dcesh_ray.supervisor.waiting import REPORT_SECONDS

#: Calls must have been queued for this long before a pool grows, so a short burst does not count.
_PATIENCE_SECONDS = 1.0
_MOST_QUESTIONS_A_SECOND = 400


def tick_seconds(state: KeeperState) -> float:
    """Return the time between ticks. It grows with the network, as each asks every replica."""
    return max(REPORT_SECONDS, len(state.slots) / _MOST_QUESTIONS_A_SECOND)


# How many replicas a pool needs


def tick(state: KeeperState, event: e.Tick) -> None:
    state.now += event.seconds
    for want in state.wanted.values():
        if want.bounds is None:
            continue
        for slot in want.having(State.UP):
            # A replica that does not answer keeps its last load, and counts as busy.
            if slot.watch.is_asked or slot.watch.busy_at is None:
                slot.watch.busy_at = state.now
            if not slot.watch.is_asked:
                _ask(state, slot, load_of)
        follow_load(state, want)
        _finish_stopped(state, want)


def note_waiting(state: KeeperState, event: e.Waiting) -> None:
    if (want := state.wanted.get(event.pool)) is None or want.bounds is None:
        return
    want.waiting[event.sender] = event.calls
    if event.calls and not want.size:
        follow_load(state, want)


def follow_load(state: KeeperState, want: Want) -> None:
    assert want.bounds is not None
    least, most = want.bounds
    want.size = min(max(_needed(state, want), least), most)


def _needed(state: KeeperState, want: Want) -> int:
    now, replicas = state.now, want.having(State.UP)
    loads = [slot.watch.load for slot in replicas]
    want.waiting = {n: calls for n, calls in want.waiting.items() if not state.is_dead(n)}
    if not (queued := sum(want.waiting.values()) + sum(load.demand for load in loads)):
        want.clear_at = now
        is_calm = now - want.queued_at > want.locus.downscale_delay_s
        idle = sum(_is_idle(state, want, slot) for slot in replicas)
        return want.size - idle - is_calm * len(want.having(State.PENDING))
    want.queued_at = now
    # With no replica, the calls are certain to wait for longer than that.
    if loads and now - want.clear_at < _PATIENCE_SECONDS:
        return max(want.size, 1)
    each = want.locus.max_concurrency or 1
    running = sum(min(load.running, each) for load in loads)
    return max(want.size, math.ceil((queued + running) / each))


def _is_idle(state: KeeperState, want: Want, slot: Slot) -> bool:
    delay = max(want.locus.downscale_delay_s, 2 * tick_seconds(state))
    return slot.watch.busy_at is not None and state.now - slot.watch.busy_at > delay


# Growing and shrinking


def fit(state: KeeperState, want: Want) -> int:
    """Retire replicas or take them back, and return how many new nodes are still wanted."""
    if want.bounds is None:
        return max(want.size - len(want.slots), 0)
    for slot in want.having(State.LOST):
        state.shed(slot)
    lacking = want.size - len(want.slots) + len(want.having(State.RETIRING, State.SHED))
    if lacking < 0:
        _shrink(state, want, -lacking)
    for slot in want.having(State.RETIRING):
        if lacking > 0 and not slot.watch.is_stopping:
            lacking, slot.watch.busy_at = lacking - 1, state.now
            state.write(slot, state=State.UP)
        elif slot.watch.ask_at <= state.now and not (slot.watch.is_asked or slot.watch.is_stopping):
            _ask(state, slot, may_end)
    # Replicas end together, so that one roster has all their deaths. A tick does not wait for all.
    if not any(slot.watch.is_asked for slot in want.having(State.RETIRING)):
        _finish_stopped(state, want)
    return max(lacking, 0) if want.grow_at <= state.now else 0


def _shrink(state: KeeperState, want: Want, count: int) -> None:
    """Give up the replicas that are not ready yet, and after those the last idle ones."""

    def usefulness(slot: Slot) -> tuple[int, ...]:
        row, load = slot.row, slot.watch.load
        is_ready = row.state is State.UP and not load.is_loading
        is_busy, index = not _is_idle(state, want, slot), int(slot.name.partition("/")[2])
        return row.state is not State.PENDING, is_ready, is_busy, load.pointers > 0, -index

    replicas = want.having(State.PENDING, State.STARTING, State.UP)
    for slot in sorted(replicas, key=usefulness)[:count]:
        if slot.row.state is State.PENDING:
            if slot.candidate is not None:
                state.kill.addresses.append(slot.candidate.address)
            state.shed(slot)
        elif slot.row.state is State.UP:  # Calls may be waiting for one that is starting.
            slot.watch.ask_at = state.now
            state.write(slot, state=State.RETIRING)


# Asking replicas


def _ask(state: KeeperState, slot: Slot, question: Question) -> None:
    slot.watch.is_asked = True
    state.actions.append(e.Ask(slot.row.node_id, question))


def note_answer(state: KeeperState, event: e.Answered) -> None:
    if (slot := state.living(event.node_id)) is None:
        return
    watch, answer = slot.watch, event.answer
    watch.is_asked = False
    if answer is None or answer is False:
        watch.is_stopping, watch.ask_at = False, state.now + 2 * REPORT_SECONDS
    elif event.question is load_of:
        if answer.queued or answer.running or answer.work != watch.load.work:
            watch.busy_at = state.now
        watch.load = answer
    elif event.question is stop:
        watch.unheard = answer
    elif slot.row.state is State.RETIRING:
        watch.is_stopping = True
        _ask(state, slot, stop)


def _finish_stopped(state: KeeperState, want: Want) -> None:
    node_ids = []
    for slot in want.having(State.RETIRING):
        if slot.watch.unheard is not None and not slot.watch.is_finishing:
            slot.watch.is_finishing = True
            node_ids.append(slot.row.node_id)
    if node_ids:
        state.actions.append(e.Finish(node_ids))


def check_bounds(least: Any, most: Any) -> tuple[int, int]:
    """Return the arguments of `resize` as a pair of bounds, or raise."""
    bounds = least, least if most is None else most
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in bounds):
        raise TypeError(f"resize takes whole numbers of replicas, not {least!r} and {most!r}")
    if not 0 <= bounds[0] <= bounds[1] <= MAX_REPLICAS:
        raise TopologyError(
            f"a pool's bounds must have 0 <= min_replicas <= max_replicas <= {MAX_REPLICAS}, and "
            f"these are {bounds[0]} and {bounds[1]}"
        )
    return int(bounds[0]), int(bounds[1])
