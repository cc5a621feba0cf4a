"""A worker runs tasks, one piece at a time. Other threads reach it only through its inbox."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from queue import SimpleQueue
from typing import Any

from greenlet import getcurrent

from dcesh_ray._cpython import put_loop_aside, take_loop_up
from dcesh_ray.integrations import Mode, loaded_integrations
from dcesh_ray.scheduler.chains import Chain, new_chain
from dcesh_ray.scheduler.interrupts import CtrlCGuard, Interrupter
from dcesh_ray.scheduler.lanes import Lane, SideLane, StartThread
from dcesh_ray.scheduler.settings import Settings
from dcesh_ray.scheduler.timers import Bell

_MOST_IDLE_LANES = 4


def nothing() -> None:
    """Do nothing. Python delivers a pending asynchronous exception at such a call."""


def is_inside_solver() -> bool:
    integrations = loaded_integrations()
    if not integrations.has_solvers:
        return False
    frame, runner = sys._getframe(1), getcurrent()
    while not integrations.is_inside_solver(frame):
        if hasattr(runner, "task") or (runner := runner.parent) is None:
            return False
        frame = runner.gr_frame
    return True


class Inbox(SimpleQueue[Callable[[], None]]):
    #: While the worker sleeps on something other than this queue, calling this wakes it.
    bell: Callable[[], object] | None = None

    def put(self, item: Callable[[], None]) -> None:  # type: ignore[override]
        _put(self, item)
        if (bell := self.bell) is not None:
            bell()


_put = SimpleQueue.put


def reraise(error: BaseException) -> None:
    raise error


class Worker:
    #: On a user's thread: its unfinished tasks, which it must run to their end before it goes on.
    tasks: set[Any] | None = None

    def __init__(self, crash: Callable[[BaseException], None] = reraise) -> None:
        """Have `crash` hear of an error that ends `serve`. A task's own errors never do."""
        self._crash = crash
        #: The thread that runs its tasks at this moment. None while it has no thread of its own.
        self.thread: int | None = None
        self.inbox = Inbox()
        #: The worker calls this when it has nothing to do. It returns once the inbox has something,
        #: or at once.
        self.reader: Callable[[Inbox], None] | None = None
        self.ready: deque[Callable[[], None]] = deque()
        #: Calls that wait for an earlier one from the same sender to start.
        self.gates: dict[str, list[Callable[[], None]]] = {}
        self.current: Any = None
        self.lane = Lane(None)
        self.side_lanes: list[SideLane] = []
        #: What every caller starts from here: the defaults, and what imports have set.
        self.settings = Settings({}, Context())
        #: Returns the state of the calling thread that has left modes set here, while that lives.
        self.serves: Callable[[], object] = nothing
        #: The tasks that turn its event loops.
        self.engines: list[Any] = []
        self.interrupter = Interrupter(self)
        #: The bell that its task has put the whole thread to sleep on. A cancellation rings it.
        self.alarm: Bell | None = None
        #: Whether others set modes on its thread between tasks.
        self.shares_thread = True
        #: It is True once it has a thread of its own, until a solver or an import needs more care.
        self.is_plain = False
        #: Whether results of its calls have yet to be sent. Only the layers above use it.
        self.has_results_waiting = False
        #: Made once a branch waits here with a lock: see `native_locks.py`.
        self.turns: Any = None
        self._stopped = False

    def is_idle(self) -> bool:
        return not self.ready and self.inbox.empty()

    def step(self) -> None:
        if self.ready:
            self.ready.popleft()()
            return
        if self.reader is not None and self.inbox.empty():
            self.reader(self.inbox)
        self.inbox.get()()

    def serve(self) -> None:
        """Make the calling thread this worker's, until `stop`."""
        self.thread = self.lane.thread = threading.get_ident()
        self.lane.hub = getcurrent()
        self.shares_thread, self.is_plain = False, not self.settings.context
        try:
            while not self._stopped:
                if self.ready or self.reader is not None:
                    self.step()
                else:
                    self.inbox.get()()
            while not self.is_idle():
                self.step()
        except BaseException as error:
            self._crash(error)
        # If a thread's main greenlet outlives it, greenlet searches the whole heap for its holder.
        self.lane.hub = None
        for lane in self.side_lanes:
            lane.stop()

    def stop(self) -> None:
        self._stopped = True
        self.inbox.put(nothing)

    def choose_lane(self, chain: Chain, preferred: Lane | None, start: StartThread) -> Lane | None:
        """Return a lane for a call of `chain`, or None if all are reserved and no thread starts."""
        if preferred is not None and preferred.admits(chain):
            return preferred
        for lane in (self.lane, *self.side_lanes):
            if lane.admits(chain):
                return lane
        with suppress(RuntimeError):
            self.side_lanes.append(SideLane(start))
            return self.side_lanes[-1]
        return None

    def note_outside(self, modes: tuple[Mode, ...]) -> None:
        """Note the modes that others have set on a shared thread, before a task runs there."""
        self.settings.modes = self.lane.read(modes)

    def enter(self, task: Any) -> None:
        """Run `task` until it waits or ends."""
        lane, outer = self.lane, self.current
        loop = put_loop_aside() if self.shares_thread else None
        self.current = task
        try:
            if task.lane is lane:
                lane.switch_to(task)
            else:
                self._enter_beside(task, task.lane)
        finally:
            self.current = outer
            if loop is not None:
                take_loop_up(loop)
            if self.shares_thread and self.settings.modes is not lane.modes:
                self.settings.modes = lane.show(self.settings.modes, task.scheduler.modes)

    def _enter_beside(self, task: Any, lane: SideLane) -> None:
        own, self.thread = self.thread, lane.thread
        try:
            lane.run(task, self._poll_while_waiting)
        finally:
            self.thread = own
            is_spare = self.shares_thread or len(self.side_lanes) >= _MOST_IDLE_LANES
            if is_spare and not lane.waiting:
                self.side_lanes.remove(lane)
                lane.stop()

    def _poll_while_waiting(self) -> None:
        pass

    def note_wait(self, lane: Lane, caller: object, chain: Chain) -> None:
        """Reserve `lane` for `caller`, which is about to wait, if it is inside a solver."""
        if is_inside_solver():
            self.is_plain = False
            lane.reserve(caller, chain)
        elif lane.reservations:
            self.ready.extend(lane.release(caller))


class UserThread(Worker):
    """The worker of a thread that is not ours. It has `pause` and `wake`, as a task has."""

    is_branch = False
    #: See `Task` for these two.
    claims: dict[Any, Any] | None = None
    modules: Any = None

    def __init__(self) -> None:
        super().__init__()
        self.thread = self.lane.thread = threading.get_ident()
        self.worker = self.owner = self
        self.chain = new_chain()
        self.tasks: set[Any] = set()
        self._depth = 0
        self._doorbell = Bell()
        is_main = self.thread == threading.main_thread().ident
        self._guard = CtrlCGuard(self.inbox.put) if is_main else None

    @property
    def is_waiting(self) -> bool:
        return self._depth > 0

    def note_outside(self, modes: tuple[Mode, ...]) -> None:
        self.settings.modes = self.lane.read(modes)
        self.settings.context = copy_context()

    def enter(self, task: Any) -> None:
        Worker.enter(self, task)
        if self.settings.pending_variables:
            self.settings.set_pending_variables()

    def _poll_while_waiting(self) -> None:
        # Python delivers Ctrl-C to this thread, and the code that it is meant for is on another.
        if self._guard is not None and self._guard.is_holding:
            self.current.cancel()

    def pause(self, seconds: float | None = None) -> None:
        """Run one thing from the inbox, and wait at most `seconds` for one to come."""
        if self.tasks or self.lane.reservations:
            self.note_wait(self.lane, self, self.chain)
        if seconds is None or self._has_work_within(seconds):
            self.step()
        while self.lane.reservations and self.lane.holds_back(self, 0):
            self.step()

    def _has_work_within(self, seconds: float) -> bool:
        inbox = self.inbox
        outer, inbox.bell = inbox.bell, self._doorbell.ring
        try:
            if self.is_idle():
                self._doorbell.wait(seconds)
        finally:
            inbox.bell = outer
        return not self.is_idle()

    def wake(self, _: object = None) -> None:
        self.inbox.put(nothing)

    def __enter__(self) -> None:
        if not self._depth and self._guard is not None:
            self._guard.up()
        self._depth += 1

    def __exit__(self, failure: object, _: object, __: object) -> None:
        try:
            if (self.tasks or self.lane.reservations) and self._depth == 1:
                self._finish_tasks(bool(failure))
        finally:
            self._depth -= 1
            if self._depth:
                # A signal's handler may have waited inside another wait, and taken that one's wake.
                self.wake()
                self._doorbell.ring()
            elif self._guard is not None:
                self._guard.down()

    def _finish_tasks(self, has_failed: bool) -> None:
        """Run the tasks that are left to their end, as a greenlet cannot change threads."""
        self.ready.extend(self.lane.release(self))
        for task in list(self.tasks) if has_failed else ():
            task.cancel()
        while self.tasks:
            self.step()
