"""What the keeper holds for its network: shared values, and jobs.

It never opens a value, so it needs none of the user's libraries. All of it runs on the keeper's
housekeeping thread.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray.node.drafts import Draft, Plan, start_draft
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.outgoing import Continuation, Outcome, OutgoingCalls
from dcesh_ray.node.releases import Record, Release, Releases
from dcesh_ray.node.transport import Keeper
from dcesh_ray.scheduler import Caller, current_caller
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.scheduler.task import shielded
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId, StashLost, locus_in
from dcesh_ray.serialize.parcels import Parcel, restashed
from dcesh_ray.serialize.pointers import address_of, keep

#: A job keeps only the latest bytes of what it has printed and logged, up to this many.
LOG_BYTES = 8 * 2**20
_ENTRY_BYTES = 100

LogEntry = tuple[str, Any]


class JobInfo(NamedTuple):
    """What another node is told of a job. `source` points to the object that knows how it ends."""

    source: Any
    function: str
    locus: str
    #: How long the job has run so far, or ran in all.
    seconds: float
    is_over: bool = False
    has_log: bool = False


class DetachedJob:
    def __init__(self, function: str, release: Release | None, plan: Plan | None) -> None:
        self.function, self.release = function, release
        #: If it has failed: the lines of its release's cells.
        self.cells: dict[str, list[str]] = {}
        #: What starts it, until it has ended.
        self.plan = plan
        self.call: Continuation | None = None
        #: How it has ended, and the same once others may see that.
        self._ending: Outcome | None = None
        self.ending: Outcome | None = None
        self._locus, self._retries = "", 0
        self._started = self._ended = monotonic()
        self._log: deque[LogEntry] = deque()
        self._logged = self._log_bytes = self._recorded = 0
        self._waiting: set[Caller] = set()

    @property
    def history(self) -> dict[str, Any]:
        """Return what has become of it so far, for the record."""
        self._recorded, info = self._logged, self.info()
        return {
            "ending": self._ending and tuple(self._ending),
            "locus": info.locus,
            "seconds": info.seconds,
            "retries": self.retries,
            "log": list(self._log),
            "logged": self._recorded,
        }

    @history.setter
    def history(self, history: dict[str, Any]) -> None:
        self.ending = self._ending = history["ending"] and Outcome(*history["ending"])
        self._locus, self._retries = history["locus"], history["retries"]
        self._started -= history["seconds"]
        self._log.extend(history["log"])
        self._logged = self._recorded = max(history["logged"], len(self._log))
        self._log_bytes = sum(map(_size_of, self._log))

    @property
    def has_new_output(self) -> bool:
        return self._logged != self._recorded

    @property
    def state(self) -> str:
        if self.ending is None:
            return "running"
        if isinstance(self.ending.failure, CancelledError):
            return "cancelled"
        return "done" if self.ending.failure is None else "failed"

    @property
    def retries(self) -> int:
        return self._retries + (0 if self.call is None else self.call.retried)

    def info(self) -> JobInfo:
        is_over = self.ending is not None
        locus = self.call.locus if self.call else self._locus
        seconds = (self._ended if is_over else monotonic()) - self._started
        return JobInfo(keep(self), self.function, locus, seconds, is_over, True)

    def close(self, ending: Outcome) -> None:
        """Let go of what only a running job needs."""
        self._ending, self.plan = ending, None
        if ending.failure is not None and self.release is not None:
            self.cells = self.release.cells
        if not (type(ending.payload) is Parcel and ending.payload.has_pointers):
            self.release = None

    def end(self) -> None:
        self._locus, self._retries = self.info().locus, self.retries
        self.call, self.ending, self._ended = None, self._ending, monotonic()
        self._wake()

    def write(self, stream: str, payload: Any) -> None:
        """Add to the job's log. Any thread may call it."""
        if type(payload) is Parcel and payload.is_stashed:
            stream, payload = "stderr", f"dcesh: a {stream} was too large to keep\n"
        self._log.append(
            (stream, payload if type(payload) is Parcel else payload[-LOG_BYTES // 2 :])
        )
        self._logged += 1
        self._log_bytes += _size_of(self._log[-1])
        while self._log_bytes > LOG_BYTES:
            self._log_bytes -= _size_of(self._log.popleft())
        self._wake()

    def _wake(self) -> None:
        while self._waiting:
            self._waiting.pop().wake()

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        caller = current_caller()

        def listen_and_test() -> bool:
            self._waiting.add(caller)
            return is_ready()

        try:
            wait_until(listen_and_test)
        finally:
            self._waiting.discard(caller)

    def outcome(self) -> Outcome | None:
        self._wait(lambda: self.ending is not None)
        return self.ending

    def cancel(self) -> None:
        if self.call is not None:
            self.call.cancel()

    def read(self, start: int, lock: Any, waits: bool) -> tuple[list[LogEntry], int, bool]:
        """Return the log from entry `start` on, the number of the next entry, and whether it has
        ended.
        """
        self._wait(lambda: not waits or self._logged > start or self.ending is not None)
        with lock:
            first = self._logged - len(self._log)
            entries = [self._log[n - first] for n in range(max(start, first), self._logged)]
            if start < first:
                entries.insert(0, ("stderr", "dcesh: the job's earlier output is no longer kept\n"))
            return entries, self._logged, self.ending is not None or not waits


def _size_of(entry: LogEntry) -> int:
    return _ENTRY_BYTES + int(entry[1].size if type(entry[1]) is Parcel else len(entry[1]))


class Value(NamedTuple):
    payload: Any
    release: Release | None


class Store:
    def __init__(
        self,
        membership: Membership,
        calls: OutgoingCalls,
        keeper: Keeper,
        in_background: Callable[[Callable[[], object]], None],
    ) -> None:
        self._calls, self._in_background = calls, in_background
        self.releases = Releases(membership, calls.endpoint, keeper, in_background)
        self.record = Record()
        #: Held from a change's checks until it has been made, as the record makes it wait.
        self.changing = RLock()
        self.entries: dict[str, Value | DetachedJob] = {}
        self.running: set[DetachedJob] = set()
        #: A number for each entry, which changes whenever its name is assigned.
        self._versions: dict[str, int] = {}
        self._next_version = itertools.count()

    def put(self, name: str, payload: Any, release: Release | None, may_replace: bool) -> bool:
        """Store a value, and say whether that was done."""
        value = Value(restashed(self._calls.endpoint, payload), release)
        with shielded(), self.changing:
            if name in self.entries and not may_replace:
                return False
            self._assign(name, value)
        return True

    def get(self, name: str) -> tuple[Any, int, Release | None, bool] | None:
        """Return an entry's payload or `JobInfo`, its version, its release, and if it has cells."""
        if (entry := self.entries.get(name)) is None:
            return None
        if isinstance(entry, DetachedJob):
            return entry.info(), self._versions[name], None, False
        release = entry.release
        return entry.payload, self._versions[name], release, bool(release and release.cells)

    def delete(self, name: str, version: int | None) -> bool:
        """Delete an entry if it has that version, or with None any. Say whether that was done."""
        with shielded(), self.changing:
            if name not in self.entries or version not in (None, self._versions[name]):
                return False
            self._check_free(name)
            self.record.remove(name)
            del self.entries[name], self._versions[name]
        return True

    def _assign(self, name: str, entry: Value | DetachedJob) -> None:
        self._check_free(name)
        self.record.write(name, entry)
        self.restore(name, entry)

    def restore(self, name: str, entry: Value | DetachedJob) -> None:
        """Add an entry that the record has already."""
        self.entries[name], self._versions[name] = entry, next(self._next_version)

    def _check_free(self, name: str) -> None:
        if isinstance(entry := self.entries.get(name), DetachedJob) and entry.ending is None:
            raise name_taken(name)

    def start(self, driver: NodeId, name: str, draft: Draft, release: Release | None) -> JobInfo:
        draft = draft._replace(payload=restashed(self._calls.endpoint, draft.payload))
        with shielded(), self.changing:
            calls = self._calls
            plan = Plan(
                driver, draft, calls.supervisor.next_number(), calls.updates.settings_of(driver)
            )
            self._assign(name, job := DetachedJob(draft.name, release, plan))
            self._run(job, plan)
        return job.info()

    def _run(self, job: DetachedJob, plan: Plan) -> None:
        def on_end(call: Continuation) -> None:
            self._in_background(lambda: self._end(job, self._outcome_of(call)))

        self.running.add(job)
        job.call = start_draft(self._calls, plan, on_end, job.write)

    def resume_jobs(self, locate: Callable[[str], object]) -> None:
        """Go on with the jobs that an earlier keeper had running, if they may be repeated."""
        jobs = (each for each in self.entries.values() if isinstance(each, DetachedJob))
        plans = {job: job.plan for job in jobs if job.plan is not None}
        for job, plan in sorted(plans.items(), key=lambda each: each[1].number):
            locus = plan.draft.locus or locus_in(address_of(plan.draft.target).node_id)
            try:
                if not plan.draft.retries:
                    why = "With `retries` on its mark, it would have gone on"
                    raise NodeLostError(locus, f"the network was restarted during this job. {why}")
                locate(locus)
            except DceshError as error:
                self._end(job, Outcome(error, None))
            else:
                job.write(
                    "stderr", f"dcesh: the network was restarted, and so is `{job.function}`\n"
                )
                self._calls.updates.take_in(plan.settings)
                self._run(job, plan)

    def _outcome_of(self, call: Continuation) -> Outcome:
        failure, payload = call.take_outcome()
        try:
            return Outcome(failure, restashed(self._calls.endpoint, payload))
        except StashLost:
            return Outcome(NodeLostError(locus_in(call.node_id), "its result went with it"), None)

    def _end(self, job: DetachedJob, ending: Outcome) -> None:
        """Nobody sees how a job has ended before the record has that."""
        if self.record.is_paused:
            return
        with self.changing:
            job.close(ending)
            try:
                self.record.note_change(job)
            except DceshError as error:
                job.write("stderr", f"dcesh: this job's end would not outlast a restart: {error}\n")
            self.running.discard(job)
            job.end()


def name_taken(name: str) -> DceshError:
    return DceshError(
        f"`{name}` is a job that is still running; choose another name, or first call "
        f"net.shared[{name!r}].cancel()"
    )
