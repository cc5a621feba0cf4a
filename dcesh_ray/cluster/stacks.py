"""`dcesh stack`: the frames of each running chain across its loci, and the cycles among waits.

Every node lists its tasks, and the keeper joins them. No call pays for this, as all of it is read
from the frames that are there.
"""

from __future__ import annotations

import graphlib
import linecache
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

from dcesh_ray._frames import collections_paused, is_ours
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.messages import JOB, Ask
from dcesh_ray.node.origin import is_networks_job, reader_of
from dcesh_ray.node.store import DetachedJob
from dcesh_ray.scheduler import Task, wait_until
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.locks import Lock
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.sturdy.turns import Turn

_ANSWER_SECONDS, _CONFIRM_SECONDS = 1.5, 0.2
_MOST_TASKS, _MOST_FRAMES, _MOST_SHOWN = 2000, 200, 50

Frame = tuple[str, int, str, str]
#: A task or a thread, as its node and its `id` there.
Key = tuple[NodeId, int]


class Part(NamedTuple):
    """One task, or one thread of the user's that waits for a call."""

    key: Key
    chain: Chain
    #: The outermost first. A call that has not started has none.
    frames: tuple[Frame, ...]
    #: The call that it serves, as its sender and `k`, or else the task that has started it here.
    serves: tuple[NodeId, int] | None = None
    starter: Key | None = None
    #: For a job of the network's: the `k` of the keeper's call.
    job: int | None = None
    is_queued: bool = False
    #: The chains that it waits for, other than by a call, each with the reason.
    waits: tuple[tuple[int, str], ...] = ()


class Survey(NamedTuple):
    parts: list[Part]
    #: By `k`: who has made each call that is under way.
    callers: dict[int, Key]


# On each node


@collections_paused
def survey(node: Node) -> Survey:
    with node.lock:
        tasks = [*node.incoming.users_calls(), *node.branches][:_MOST_TASKS]
        calls = [(c, c.caller, c.frame) for c in node.outgoing.cells.values() if c.kind is not Ask]
    # Without threads, a task that runs or blocks keeps the others from starting.
    is_blocking = node.scheduler.threads is None
    blockers = [t for t in tasks if is_blocking and t.started_at and not t.is_waiting]
    parts = [_part_of(node, task, blockers) for task in tasks if not task.ended]
    for call, caller, frame in calls:
        if frame is not None and not isinstance(caller, Task):
            key = node.node_id, id(caller)
            parts.append(Part(key, call.chain, _described(node, list(_outwards(frame)))))
    return Survey(parts, {call.k: (node.node_id, id(caller)) for call, caller, _ in calls})


def _part_of(node: Node, task: Any, blockers: list[Task]) -> Part:
    frames = _frames_of(task) if task.started_at else []
    waits = [*_holders_in(frames), *((each, "a job") for each in task.awaited[-1:])]
    if not task.is_claimed:
        waits += [(each, f"its turn on `{node.locus}`") for t in blockers for each in t.chain[-1:]]
    is_call = hasattr(task, "sender") and not task.flags & JOB
    return Part(
        (node.node_id, id(task)),
        task.chain,
        _described(node, frames),
        (task.sender, task.k) if is_call else None,
        task.starter and (node.node_id, id(task.starter)),
        reader_of(task.origin)[1] if is_networks_job(task.origin) else None,
        not task.started_at,
        tuple(waits),
    )


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _frames_of(task: Task) -> list[FrameType]:
    """List a task's frames, the innermost first."""
    frames = list(_outwards(task.top_frame()))
    awaited: Any = getattr(task.coroutine, "cr_await", None)
    while (frame := getattr(awaited, "cr_frame", None)) is not None:
        frames.insert(0, frame)
        awaited = awaited.cr_await
    return frames


def _described(node: Node, frames: list[FrameType]) -> tuple[Frame, ...]:
    users = [(f.f_code, f.f_lineno or 0) for f in frames if not is_ours(f.f_code)][:_MOST_FRAMES]
    return tuple(
        (
            code.co_filename,
            line,
            f"{code.co_name} @ {node.locus}",
            linecache.getline(code.co_filename, line),
        )
        for code, line in reversed(users)
    )


def _holders_in(frames: list[FrameType]) -> Iterator[tuple[int, str]]:
    """Yield the chain that holds what these frames wait for, unless the wait has a time limit."""
    for frame in frames:
        if frame.f_code is Lock.waiting_code and frame.f_locals["timeout"] < 0:
            yield from ((each, "a lock") for each in frame.f_locals["self"].holding_chain()[-1:])
        elif frame.f_code is Turn.enter.__code__:
            holders = frame.f_locals["self"].inside[-1:]
            yield from ((each, "an object") for one in holders for each in one.owner.chain[-1:])


# On the keeper


class _Picture:
    def __init__(self, node: Node) -> None:
        roster = node.roster
        node_ids = [*roster.loci(), *(roster.drivers - roster.away)]
        surveys = housekeeping.ask_all(node, node_ids, survey, _ANSWER_SECONDS)
        self.silent = [locus_in(each) for each in node_ids if each not in surveys]
        self.parts = {part.key: part for found in surveys.values() for part in found.parts}
        self.above: dict[Key, Part] = {}
        for key, part in self.parts.items():
            caller = part.starter
            if part.serves is not None and part.serves[0] in surveys:
                caller = surveys[part.serves[0]].callers.get(part.serves[1])
            if caller in self.parts and caller != key:
                self.above[key] = self.parts[caller]

    def paths(self) -> Iterator[list[Part]]:
        """Yield the parts of each chain, the outermost first."""
        callers = {part.key for part in self.above.values()}
        for key in (each for each in self.parts if each not in callers):
            path = [self.parts[key]]
            while path[-1].key in self.above and len(path) <= len(self.parts):
                path.append(self.above[path[-1].key])
            yield path[::-1]

    def step_of(self, key: Key) -> str:
        """Say what a part waits for, and name the user's function that has led to that."""
        part = first = self.parts[key]
        while not part.frames and part.key in self.above:
            part = self.above[part.key]
        place = part.frames[-1][2] if part.frames else f"a call on `{locus_in(key[0])}`"
        return f"{place} waits for {first.waits[0][1]}"

    def cycle(self) -> list[Key]:
        """Return the tasks of one cycle of waits, each of which waits for the next."""
        waits: defaultdict[Key, set[Key]] = defaultdict(set)
        members: defaultdict[int, set[Key]] = defaultdict(set)
        for key, above in self.above.items():
            waits[above.key].add(key)
        for path in self.paths():
            for chain in {each for part in path for each in part.chain[-1:]}:
                members[chain].add(path[-1].key)
        for key, part in self.parts.items():
            waits[key].update(*(members[chain] for chain, _ in part.waits))
        try:
            graphlib.TopologicalSorter(waits).prepare()
        except graphlib.CycleError as error:
            return list(error.args[1][:0:-1])
        return []


def stacks_of(node: Node, job_name: str | None) -> str:
    assert node.store is not None
    jobs = {
        entry.call.k: name
        for name, entry in node.store.entries.items()
        if isinstance(entry, DetachedJob) and entry.call is not None
    }
    picture = _Picture(node)
    # The nodes answer at different moments, so a cycle counts only if it is there again.
    if (cycle := picture.cycle()) and not picture.silent:
        wait_until(lambda: False, _CONFIRM_SECONDS)
        cycle = cycle if set(cycle) == set(_Picture(node).cycle()) else []
    texts: Counter[str] = Counter()
    for path in picture.paths():
        name = jobs.get(path[-1].job or 0)
        if job_name in (None, name) or not {part.key for part in path}.isdisjoint(cycle):
            texts[_text_of(path, name)] += 1
    shown = [
        text + f"({count} chains are here)\n" * (count > 1)
        for text, count in list(texts.items())[:_MOST_SHOWN]
    ]
    if len(texts) > _MOST_SHOWN:
        shown.append(f"and {len(texts) - _MOST_SHOWN} more\n")
    if cycle:
        steps = (picture.step_of(key) for key in cycle if picture.parts[key].waits)
        shown.append("Deadlock. What each waits for is held by the next, or by the first:\n")
        shown[-1] += "".join(f"  {step}\n" for step in steps)
    shown += [f"`{name}` did not answer, so its frames are missing.\n" for name in picture.silent]
    return "\n".join(shown) or "No call is running.\n"


def _text_of(path: list[Part], job_name: str | None) -> str:
    title = "A call" if job_name is None else f"The job {job_name!r}"
    frames = [frame for part in path for frame in part.frames]
    lines = traceback.StackSummary.from_list(frames).format()
    if path[-1].is_queued:
        lines.append(f"  It is queued on `{locus_in(path[-1].key[0])}`.\n")
    else:
        lines += [f"  It waits for {reason}.\n" for _, reason in path[-1].waits]
    return f"{title} (most recent call last):\n{''.join(lines)}"
