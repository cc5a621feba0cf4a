"""On the keeper: what a named network's jobs, drivers and loci are doing, for the command line."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, cast

from dcesh_ray.handles import sharing
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.store import DetachedJob, LogEntry
from dcesh_ray.process.surroundings import LocusSurroundings
from dcesh_ray.scheduler import Task
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.serialize.endpoint import NodeId, locus_in

_ANSWER_SECONDS = 2.0


def jobs_and_drivers(node: Node, onlooker: NodeId) -> tuple[dict[str, Any], dict[str, Any]]:
    assert node.store is not None
    roster, entries = node.roster, node.store.entries
    answers = housekeeping.ask_all(node, roster.loci(), _activity_of, _ANSWER_SECONDS)
    started = {chain for chains, _ in answers.values() for chain in chains}
    silent = {locus_in(each).partition("/")[0] for each in set(roster.loci()) - answers.keys()}
    jobs = sharing.describe_jobs(node)
    for name, job in jobs.items():
        call = cast(DetachedJob, entries[name]).call
        is_unknown = call is None or call.is_over or call.locus.partition("/")[0] in silent
        if call is not None and not is_unknown and call.chain not in started:
            job["state"] = "queued"
    drivers: dict[str, Any] = {
        driver: {
            "state": "away" if driver in roster.away else "connected",
            "waited_for_by": [call for _, waits in answers.values() for call in waits[driver]],
        }
        for driver in sorted(roster.drivers - {onlooker})
    }
    return jobs, drivers


def _activity_of(node: Node) -> tuple[list[Chain], defaultdict[NodeId, list[str]]]:
    """Return the chains that have started here, and for each driver the calls that wait for it."""
    waits = defaultdict[NodeId, list[str]](list)
    with node.lock:
        chains = [call.chain for call in node.incoming.users_calls() if call.is_claimed]
        for call in node.outgoing.cells.values():
            if is_driver(call.node_id) and isinstance(call.caller, Task) and call.caller.chain:
                waits[call.node_id].append(f"{call.caller.function_name} @ {node.locus}")
    return chains, waits


def cancel_job(node: Node, name: str) -> str:
    """Cancel a job, and return the state that it had."""
    assert node.store is not None
    job = cast(DetachedJob, node.store.entries[name])
    state = job.state
    job.cancel()
    return state


def recent_output(node: Node, locus: str) -> dict[str, list[LogEntry] | None]:
    """Return what each node of a locus has lately printed and logged, or None if it is silent."""
    roster = node.roster
    if not roster.has(locus):
        raise roster.unknown(locus)
    own = {n: each for n, each in roster.listed().items() if locus in (n, n.partition("/")[0])}
    asked = [each for each in roster.loci() if each in own.values()]
    answers = housekeeping.ask_all(node, asked, _recent_output_of, _ANSWER_SECONDS)
    return {name: answers.get(node_id) for name, node_id in own.items()}


def _recent_output_of(node: Node) -> list[LogEntry]:
    return cast(LocusSurroundings, node.surroundings).recent_output()
