"""A task is one call of user code, in a greenlet.

A task that waits is a suspended greenlet, which is the paper's continuation, and its thread is
free for the next task.
"""

from __future__ import annotations

import sys
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from functools import partial
from types import FrameType
from typing import Any, Protocol

from greenlet import getcurrent

from dcesh_ray._clock import monotonic
from dcesh_ray._cpython import put_loop_aside, take_loop_up, top_frames
from dcesh_ray.scheduler.caller_state import CallerSettings
from dcesh_ray.scheduler.chains import Chain, submitter_of
from dcesh_ray.scheduler.interrupts import Cancelled, Interrupted, is_handling
from dcesh_ray.scheduler.lanes import Lane, this_thread
from dcesh_ray.scheduler.passed_modes import without_passed_modes
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.settings import (
    CallSettings,
    Modes,
    Settings,
    changed_variables,
    private_copy,
    rebased,
)
from dcesh_ray.scheduler.worker import UserThread, Worker, is_inside_solver, nothing

_RETRY_SECONDS = 0.05


class Cancellable(Protocol):
    def cancel(self) -> object: ...


class Task:
    """One call of user code. Subclasses say what it does, and who is told how it ended."""

    #: Whether it is one of several that `par`, `parmap` or `submit` started here.
    is_branch = False
    #: Whether it turns an event loop that is idle now.
    is_free = False
    #: Whether its settings may outlast it, as those of a generator's step do.
    is_scoped = False
    cancelled = False
    #: Whether `Cancelled` has been raised in it.
    told = False
    #: Whether it was cancelled because of Ctrl-C.
    is_interrupted = False
    ended = False
    #: The chain of the job that it waits for now.
    awaited: Chain = ()
    #: The task on this node that started it, if one did.
    starter: Task | None = None
    #: These tell `status` what it runs, and since when. A coroutine is kept while it runs.
    function: Any = None
    started_at = 0.0
    coroutine: Any = None
    on_done: Callable[[], None] | None = None
    lane: Lane
    #: The context that it runs in, and its greenlet while it waits.
    context: Context
    parked: Any = None
    #: The numbers of the states that its caller's context has on any node: see `caller_state.py`.
    states: tuple[int, ...] = ()
    #: What keeps its thread's states alive on other nodes. Only the layers above use it.
    claims: dict[Any, Any] | None = None
    #: Whether it has `settings`. It needs none until it waits, calls or sets something.
    has_settings = False
    settings: CallSettings
    #: The locks that others wait for it to release.
    wanted_locks: set[Any] | None = None
    #: What it has on loan. Only the layers above use it, but for its `resume`.
    frame: Any = None
    #: Its table of modules. Only the layers above use it.
    modules: Any = None
    _is_loading = False
    #: Whether a cancellation has to wait: see `shielded`.
    is_shielded = False
    _is_prepared = False
    #: Its place among the tasks on its lane that have got `settings`, as all that wait have.
    _number = 0

    def __init__(
        self, scheduler: Scheduler, worker: Worker, origin: Any, chain: Chain, given: Context | None
    ) -> None:
        """Make a task. With `given`, it runs in that context, and its variables end with it."""
        self.scheduler = scheduler
        self.worker = worker
        #: On whose behalf it runs. Only the layers above use it.
        self.origin = origin
        self.chain = chain
        self.given = given
        #: The calls that it has started, which are cancelled with it.
        self.children: set[Cancellable] = set()
        #: The locks whose `with` blocks it is in.
        self.locks: list[Any] = []
        self._ticket = [True]

    @property
    def owner(self) -> Task:
        """Return the call on whose behalf it is running."""
        return self

    @property
    def arriving_from(self) -> str | None:
        """Return the id of the node that sent this call, until its function starts."""
        return None

    @property
    def is_waiting(self) -> bool:
        return self.parked is not None or self.ended

    @property
    def function_name(self) -> str:
        function = self.function
        while isinstance(function, partial):
            function = function.func
        return str(getattr(function, "__name__", type(function).__name__))

    def top_frame(self) -> FrameType | None:
        """Return the frame that it is in now. Any thread may ask."""
        frame: FrameType | None = getattr(self.coroutine, "cr_frame", None)
        if frame is None and (parked := self.parked) is not None:
            frame = parked.gr_frame
        return frame or top_frames().get(self.lane.thread or 0)

    def awaiting_loop(self) -> AbstractEventLoop | None:
        """Return the loop of the user's coroutine that awaits the call which led to this one."""
        return None

    def adopt(self, child: Cancellable) -> None:
        self.children.add(child)
        # `cancel` may have just gone through the children.
        if self.cancelled and not (self.told or self.is_shielded):
            child.cancel()

    def prepare(self) -> None:
        """Get ready for `work`, which may then run on another thread."""

    def work(self) -> Any:
        raise NotImplementedError

    def end(self, value: Any, error: BaseException | None) -> None:
        raise NotImplementedError

    # Starting

    def schedule(self) -> None:
        if self.worker.tasks is not None:
            self.worker.tasks.add(self)
        self.worker.inbox.put(self._start)

    def schedule_on_threads(self) -> None:
        """Do as `schedule` does, but use the node's threads in place of `home`, if it has any."""
        scheduler = self.scheduler
        if scheduler.threads is None or self.worker is not scheduler.home:
            self.schedule()
        elif isinstance(above := scheduler.waiting_for(self.chain), Task):
            self.worker = above.worker
            self.schedule()
        elif not scheduler.threads.submit(self):
            # The thread that submitted its job may be waiting for it.
            above = scheduler.waiting_for(submitter_of(self.chain))
            if isinstance(above, Task):
                above.worker.inbox.put(partial(self.begin_on, above.worker))

    def begin_on(self, worker: Worker) -> None:
        """Start on `worker`, unless it has started elsewhere. Call this on that thread."""
        if self.claim():
            self.worker = worker
            if worker.tasks is not None:
                worker.tasks.add(self)
            self.begin()

    def claim(self) -> bool:
        """Return True to one caller only, which then decides where the task runs, if at all."""
        try:
            return self._ticket.pop()
        except IndexError:
            return False

    @property
    def is_claimed(self) -> bool:
        return not self._ticket

    def _start(self) -> None:
        worker = self.worker
        if worker.gates and (sender := self.arriving_from) in worker.gates and self._ticket:
            worker.gates[sender].append(self._start)
        elif not self.claim():
            return
        elif worker.is_plain and not (
            self.given is not None
            or self.is_scoped
            or self.scheduler.chains
            or self.scheduler.caller_states.by_id
        ):
            # Most calls find nothing waiting and nothing set, and so have nothing to choose.
            self.lane = worker.lane
            self.context = Context()
            worker.current = self
            self.lane.start(self)
            worker.current = None
        else:
            self.begin()

    def begin(self) -> None:
        worker, scheduler = self.worker, self.scheduler
        above: Any = scheduler.waiting_for(self.chain) if scheduler.chains else None
        lane: Lane | None = worker.lane
        if worker.side_lanes or worker.lane.reservations:
            is_near = isinstance(above, Task) and above.worker is worker
            preferred = above.lane if is_near else None
            lane = worker.choose_lane(self.chain, preferred, scheduler.start_thread)
        if lane is None:
            scheduler.later(_RETRY_SECONDS, partial(worker.inbox.put, self.begin))
            return
        if worker.shares_thread:
            worker.note_outside(scheduler.modes)
        self.lane, self.has_settings = lane, False
        if above is not None:
            self._set_apart(above.settings)
        elif (
            self.given is not None
            or self.is_scoped
            or lane is not worker.lane
            or type(worker) is UserThread
            or (scheduler.caller_states.by_id and self._has_state_here())
        ):
            self._set_apart(self.outer_settings())
        else:
            context = worker.settings.context
            self.context = private_copy(context) if context else Context()
        worker.enter(self)

    def _has_state_here(self) -> bool:
        return bool(self.states or self.scheduler.caller_states.of_thread(self.chain))

    def outer_settings(self) -> Settings:
        """Return the settings to start from when no call of its chain waits on this node."""
        if type(self.worker) is UserThread:
            return self.worker.settings
        return CallerSettings(self.scheduler.caller_states, self.worker, self.chain, self.states)

    def _set_apart(self, above: Settings) -> None:
        self._number = self.lane.started = self.lane.started + 1
        if self.starter is not None:
            self.states = self.starter.states
        self.settings = settings = self.open_settings(above)
        self.context, self.has_settings = settings.own_context, True
        if self.chain:
            self.scheduler.join_chain(self)

    def _set_apart_while_running(self) -> None:
        above = CallerSettings(self.scheduler.caller_states, self.worker, self.chain, ())
        if self.ended:  # Packing its exception has made a call.
            self.settings, self.has_settings = CallSettings(above, copy_context(), False), True
        else:
            above.lent = self.context
            self._set_apart(above)

    def open_settings(self, above: Settings) -> CallSettings:
        return CallSettings(above, self.given, not self.is_scoped)

    def close_settings(self, error: BaseException | None) -> None:
        self.settings.pass_back()

    # Running

    def run(self) -> None:
        try:
            try:
                if self.has_settings:
                    self.take_up_settings()
                elif self.worker.settings.modes is not self.lane.modes:
                    usual = self.worker.settings
                    usual.modes = self.lane.show(usual.modes, self.scheduler.modes)
                if self.cancelled:
                    self.checkpoint()
                if not self._is_prepared:
                    self.prepare()
                if self.has_settings and self.lane.holds_back(self, self._number):
                    # A solver took the lane while this call was loading its code.
                    self._is_prepared = True
                    self._leave_lane(self.lane.read(self.scheduler.modes), None)
                    self.worker.ready.appendleft(self.begin)
                    return
                self.started_at = monotonic()
                value = self.work()
            finally:
                if self.cancelled:
                    nothing()
        except BaseException as error:
            if _is_ctrl_c_here(error) and isinstance(self.worker, UserThread):
                # Ctrl-C in a callback is meant for the call that this thread waits for.
                self.worker.ready.append(partial(_throw, KeyboardInterrupt))
            self._leave_lane(self.lane.read(self.scheduler.modes), error)
            self._end(None, error)
            return
        modes = self.lane.read(self.scheduler.modes)
        if (
            self.has_settings
            or self.cancelled
            or self.context
            or modes is not self.worker.settings.modes
        ):
            self._leave_lane(modes, None)
        self._end(value, None)

    def take_up_settings(self) -> None:
        settings = self.settings
        if settings.modes is not self.lane.modes:
            shown = self.lane.show(settings.modes, self.scheduler.modes)
            if settings.modes is settings.above.modes:
                settings.above.note_shown(shown)
            # Locals that are new since then are not its own changes.
            settings.first_modes = rebased(settings.first_modes, settings.modes, shown)
            settings.modes = shown
        if settings.pending_variables:
            settings.set_pending_variables()

    def put_settings_aside(self) -> None:
        self.settings.modes = self.lane.read(self.scheduler.modes)

    def _leave_lane(self, modes: Modes, error: BaseException | None) -> None:
        """Give back what the task has taken or set. `modes` are those that it leaves set."""
        # `Cancelled` can strike as `__exit__` begins, before it has released anything.
        while self.cancelled and self.locks:
            with suppress(RuntimeError):
                self.locks[-1].__exit__()
        if not self.has_settings:
            self._set_apart_while_running()
        self.settings.modes = modes
        if self.chain:
            self.scheduler.leave_chain(self)
        self.close_settings(error)
        if self.lane.reservations:
            self.worker.ready.extend(self.lane.release(self))

    def _end(self, value: Any, error: BaseException | None) -> None:
        self.ended, self.function = True, None
        if self.cancelled:
            self.worker.interrupter.note_end()
        # This comes first, so that the caller's next call finds the thread free.
        if self.on_done is not None:
            self.on_done()
            self.on_done = None
        self.end(value, error)
        if self.worker.tasks is not None:
            self.worker.tasks.discard(self)
            self.worker.inbox.put(nothing)

    # Waiting

    def checkpoint(self) -> None:
        # A task that has been told may still make calls from its `finally` blocks, and from nowhere
        # else.
        if self.cancelled and not (self.is_shielded or (self.told and sys.exception() is not None)):
            is_ctrl_c = self.is_interrupted and not self.told and this_thread.task is self
            self.told = True
            raise Interrupted if is_ctrl_c else Cancelled

    @property
    def is_handling_ctrl_c(self) -> bool:
        if not (self.is_interrupted and self.told) or self.ended:
            return False
        return self.parked is not None or is_handling(self.lane.thread or 0)

    def pause(self) -> None:
        """Let other tasks run until `wake`. It may return early, so prefer `wait_until`."""
        self.checkpoint()
        self.pause_regardless()
        self.checkpoint()
        if self.frame is not None:
            self.frame.resume()

    def pause_regardless(self) -> None:
        """Do as `pause` does, but never raise `Cancelled`."""
        if not self.has_settings:
            self._set_apart_while_running()
        self.worker.note_wait(self.lane, self, self.owner.chain)
        self.put_settings_aside()
        self.settings.context = copy_context()
        # Two redirections of the streams that overlapped would never be undone.
        streams, usual = (sys.stdout, sys.stderr), self.scheduler.streams
        is_redirected = usual not in (None, streams) and self.worker is self.scheduler.home
        if is_redirected and usual is not None:
            sys.stdout, sys.stderr = usual
        self.parked = getcurrent()
        loop = put_loop_aside()
        self.lane.hub.switch()
        take_loop_up(loop)
        if is_redirected:
            sys.stdout, sys.stderr = streams
        self.take_up_settings()

    def wake(self, _: object = None) -> None:
        self.worker.inbox.put(self._resume)

    def _resume(self) -> None:
        if self.parked is None:
            return
        if self.lane.reservations and self.is_held_back:
            self.lane.held_back.append(self._resume)
        else:
            if self.worker.shares_thread:
                self.worker.note_outside(self.scheduler.modes)
            self.worker.enter(self)

    @property
    def is_held_back(self) -> bool:
        """Say whether it must wait for a solver to leave its thread."""
        if self.parked is None or self._is_loading:
            return False
        return self.lane.holds_back(self, self._number)

    def would_hold_back(self, other: Task) -> bool:
        """Say whether `other` could never go on while this task waits for it."""
        if other.parked is None or other._is_loading or other is self:
            return False
        if other.lane is self.lane and is_inside_solver():
            with self:
                self.worker.note_wait(self.lane, self, self.owner.chain)
        chain = self.owner.chain
        return any(
            r.chain[-1] in chain and r.caller is not other and other._number <= r.started
            for r in other.lane.reservations
        )

    def __enter__(self) -> None:
        self.checkpoint()
        if not self.has_settings:  # A callback may come before the task waits.
            self._set_apart_while_running()

    def __exit__(self, *_: object) -> None:
        pass

    def cancel(self) -> None:
        """Cancel the task, from any thread.

        The calls that it waits for are cancelled at once, even if its own thread is busy.
        """
        if self.cancelled or self.ended:
            return
        self.is_interrupted = self.is_interrupted or is_interrupting(self.starter)
        self.cancelled = True
        if self.claim():
            self._end(None, Cancelled())
            return
        children = list(self.children)
        for child in () if self.is_shielded else children:
            child.cancel()
        self.wake()
        if (alarm := self.worker.alarm) is not None:
            alarm.ring()
        self.worker.interrupter.interrupt(self, self.scheduler.start_thread)

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Keep later calls from overtaking the task, and solvers from holding it back.

        Use this while the task waits for its code.
        """
        gates, sender = self.worker.gates, self.arriving_from
        opens_gate = sender is not None and sender not in gates
        if sender is not None and opens_gate:
            gates[sender] = []
        was_loading, self._is_loading = self._is_loading, True
        try:
            with for_all_callers():
                yield
        finally:
            self._is_loading = was_loading
            if sender is not None and opens_gate:
                self.worker.ready.extendleft(reversed(gates.pop(sender)))
            while not (sender or was_loading) and self.lane.holds_back(self, self._number):
                self.wake()
                self.pause_regardless()


def _is_ctrl_c_here(error: BaseException) -> bool:
    return isinstance(error, KeyboardInterrupt) and not isinstance(error, Cancelled)


def is_interrupting(parent: Task | None) -> bool:
    """Say whether Ctrl-C is the reason why a call of `parent` is being cancelled now."""
    return isinstance(sys.exception(), KeyboardInterrupt) or bool(parent and parent.is_interrupted)


def _throw(error: type[BaseException]) -> None:
    raise error


#: Code that starts calls or waits for them does so inside `with caller:`.
Caller = Task | UserThread


def current_task() -> Task | None:
    return this_thread.task  # type: ignore[no-any-return]


class shielded:
    """Holds cancellation back, during work for the whole node that must not be left half done."""

    #: The task that this block has shielded. An inner block has none.
    _task: Task | None = None

    def __enter__(self) -> None:
        if (task := this_thread.task) is not None and not task.is_shielded:
            self._task, task.is_shielded = task, True

    def __exit__(self, *_: object) -> None:
        if self._task is not None:
            self._task.is_shielded = False


@contextmanager
def for_all_callers() -> Iterator[None]:
    """Give every caller the modes and variables that the block sets, as an import may set some."""
    if (task := current_task()) is None or type(task.worker) is UserThread:
        yield
        return
    with task, without_passed_modes():
        own = task.scheduler.modes
        context, modes = private_copy(copy_context()), task.lane.read(own)
        yield
        variables = changed_variables(context, private_copy(copy_context()))
        task.scheduler.caller_states.share(task.worker, variables, modes, task.lane.read(own))


def current_caller() -> Caller:
    """Return what pauses when the calling code waits: its task, or else its thread."""
    caller: Caller | None = this_thread.task or this_thread.user_thread
    if caller is None:
        caller = this_thread.user_thread = UserThread()
    return caller
