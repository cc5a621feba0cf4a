"""Jobs that nobody attends to: their errors are shown, and the end of a script waits for them."""

from __future__ import annotations

import atexit
import functools
import os
import sys
import traceback
import weakref
from collections import Counter, deque
from contextlib import suppress
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.origin import Origin, unwaited
from dcesh_ray.scheduler import BackgroundTask
from dcesh_ray.scheduler.waiting import wait_until

_POLL_SECONDS = 0.02
_QUIET_SECONDS = 1.0
# A locus that is stuck in C, or out of reach, must not keep a script from ending.
_ANSWER_SECONDS = 1.0

#: Every `Job` of this process. A `WeakSet` would run Python code for each, which slows `submit`.
jobs: set[weakref.ref[Any]] = set()
#: The errors whose jobs have been dropped, until they are shown.
_dropped: deque[tuple[str, BaseException]] = deque()


def _forget_parents_jobs() -> None:
    for job in _living_jobs():
        if job._unread is not None:
            job._unread.take()
    jobs.clear()
    _dropped.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_jobs)


def _living_jobs() -> list[Any]:
    return [job for reference in jobs.copy() if (job := reference()) is not None]


# Errors


class UnreadError:
    """A failed job holds this until its error is read. If it is dropped first, it is shown."""

    def __init__(self, node: Node, origin: Origin, what: str, error: BaseException) -> None:
        self._node, self._origin = node, unwaited(origin)
        self._untaken = [(what, error)]
        _show_at_exit()

    def take(self) -> tuple[str, BaseException] | None:
        """Return the job's description and its error, to the first caller only."""
        with suppress(IndexError):
            return self._untaken.pop()
        return None

    def __del__(self) -> None:
        if (failure := self.take()) is None:
            return
        _dropped.append(failure)
        if self._node.is_closed:
            _show_dropped()
            return
        # A finalizer may run under the node's lock, where printing could deadlock.
        scheduler = self._node.scheduler
        task = BackgroundTask(scheduler, scheduler.housekeeper, _show_dropped)
        task.origin = self._origin
        task.schedule()


@functools.cache
def _show_at_exit() -> None:
    atexit.register(show_unread_errors)


def show_unread_errors() -> None:
    """Show the errors of the jobs that are still kept too, as the process is ending."""
    unread = (error.take() for job in _living_jobs() if (error := job._unread) is not None)
    _dropped.extend(filter(None, unread))
    _show_dropped()


def _show_dropped() -> None:
    reports: Counter[tuple[str, str]] = Counter()
    with suppress(IndexError):
        while True:
            what, error = _dropped.popleft()
            reports[what, "".join(traceback.format_exception(error)).rstrip()] += 1
    for (what, text), count in reports.items():
        _say(f"{_jobs_of(what, count)} failed, and nobody read the error:\n{text}")


# The end of a script


def wait_for_jobs(node: Node) -> None:
    """Wait for the driver's jobs, their callbacks, and the jobs that those start.

    In a network with no name, the jobs that loci have submitted would end with the script too, so
    they also count. A thread that goes on submitting does not prolong the wait.
    """
    began, has_said, empty_rounds = monotonic(), False, 0
    loci = [] if node.roster.is_named else list(node.roster.loci())
    # Nodes answer at different moments, so one round can miss a job that another has just started.
    while empty_rounds < 2 and not node.is_closed:
        waited = monotonic() - began
        own = _unfinished(node, waited)
        answers = housekeeping.ask_all(node, loci, _describe, _ANSWER_SECONDS, args=(waited,))
        silent = set(loci) - answers.keys()
        loci = [each for each in loci if each not in silent]
        counts = sum(answers.values(), Counter(job._description for job in own))
        empty_rounds = 0 if counts else empty_rounds + 1
        if counts and not has_said and waited >= _QUIET_SECONDS:
            has_said = True
            listed = ", ".join(_jobs_of(*each) for each in counts.items())
            _say(f"waiting for {listed}. Press Ctrl-C to cancel")
        if counts:
            _pause_for(own, None if has_said else _QUIET_SECONDS - waited)


def _pause_for(own: list[Any], seconds: float | None) -> None:
    """Wait until these jobs are over, or with none until it is time to ask the loci again."""

    def are_over() -> bool:
        while own and (own[-1]._is_over or own[-1]._node.is_closed):
            own.pop()
        return not own

    if own:
        wait_until(are_over, seconds, poll=_POLL_SECONDS)
    else:
        wait_until(lambda: False, _POLL_SECONDS)


def _unfinished(node: Node, waited: float) -> list[Any]:
    began = monotonic() - waited
    return [
        job
        for job in _living_jobs()
        if job._holds_exit(node) and (job._started <= began or job._is_a_tasks)
    ]


def _describe(node: Node, waited: float) -> Counter[str]:
    return Counter(job._description for job in _unfinished(node, waited))


def report_cancelled(node: Node) -> None:
    """Name the jobs that closing is about to cancel, as no caller is there to get an error."""
    running = (job for job in _living_jobs() if job._is_running_for(node))
    for what, count in Counter(job._description for job in running).items():
        _say(
            f"closing the network cancelled {_jobs_of(what, count)}; to let a job finish, wait "
            "for its `result()`"
        )


def _jobs_of(what: str, count: int) -> str:
    return f"a job of {what}" if count == 1 else f"{count} jobs of {what}"


def _say(text: str) -> None:
    with suppress(OSError, ValueError):  # Standard error may be closed by now.
        print(f"dcesh: {text}", file=sys.stderr, flush=True)
