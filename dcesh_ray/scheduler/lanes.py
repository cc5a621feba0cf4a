"""The threads of one worker. It has one, and more only beside a call that waits inside a solver.

A solver is compiled code that keeps its state in its thread, such as SciPy's `quad`. While a call
waits inside one, the lane is reserved: only calls that it waits for may start there, and calls
that had started earlier are held back. Lanes take turns, so there is still one piece at a time.
"""

from __future__ import annotations

import sys
import threading
from _thread import _local, allocate_lock
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple

from greenlet import getcurrent, greenlet

from dcesh_ray._cpython import inherited_owner
from dcesh_ray.integrations import Mode, loaded_integrations
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.settings import Modes, write_modes

_POLL_SECONDS = 0.05

#: Starts a named thread for a node, and returns it.
StartThread = Callable[[str, Callable[[], None]], threading.Thread]


class _ThisThread(_local):
    #: The task that is running. A greenlet cannot say, as a task may make greenlets itself.
    task: Any = None
    #: The worker of a thread that is not ours.
    user_thread: Any = None

    def __init__(self) -> None:
        #: Where nodes share a process: a weak reference to the locus that started this thread.
        self.starter = inherited_owner()


this_thread = _ThisThread()


class _Runner(greenlet):  # type: ignore[misc]
    """Runs tasks. One is kept for the next task, as a new greenlet costs a new frame stack."""

    task: Any

    def run(self) -> None:
        while True:
            lane = self.task.lane
            self.task.run()
            self.task, hub = None, lane.hub
            if lane.spare is not None:
                self.parent = hub
                return
            lane.spare = self
            # A suspended frame hides what it holds from the cycle collector.
            del lane, self
            hub.switch()
            self = getcurrent()


class _MeasuredRunner(_Runner):
    """Has a tracer of its own for `coverage`, as a thread has.

    A tracer keeps a stack of calls. If greenlets shared one, it would count lines in wrong files.
    """

    def __init__(self) -> None:
        self._tracer: Any = threading.gettrace()

    def switch(self) -> None:
        sys._getframe().f_trace_lines = False  # These lines would be told to the wrong tracer.
        outer = sys.gettrace()
        sys.settrace(self._tracer)
        try:
            super().switch()
        finally:
            self._tracer = sys.gettrace()
            sys.settrace(outer)


def _new_runner() -> _Runner:
    is_measured = getattr(threading.gettrace(), "__module__", None) == "coverage.collector"
    return _MeasuredRunner() if is_measured else _Runner()


class Reservation(NamedTuple):
    caller: object
    chain: Chain
    #: How many tasks had got a number on the lane. The reservation holds back just those tasks.
    started: int


class Lane:
    def __init__(self, thread: int | None) -> None:
        self.thread = thread
        #: The greenlet that a task switches to when it waits, and one that is kept for reuse.
        self.hub: Any = None
        self.spare: Any = None
        #: The modes that its thread has set at this moment.
        self.modes: Modes = {}
        self.started = 0
        #: The calls that wait inside solvers, the innermost last.
        self.reservations: list[Reservation] = []
        #: How to resume the tasks that were woken while they were held back.
        self.held_back: list[Callable[[], None]] = []

    def start(self, task: Any) -> None:
        """Do as `switch_to` does for a new task, from the greenlet that is the lane's `hub`."""
        runner, self.spare = self.spare or _new_runner(), None
        runner.task = task
        runner.gr_context = task.context
        this_thread.task = task
        runner.switch()
        this_thread.task = None

    def switch_to(self, task: Any) -> None:
        """Run `task` until it waits or ends. Call this on the lane's thread."""
        runner, task.parked = task.parked, None
        if runner is None:
            runner = _new_runner() if self.spare is None else self.spare
            runner.task, runner.gr_context, self.spare = task, task.context, None
        hub, outer = self.hub, this_thread.task
        self.hub, this_thread.task = getcurrent(), task
        try:
            runner.switch()
        finally:
            self.hub, this_thread.task = hub, outer

    def admits(self, chain: Chain) -> bool:
        """Say whether a call of `chain` may start here."""
        return not self.reservations or self.reservations[-1].chain[-1] in chain

    def holds_back(self, caller: object, number: int) -> bool:
        """Say whether `caller`, which was this lane's task `number`, must wait its turn."""
        if not self.reservations:
            return False
        last = self.reservations[-1]
        return caller is not last.caller and number <= last.started

    def reserve(self, caller: object, chain: Chain) -> None:
        if not any(reservation.caller is caller for reservation in self.reservations):
            self.reservations.append(Reservation(caller, chain or (0,), self.started))

    def release(self, caller: object) -> list[Callable[[], None]]:
        """End the reservation of `caller`, if it has one, and return what may now go on."""
        kept = [
            reservation for reservation in self.reservations if reservation.caller is not caller
        ]
        if len(kept) == len(self.reservations):
            return []
        self.reservations, freed, self.held_back = kept, self.held_back, []
        return freed

    def read(self, own: tuple[Mode, ...]) -> Modes:
        """Return the modes that are set, as the same object until they change.

        Call this on the lane's thread.
        """
        found = {}
        for mode in own + loaded_integrations().modes:
            if settings := mode.read():
                found[mode] = settings
        if found != self.modes:
            self.modes = found
        return self.modes

    def show(self, wanted: Modes, own: tuple[Mode, ...]) -> Modes:
        """Set these modes, and return them as they read back. Call this on the lane's thread."""
        if wanted == self.modes:
            self.modes = wanted
            return wanted
        write_modes(wanted, self.modes)
        return self.read(own)


class SideLane(Lane):
    """A further thread, which runs only while the worker's own thread waits for it."""

    def __init__(self, start_thread: StartThread) -> None:
        self._work: SimpleQueue[Any] = SimpleQueue()
        #: The tasks that wait here. A greenlet cannot change threads, so they keep it running.
        self.waiting: set[Any] = set()
        super().__init__(start_thread("dcesh-solver", self._serve).ident)

    def run(self, task: Any, poll: Callable[[], None]) -> None:
        """Do `switch_to` from the worker's own thread, which calls `poll` now and then."""
        done = allocate_lock()
        done.acquire()
        self._work.put((task, done))
        while not done.acquire(timeout=_POLL_SECONDS):
            poll()
        (self.waiting.discard if task.parked is None else self.waiting.add)(task)

    def _serve(self) -> None:
        for task, done in iter(self._work.get, None):
            try:
                self.switch_to(task)
            finally:
                del task
                done.release()

    def stop(self) -> None:
        self._work.put(None)
