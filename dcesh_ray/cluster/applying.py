"""On the keeper: change a running network's topology, or give a locus new nodes.

All is checked before anything is touched. Then the nodes of a pool go one at a time:

    pools avoid it --> it takes no more calls --> its calls end --> it saves --> its successor is up
"""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple, cast

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, PlacementError, TopologyError
from dcesh_ray.cluster import events as e
from dcesh_ray.cluster import replicas
from dcesh_ray.cluster.keeper import RETIRED, KeeperLoop
from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.cluster.topology.changes import LocusChange, changes_between
from dcesh_ray.node import Node, closed, housekeeping
from dcesh_ray.node.membership import ALIVE, State
from dcesh_ray.node.messages import JOB, Remote, Start
from dcesh_ray.node.origin import is_networks_job
from dcesh_ray.node.store import DetachedJob
from dcesh_ray.scheduler import wait_until
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.sturdy.settings import STORAGE, Storage

#: A call that runs for longer than this counts as a job, which a change must not end.
_CALL_SECONDS = 5.0
#: A node waits this long for a pause in its calls, and then for those that it has taken to end.
_PAUSE_SECONDS, _DRAIN_SECONDS = 2.0, 30.0
_ANSWER_SECONDS, _POLL_SECONDS = 2.0, 0.02


class Proposal(NamedTuple):
    #: The topology as the user gave it, and with its local files sent to the cluster.
    declared: Topology
    uploaded: Topology
    storage: Storage


# Questions to the keeper


def plan(node: Node, proposal: Proposal, force: bool) -> list[str]:
    """Check all that can be checked, and say what `apply` would do."""
    return _alone(node, force, lambda work: [*map(str, work.check(proposal))])


def apply(node: Node, proposal: Proposal, force: bool) -> list[str]:
    def job(work: _Work) -> list[str]:
        try:
            return work.apply(proposal)
        finally:  # Some of the changes may have been made.
            if not (keeper := cast(KeeperLoop, node.keeper)).closing.is_set():
                keeper.on_change()

    return _alone(node, force, job)


def restart(node: Node, locus: str, force: bool) -> list[str]:
    return _alone(node, force, lambda work: work.restart(locus))


def check_whole_restart(node: Node) -> None:
    """Raise if a restart of the whole network would end what the record cannot bring back."""
    assert node.store is not None
    for name, job in node.store.entries.items():
        if isinstance(job, DetachedJob) and job.plan is not None and not job.plan.draft.retries:
            raise _not_ended(f"the job `{name}` has no `retries`, so the network is not restarted")
    answers = housekeeping.ask_all(node, node.roster.loci(), _held_pointers, _ANSWER_SECONDS)
    for node_id, why in answers.items():
        if why:
            raise _not_ended(f"`{locus_in(node_id)}` {why}, so the network is not restarted")


def _not_ended(why: str) -> DceshError:
    return DceshError(f"{why}. To end it all the same, give force=True or --force")


def declared(node: Node) -> Topology:
    return cast(KeeperLoop, node.keeper).declared


def _alone(node: Node, force: bool, job: Callable[[_Work], list[str]]) -> list[str]:
    """Run on a thread of its own, so that a change goes on if its caller leaves."""
    keeper, outcome = cast(KeeperLoop, node.keeper), Future[list[str]]()
    if not keeper.changing.acquire(blocking=False):
        raise DceshError("this network is being changed already; try again when that is done")

    def run() -> None:
        try:
            try:
                done = job(_Work(keeper, force))
            finally:
                keeper.changing.release()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(done)

    threading.Thread(target=run, name="dcesh-change", daemon=True).start()
    wait_until(outcome.done, poll=_POLL_SECONDS)
    return outcome.result()


class _Work:
    def __init__(self, keeper: KeeperLoop, force: bool) -> None:
        self._keeper, self._node, self._force = keeper, keeper.node, force

    def _slots_of(self, name: str) -> list[str]:
        listed = self._node.roster.listed()
        return [each for each in listed if name in (each, each.partition("/")[0])]

    def _living(self, slots: list[str]) -> list[NodeId]:
        roster = self._node.roster
        rows = [roster.members[slot] for slot in slots]
        return [row.node_id for row in rows if row.state in ALIVE and row.place is not None]

    # Checking

    def check(self, proposal: Proposal) -> list[LocusChange]:
        keeper, wanted = self._keeper, proposal.uploaded
        changes = changes_between(keeper.topology, wanted)
        self._require_free([s for c in changes if c.ends_nodes for s in self._slots_of(c.name)])
        starting = [change.name for change in changes if change.action != "remove"]
        if starting and not wanted.wait_for_resources:
            keeper.spawner.check_room(_options_by_node(wanted))
        for name in starting:
            old, new = keeper.topology.loci.get(name, Locus()), wanted.loci[name]
            if new.options.get("runtime_env") not in (None, old.options.get("runtime_env")):
                keeper.spawner.try_out(name, new.options)
        return changes

    def _require_free(self, slots: list[str]) -> None:
        if self._force or not (node_ids := self._living(slots)):
            return
        seconds = _CALL_SECONDS + _ANSWER_SECONDS
        answers = housekeeping.ask_all(self._node, node_ids, _what_would_be_lost, seconds)
        for node_id in node_ids:
            why = answers.get(node_id, "does not answer")
            if why and node_id not in self._node.roster.dead:
                raise _not_ended(f"`{locus_in(node_id)}` {why}, so its node is not ended")

    # Changing

    def apply(self, proposal: Proposal) -> list[str]:
        keeper, changes = self._keeper, self.check(proposal)
        keeper.request(e.Declare({}, proposal.uploaded.wait_for_resources))
        for done, change in enumerate(changes):
            try:
                self._change(change, proposal)
            except DceshError as error:
                made = ", ".join(f"`{each.name}`" for each in changes[:done])
                if made:
                    error.add_note(f"The changes to {made} have been made.")
                raise
        self._require_network()
        keeper.declared, keeper.topology = proposal.declared, proposal.uploaded
        return [*map(str, changes)]

    def _change(self, change: LocusChange, proposal: Proposal) -> None:
        keeper, name = self._keeper, change.name
        before = Proposal(keeper.declared, keeper.topology, self._node.roster.extras[STORAGE])
        if change.action in ("remove", "remake"):
            self._require_free(self._slots_of(name))
            self._remove(name)
        old_nodes = self._living(self._slots_of(name))
        try:
            self._declare(name, proposal)
            if change.action == "replace":
                self._replace(name)
            elif change.action in ("add", "remake"):
                self._await_up(name)
        except DceshError:
            if change.action in ("add", "remake"):
                self._remove(name)
            self._declare(name, before)
            if name in before.uploaded.loci:
                keeper.request(e.Revive(name))
            if change.action == "replace":
                self._take_back(name, old_nodes)
            raise
        if change.action in ("resize", "replace"):
            old, new = before.uploaded.loci[name], proposal.uploaded.loci[name]
            if new.replicas is not None and _bounds_of(new) != _bounds_of(old):
                keeper.resize(name, *_bounds_of(new))

    def _take_back(self, name: str, old_nodes: list[NodeId]) -> None:
        """Give the old settings to the replicas that have got the new ones."""
        for node_id in set(self._living(self._slots_of(name))).difference(old_nodes):
            with suppress(DceshError):  # The first error is the one to report.
                self._replace(locus_in(node_id))

    def _declare(self, name: str, source: Proposal) -> None:
        """Have the network want of one locus what `source` does."""
        keeper = self._keeper
        old = keeper.topology.loci.get(name)
        keeper.declared = _with_locus(keeper.declared, name, source.declared)
        keeper.topology = _with_locus(keeper.topology, name, source.uploaded)
        if (locus := source.uploaded.loci.get(name)) is None:
            return
        extras = self._node.roster.extras
        storage, own = extras[STORAGE], source.storage.loci[name]
        # The new paths were made from this driver's folder, and the saves are not there.
        if not (locus.dial_in or locus.storage_path):
            own = own._replace(path=storage.loci[""].path)
        elif old is not None and not (locus.dial_in or old.dial_in):
            own = own._replace(path=storage.of(name).path)
        storage = storage._replace(loci=storage.loci | {name: own})
        commands = keeper.commands_for(keeper.topology)
        keeper.publish(extras=extras | {STORAGE: storage, "commands": commands})
        keeper.request(e.Declare({name: locus}), name)

    def restart(self, locus: str) -> list[str]:
        roster, pool = self._node.roster, locus.partition("/")[0]
        if locus == "driver" or not roster.has(locus):
            raise roster.unknown(locus)
        if pool in roster.dialled:
            raise TopologyError(f"devices serve `{pool}`, so restart `dcesh serve` on those")
        self._require_free(self._slots_of(name := pool if pool in roster.groups else locus))
        self._replace(name)
        return [name]

    def _replace(self, name: str) -> None:
        keeper, slots, pool = self._keeper, self._slots_of(name), name.partition("/")[0]
        for together in [slots] if name in self._node.roster.groups else [[s] for s in slots]:
            for slot in together:  # One that is starting has been given the old settings.
                self._await_settled(slot)
            row = self._node.roster.members.get(together[0])
            if row is None or row.state in (State.PENDING, State.SHED):
                continue
            self._require_free(together)
            if node_ids := self._living(together):
                self._renew(node_ids)
            else:
                keeper.request(e.Revive(pool))
            # One that was retiring has no successor. Had it stayed, its pool could take it back.
            for slot in () if row.state is State.RETIRING else together:
                self._await_up(slot)

    def _remove(self, name: str) -> None:
        why = "it was removed from the topology"
        self._quieten(self._living(self._slots_of(name)))
        self._keeper.request(e.Withdraw(name, why))
        self._keeper.spawner.release(name)
        self._keeper.sizes.pop(name, None)

    def _renew(self, node_ids: list[NodeId]) -> None:
        idle, why = self._quieten(node_ids), "it was given a new process"
        for node_id in node_ids:
            self._keeper.report(e.Died(node_id, why, node_id in idle, is_renewal=True))
        self._wait(lambda: all(each in self._node.roster.dead for each in node_ids))

    def _quieten(self, node_ids: list[NodeId]) -> list[NodeId]:
        """Have these nodes finish their calls, save and end. Return those that have ended."""
        roster = self._node.roster
        for node_id in node_ids:
            if roster.members[locus_in(node_id)].state is State.UP:
                self._keeper.request(e.Away(node_id, True))
        seconds = _PAUSE_SECONDS if self._force else _DRAIN_SECONDS
        most = _PAUSE_SECONDS + seconds + 4 * _ANSWER_SECONDS
        answers = housekeeping.ask_all(self._node, node_ids, _drain, most, args=(seconds,))
        idle = [node_id for node_id, is_idle in answers.items() if is_idle]
        self._keeper.wind_up(list(answers), idle)
        return idle

    def _await_settled(self, slot: str) -> None:
        self._wait(lambda: not self._keeper.is_starting(slot))

    def _await_up(self, name: str) -> None:
        """Wait for the nodes of a locus that have been asked for. Raise if one cannot start."""
        if name in self._node.roster.elastic:  # It grows when there is room, and calls wait.
            return
        self._await_settled(name)
        roster = self._node.roster
        if not (roster.has(name) or "/" in name):
            raise PlacementError(f"locus `{name}` could not start")
        rows = (row for slot, row in roster.members.items() if name in (slot, slot.split("/")[0]))
        for row in rows:
            if row.node_id in roster.dead and roster.dead[row.node_id] != RETIRED:
                raise PlacementError(row.failure or roster.dead[row.node_id])

    def _wait(self, is_done: Callable[[], bool]) -> None:
        while not (is_done() or self._keeper.closing.wait(_POLL_SECONDS)):
            pass
        self._require_network()

    def _require_network(self) -> None:
        if self._keeper.closing.is_set():
            raise closed()


def _with_locus(topology: Topology, name: str, source: Topology) -> Topology:
    loci = {each: locus for each, locus in topology.loci.items() if each != name}
    if name in source.loci:
        loci = topology.loci | {name: source.loci[name]}
    return dataclasses.replace(topology, loci=loci)


def _bounds_of(locus: Locus) -> tuple[int, int]:
    return locus.replicas or 0, locus.max_replicas or locus.replicas or 0


def _options_by_node(topology: Topology) -> dict[str, dict[str, Any]]:
    return {
        name if locus.replicas is None else f"{name}/{index}": locus.options
        for name, locus in topology.loci.items()
        for index in range(1 if locus.replicas is None else locus.replicas)
    }


# Questions to a node that is to end


def _what_would_be_lost(node: Node) -> str:
    """Wait for the calls that are under way now, and name what would end with this node."""
    with node.lock:
        calls = node.incoming.users_calls()

    def find() -> str:
        with node.lock:
            # A call that has gone to another replica leaves the table, and never ends.
            left = [call for call in calls if (call.sender, call.k) in node.incoming.calls]
        for call in left:
            return f"is running `{call.function_name}`" if call.function else "has calls queued"
        return _held_pointers(node)

    if not any(call.flags & JOB and is_networks_job(call.origin) for call in calls):
        wait_until(lambda: not find(), _CALL_SECONDS, poll=_POLL_SECONDS)
    return find()


def _held_pointers(node: Node) -> str:
    with node.lock:
        pointers = node.closures.count_pointed_to()
    return f"holds {pointers} of the refs and functions that others have" if pointers else ""


def _drain(node: Node, seconds: float) -> bool:
    """Take no more calls, if possible from a pause on. Say whether those taken have ended."""
    end = monotonic() + _PAUSE_SECONDS
    while not (replicas.may_end(node) and replicas.stop(node) is not None) and monotonic() < end:
        wait_until(lambda: False, _POLL_SECONDS)
    # A call that comes from now on has not begun, so its caller may send it to the successor.
    node.incoming.refused = (Remote, Start)

    def is_idle() -> bool:
        with node.lock:
            return not (node.branches or node.incoming.has_users_calls())

    return wait_until(is_idle, seconds, poll=_POLL_SECONDS)
