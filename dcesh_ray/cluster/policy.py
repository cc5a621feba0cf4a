"""The keeper's policy, as one step from a state and some events to actions.

The step takes in the events, and then compares what is wanted with what is there. It reads no
clock, takes no lock and calls nothing outside, so a seed can drive it. `keeper.py` carries out its
actions. All that one step changes goes out in one roster, ahead of its other actions.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

from dcesh_ray.cluster import events as e
from dcesh_ray.cluster import scaling
from dcesh_ray.cluster.state import RETRY_SECONDS, Candidate, KeeperState, NodeWatch, Slot, Want
from dcesh_ray.cluster.topology import Locus
from dcesh_ray.node.membership import (
    ALIVE,
    LOST_WITH_ITS_GROUP,
    Change,
    Kind,
    Progress,
    RosterRow,
    State,
)
from dcesh_ray.serialize.endpoint import NodeId, number_in


def step(state: KeeperState, events: Iterable[e.Event]) -> list[e.Action]:
    for event in events:
        _HANDLERS[type(event)](state, event)
    if not state.is_closing and (starts := _reconcile(state)):
        # The roster waits for their addresses. It can then have both a death and the successor,
        # so whoever catches the loss can call again at once.
        return starts
    if state.is_founding and not any(slot.candidate for slot in state.slots.values()):
        state.is_founding = False
        state.actions.append(e.Founded(None))
    return _take_actions(state)


def _take_actions(state: KeeperState) -> list[e.Action]:
    change, actions, state.change, state.actions = state.change, state.actions, Change(), []
    if state.kill.addresses:
        actions.append(state.kill)
        state.kill = e.Kill([], [])
    if change.ended:
        candidates = (slot.candidate for slot in state.slots.values())
        change.unjoined = tuple(each.node_id for each in candidates if each)
    return [change, *actions] if change.rows or change.settings else actions


def needs_ticks(state: KeeperState) -> bool:
    return not state.is_closing and any(
        want.bounds or want.having(State.RETURNING) for want in state.wanted.values()
    )


# Comparing what is wanted with what is there


def _reconcile(state: KeeperState) -> list[e.Action]:
    """Return the starts that are due."""
    starts: list[e.Start] = []
    for want in state.wanted.values():
        dead = [slot for slot in want.slots.values() if slot.watch.death is not None]
        if dead and want.locus.is_group:
            _see_to_group(state, want, dead[0])
        for slot in () if want.locus.is_group else dead:
            _see_to_death(state, slot)
        _add_slots(state, want, _free_names(want, scaling.fit(state, want)))
        due = [_start(state, s) for s in want.slots.values() if s.start_at <= state.now]
        starts += _together(state, due) if want.locus.is_group else due
    return [*(_together(state, starts) if state.is_founding else starts)]


def _together(state: KeeperState, starts: list[e.Start]) -> list[e.Start]:
    """Have these nodes placed all together, or not at all."""
    nodes = {node_id: locus for start in starts for node_id, locus in start.nodes.items()}
    return [e.Start(nodes, state.patience)] if nodes else []


def _free_names(want: Want, count: int) -> list[str]:
    names = (f"{want.name}/{index}" for index in itertools.count())
    free = (n for n in names if n not in want.slots or want.slots[n].row.state is State.SHED)
    return list(itertools.islice([want.name] if want.locus.replicas is None else free, count))


def _add_slots(state: KeeperState, want: Want, names: list[str]) -> None:
    locus, joins_as = want.locus, None
    if not (state.is_founding or want.bounds):
        # Calls wait for it. A locus that is made on demand counts as running from the first.
        joins_as = State.STARTING if locus.dial_in else State.UP
    kind = Kind.GUEST if locus.dial_in else Kind.LOCUS
    row = RosterRow(NodeId(""), kind, State.PENDING, lost_after=locus.lost_after)
    for name in names:
        slot = state.slots[name] = want.slots.setdefault(name, Slot(name, row))
        slot.start_at, slot.joins_as = state.now, joins_as
        state.write(slot, state=State.PENDING)


def _start(state: KeeperState, slot: Slot) -> e.Start:
    want, node_id = state.want_of(slot), state.new_node_id(slot.name)
    slot.candidate, slot.start_at = Candidate(node_id, slot.joins_as), math.inf
    # A pool's growth waits for as long as it takes, so that Ray's autoscaler sees what is wanted.
    is_growth = want.bounds and slot.row.state is State.PENDING
    return e.Start({node_id: want.locus}, math.inf if is_growth else state.patience)


# What is wanted


def _found(state: KeeperState, event: e.Found) -> None:
    state.is_founding, state.patience = True, event.patience
    _declare(state, e.Declare(event.loci))


def _declare(state: KeeperState, event: e.Declare) -> None:
    if event.patience is not None:
        state.patience = event.patience
    for name, locus in event.loci.items():
        if name in state.wanted:
            _redeclare(state, state.wanted[name], locus)
            continue
        size = 1 if locus.replicas is None else locus.replicas
        want = state.wanted[name] = Want(name, locus, size, clear_at=state.now)
        if locus.max_replicas is not None and not locus.dial_in:
            want.bounds = size, locus.max_replicas
        _describe_loci(state)


def _redeclare(state: KeeperState, want: Want, locus: Locus) -> None:
    is_new, want.locus = locus != want.locus, locus
    # A replica that still waits for room has asked for what is no longer wanted.
    for slot in want.having(State.PENDING) if is_new and want.bounds else ():
        if slot.candidate is not None:
            state.kill.addresses.append(slot.candidate.address)
        state.shed(slot)
    for slot in want.slots.values():
        if slot.row.lost_after != locus.lost_after:
            state.write(slot, lost_after=locus.lost_after)


def _withdraw(state: KeeperState, event: e.Withdraw) -> None:
    if (want := state.wanted.get(event.name)) is None:
        return
    for slot in list(want.slots.values()):
        row = slot.row
        if row.state in ALIVE:
            state.change.ended[row.node_id] = event.why
        address = slot.candidate.address if slot.candidate else row.address
        state.kill.addresses.extend([] if address is None else [address])
        state.kill.places.extend([] if row.place is None else [row.place])
        state.remove(slot)
    del state.wanted[event.name]
    _describe_loci(state)


def _resize(state: KeeperState, event: e.Resize) -> None:
    if (want := state.wanted.get(event.pool)) is None:
        return
    is_new, want.bounds, want.grow_at = not want.bounds, (event.least, event.most), 0
    if is_new:
        want.clear_at = state.now
        _describe_loci(state)
    scaling.follow_load(state, want)


def _describe_loci(state: KeeperState) -> None:
    wanted = state.wanted.values()
    state.change.settings.update(
        pooled=tuple(want.name for want in wanted if want.locus.replicas is not None),
        elastic=frozenset(want.name for want in wanted if want.bounds),
        dialled=frozenset(want.name for want in wanted if want.locus.dial_in),
        groups=frozenset(want.name for want in wanted if want.locus.is_group),
    )


def _revive(state: KeeperState, event: e.Revive) -> None:
    for slot in state.having(event.name, State.LOST):
        if slot.candidate is None:
            slot.deaths, slot.start_at, slot.joins_as = 0, state.now, State.STARTING


def _renew(state: KeeperState, event: e.Renew) -> None:
    why = "a call of its group did not unwind, so all ranks were given new processes"
    for slot in state.having(event.group, State.UP):
        _died(state, e.Died(slot.row.node_id, why, is_renewal=True))


def _add_guest(state: KeeperState, event: e.AddGuest) -> None:
    if (want := state.wanted.get(event.name.partition("/")[0])) is None:
        return
    if event.name not in want.slots or want.slots[event.name].row.state is State.SHED:
        _add_slots(state, want, [event.name])


def _close(state: KeeperState, _: e.Closing) -> None:
    state.is_closing = True


def _lose_cluster(state: KeeperState, _: e.ClusterGone) -> None:
    state.has_cluster = False
    for slot in state.slots.values():
        slot.start_at = math.inf


# Starting a node


def _spawned(state: KeeperState, event: e.Spawned) -> None:
    for node_id, address in event.addresses.items():
        slot = state.awaiting(node_id)
        assert slot is not None and slot.candidate is not None
        slot.candidate.address = address
        if slot.candidate.joins_as is not None:
            state.write(slot, node_id=node_id, state=slot.candidate.joins_as, address=address)


def _placed(state: KeeperState, event: e.Placed) -> None:
    for node_id, place in event.places.items():
        if (slot := state.awaiting(node_id)) is None or slot.candidate is None:
            continue
        joined = {"node_id": node_id, "address": slot.candidate.address, "failure": ""}
        slot.candidate = None
        if slot.row.kind is Kind.GUEST:  # Only its mailbox has been placed.
            state.write(slot, state=State.STARTING, **joined)
        else:
            state.write(slot, state=State.UP, place=place, **joined)


def _not_placed(state: KeeperState, event: e.NotPlaced) -> None:
    if state.is_founding:
        for want in state.wanted.values():
            for each in list(want.slots.values()):
                state.remove(each)
        state.is_founding, state.wanted = False, {}
        state.actions.append(e.Founded(event.error))
    for node_id in event.node_ids:
        if (slot := state.awaiting(node_id)) is not None and not state.is_closing:
            _give_up(state, slot, node_id, str(event.error))


def _give_up(state: KeeperState, slot: Slot, node_id: NodeId, why: str) -> None:
    want, slot.candidate = state.want_of(slot), None
    if slot.row.state is State.RETURNING:
        _try_again_later(state, slot)
        if slot.row.failure != why:
            state.write(slot, failure=why)
    elif slot.row.state is State.PENDING and want.bounds:
        want.grow_at = state.now + RETRY_SECONDS
        state.change.settings.setdefault("failures", {})[want.name] = why
        state.shed(slot)
    elif slot.row.state is State.PENDING and want.locus.replicas is None:
        # It was to be made on demand. Whoever names it next asks for it anew.
        state.remove(slot)
        del state.wanted[want.name]
    else:
        state.write(slot, node_id=node_id)
        _bury(state, slot, e.Died(node_id, why), has_lived=False)


def _try_again_later(state: KeeperState, slot: Slot) -> None:
    if state.has_cluster:
        slot.start_at, slot.joins_as = state.now + RETRY_SECONDS, None


# Deaths


def _died(state: KeeperState, event: e.Died) -> None:
    if (slot := state.living(event.node_id)) is None:
        return
    if slot.row.kind is Kind.DRIVER:
        state.change.ended[event.node_id] = event.why
        state.remove(slot)
        if not any(each.row.kind is Kind.DRIVER for each in state.slots.values()):
            state.change.settings["is_tracing"] = False
    elif slot.watch.death is None:
        slot.watch.death = event


def _see_to_group(state: KeeperState, want: Want, first: Slot) -> None:
    """End all ranks with the one that has died. A collective cannot take in a new one."""
    death = first.watch.death
    if death is None or any(slot.candidate for slot in want.slots.values()):
        return
    along = f"{LOST_WITH_ITS_GROUP} `{first.name}`, as {death.why}"
    for slot in want.having(*ALIVE):
        why = slot.watch.death.why if slot.watch.death else along
        _bury(state, slot, death._replace(why=why))


def _see_to_death(state: KeeperState, slot: Slot) -> None:
    row, watch = slot.row, slot.watch
    # Wait to learn whether a successor ever lived, as only then has it used up a restart.
    if (
        watch.death is None
        or watch.is_being_read
        or (slot.candidate and row.state is State.STARTING)
    ):
        return
    if watch.death.has_exited and row.place is not None and watch.unheard != ():
        watch.is_being_read = True
        state.actions.append(e.ReadJournal(row.node_id, row.place))
    else:
        _journal_read(state, e.JournalRead(row.node_id, None))


def _journal_read(state: KeeperState, event: e.JournalRead) -> None:
    if state.is_closing or (slot := state.living(event.node_id)) is None:
        return
    progress, death = event.progress, slot.watch.death
    if slot.watch.unheard is not None:
        progress = _account_of_retired(slot.watch.unheard, progress)
    if progress is not None:
        state.change.settings.setdefault("progress", {})[event.node_id] = progress
    assert death is not None
    _bury(state, slot, death)


def _account_of_retired(unheard: Iterable[NodeId], journal: Progress | None) -> Progress:
    """No call that is still open has begun, but for those of the callers that were not heard."""
    started = {
        sender: sys.maxsize if journal is None else journal.started.get(sender, 0)
        for sender in map(number_in, unheard)
    }
    return Progress(started, {}, None, "", is_own_account=True)


def _bury(state: KeeperState, slot: Slot, death: e.Died, has_lived: bool = True) -> None:
    """End one node for good, and have the next one started if the locus may restart.

    A node that was only silent is killed, so that a call that was reported lost does not go on.
    """
    row, want = slot.row, state.want_of(slot)
    is_retired = row.state is State.RETIRING
    slot.deaths += has_lived and not (death.is_preempted or death.is_renewal or is_retired)
    allowed = 0 if is_retired else want.locus.max_restarts
    may_restart = death.is_renewal or (allowed != 0 and (allowed < 0 or slot.deaths <= allowed))
    is_replaced = may_restart or (want.bounds is not None and not is_retired)
    why = death.why
    if (place := row.place) is not None:
        state.kill.places.append(place)
        why += f" (process {place.pid} on {place.host}{place.ip and ', '}{place.ip})"
        if not (is_replaced or is_retired) and state.has_cluster:
            has = f"has used up its {allowed}" if allowed else "has no"
            why += f". It {has} `max_restarts` in the topology, so it stays lost"
    state.change.ended[row.node_id] = why
    if row.address is not None:
        state.kill.addresses.append(row.address)
    after = State.SHED if is_retired else State.RETURNING if may_restart else State.LOST
    restarts = row.restarts + (has_lived and is_replaced and not death.is_renewal)
    state.write(slot, state=after, address=None, place=None, restarts=restarts)
    slot.candidate, slot.watch = None, NodeWatch()
    if may_restart and has_lived and state.has_cluster:
        slot.start_at, slot.joins_as = state.now, State.STARTING
    elif may_restart:
        _try_again_later(state, slot)


# Drivers and guests


def _driver_came(state: KeeperState, event: e.DriverCame) -> None:
    node_id = state.new_node_id("driver")
    slot = state.slots[node_id] = Slot(node_id, RosterRow(node_id, Kind.DRIVER, State.UP))
    state.write(slot, is_outside=event.is_outside)


def _guest_came(state: KeeperState, event: e.GuestCame) -> None:
    if (slot := state.living(event.node_id)) is not None:
        state.write(slot, state=State.UP, place=event.place)
        slot.has_had_guest = True
        for unused in state.want_of(slot).having(State.STARTING):
            # A pool starts with a place for a device with no name, and calls may wait there.
            is_placeholder = unused.name.endswith("/0") and not unused.has_had_guest
            if is_placeholder and not slot.name.partition("/")[2].isdigit():
                unused.watch.unheard = ()
                unused.watch.death = e.Died(unused.row.node_id, "a device with a name came first")
                state.write(unused, state=State.RETIRING)


def _away(state: KeeperState, event: e.Away) -> None:
    if (slot := state.living(event.node_id)) is not None:
        state.write(slot, state=State.AWAY if event.is_away else State.UP)


_HANDLERS: dict[type, Callable[[KeeperState, Any], None]] = {
    e.Found: _found,
    e.Declare: _declare,
    e.Withdraw: _withdraw,
    e.Resize: _resize,
    e.Revive: _revive,
    e.Renew: _renew,
    e.AddGuest: _add_guest,
    e.Configure: lambda state, event: state.change.settings.update(event.settings),
    e.Closing: _close,
    e.ClusterGone: _lose_cluster,
    e.Spawned: _spawned,
    e.Placed: _placed,
    e.NotPlaced: _not_placed,
    e.Died: _died,
    e.JournalRead: _journal_read,
    e.DriverCame: _driver_came,
    e.GuestCame: _guest_came,
    e.Away: _away,
    e.Tick: scaling.tick,
    e.Waiting: scaling.note_waiting,
    e.Answered: scaling.note_answer,
}
