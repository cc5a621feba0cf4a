"""Where threads meet: every piece of user code is a task, and a worker runs tasks on one thread.

A task that waits is a suspended greenlet, which is the paper's continuation, and its thread is
free for the next task. Other threads reach a worker only through its inbox.

"""

from __future__ import annotations

import sys
import threading
from asyncio import AbstractEventLoop, _get_running_loop, _set_running_loop
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol

from greenlet import getcurrent, greenlet

from dcesh_ray.tasks.interrupts import Cancelled, CtrlCGuard, Interrupter


class Cancellable(Protocol):
    def cancel(self) -> object: ...


def _nothing() -> None:
    """Also a point where Python delivers an asynchronous exception that is on its way."""


class Worker:
    def __init__(self, thread: int | None = None) -> None:
        #: None while no thread of its own drives it.
        self.thread = thread
        self.inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.ready: deque[Callable[[], None]] = deque()
        #: Calls that wait for an earlier one from the same sender to start.
        self.gates: dict[str, list[Callable[[], None]]] = {}
        self.current: Task | None = None
        self.hub: Any = None
        self.spare: Any = None
        #: The tasks that turn its event loops.
        self.engines: list[Any] = []
        self.interrupter = Interrupter(self)
        self._stopped = False

    def is_idle(self) -> bool:
        return not self.ready and self.inbox.empty()

    def step(self) -> None:
        (self.ready.popleft() if self.ready else self.inbox.get())()

    def serve(self) -> None:
        """Make the calling thread this worker's, until `stop`."""
        self.thread = threading.get_ident()
        while not (self._stopped and self.is_idle()):
            self.step()

    def stop(self) -> None:
        self._stopped = True
        self.inbox.put(_nothing)

    def enter(self, task: Task) -> None:
        outer = self.hub, self.current
        self.hub, self.current = getcurrent(), task
        # asyncio takes a running loop to belong to the thread; here it belongs to the greenlet.
        loop = _get_running_loop()
        try:
            task.runner.switch()
        finally:
            if loop is not _get_running_loop():
                _set_running_loop(loop)
            self.hub, self.current = outer


class Scheduler:
    """One node's workers: `home` runs user code, and `housekeeper` what must go on beside it."""

    def __init__(
        self,
        owner: Any,
        later: Callable[[float, Callable[[], None]], Callable[[], None]],
    ) -> None:
        #: What the tasks belong to. It is kept for the layers above.
        self.owner = owner
        #: Calls an action after some seconds, and gives a function that calls that off.
        self.later = later
        #: The standard streams, where the process is this node's alone.
        self.streams: tuple[Any, Any] | None = None
        self.home = Worker()
        self.housekeeper = Worker()

    def stop(self) -> None:
        self.home.stop()
        self.housekeeper.stop()


class UserThread(Worker):
    """The worker of a thread that is not ours, which waits as a task does: `pause` and `wake`."""

    is_branch = False

    def __init__(self) -> None:
        super().__init__(threading.get_ident())
        self.worker = self
        self.tasks: set[Task] = set()
        self._depth = 0
        is_main = threading.current_thread() is threading.main_thread()
        self._guard = CtrlCGuard(self.inbox.put) if is_main else None

    def pause(self) -> None:
        self.step()

    def wake(self, _: object = None) -> None:
        self.inbox.put(_nothing)

    def __enter__(self) -> None:
        if self._depth == 0 and self._guard is not None:
            self._guard.up()
        self._depth += 1

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            # A greenlet cannot change threads, so those that were left behind must end here.
            if self._depth == 1 and self.tasks:
                for task in list(self.tasks) if failure else ():
                    task.cancel()
                while self.tasks:
                    self.step()
        finally:
            self._depth -= 1
            if self._depth == 0 and self._guard is not None:
                self._guard.down()


class _Runner(greenlet):  # type: ignore[misc]
    """Runs tasks. One is kept for the next task, as a new greenlet costs a new frame stack."""

    task: Task | None

    def run(self) -> None:
        while True:
            assert self.task is not None
            worker = self.task.worker
            self.task.run()
            self.task = None
            hub = worker.hub
            if worker.spare is not None:
                self.parent = hub
                return
            worker.spare = self
            # A suspended frame hides what it holds from the cycle collector.
            del worker, self
            hub.switch()
            self = getcurrent()


class Task:
    """One call of user code. Subclasses say what it does and who hears how it ended."""

    #: Whether it is one of several that `par`, `parmap` or `submit` started here.
    is_branch = False
    #: Whether it turns an event loop that is idle now.
    is_free = False

    def __init__(self, scheduler: Scheduler, worker: Worker, trail: Any, context: Context) -> None:
        self.scheduler = scheduler
        self.worker = worker
        #: The calls that led to this one. It is kept for the layers above.
        self.trail = trail
        self.context = context
        #: The calls that it has started, which are cancelled with it.
        self.children: set[Cancellable] = set()
        self.runner: Any = None
        #: The life that sent this call, until its function starts.
        self.arriving_from: str | None = None
        self.cancelled = False
        #: Whether `Cancelled` has been raised in it.
        self.told = False
        self.ended = False
        self._parked = False
        self._ticket = [True]

    @property
    def owner(self) -> Task:
        """The call on whose behalf it is running."""
        return self

    def awaiting_loop(self) -> AbstractEventLoop | None:
        """The loop of the user's own coroutine that awaits the call which led to this one."""
        return None

    def adopt(self, child: Cancellable) -> None:
        self.children.add(child)
        if self.cancelled and not self.told:  # `cancel` has just gone through the children
            child.cancel()

    def work(self) -> Any:
        raise NotImplementedError

    def end(self, value: Any, error: BaseException | None) -> None:
        raise NotImplementedError

    def schedule(self) -> None:
        if isinstance(self.worker, UserThread):
            self.worker.tasks.add(self)
        self.worker.inbox.put(self._start)

    def claim(self) -> bool:
        """True for one caller only, on any thread, who then decides where it runs, if at all."""
        try:
            return self._ticket.pop()
        except IndexError:
            return False

    @property
    def is_claimed(self) -> bool:
        return not self._ticket

    def _start(self) -> None:
        gates = self.worker.gates
        if gates and self.arriving_from in gates and self._ticket:
            gates[self.arriving_from].append(self._start)
        elif self.claim():
            self.begin()

    def begin(self) -> None:
        worker = self.worker
        self.runner, worker.spare = worker.spare, None
        if self.runner is None:
            self.runner = _Runner()
        self.runner.task = self
        self.runner.gr_context = self.context
        worker.enter(self)

    def run(self) -> None:
        try:
            try:
                self.checkpoint()
                value = self.work()
            finally:
                if self.cancelled:
                    _nothing()
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and isinstance(self.worker, UserThread):
                # Ctrl-C in a callback is meant for the call that this thread waits for.
                self.worker.ready.append(partial(_throw, KeyboardInterrupt))
            self._end(None, error)
        else:
            self._end(value, None)

    def _end(self, value: Any, error: BaseException | None) -> None:
        self.ended = True
        self.end(value, error)
        self.runner = None
        if isinstance(self.worker, UserThread):
            self.worker.tasks.discard(self)
            self.worker.wake()

    def checkpoint(self) -> None:
        # Once told, it may still make calls from its `finally` blocks, and from nowhere else.
        if self.cancelled and not (self.told and sys.exception() is not None):
            self.told = True
            raise Cancelled

    def pause(self) -> None:
        """Let other tasks run until `wake`. It may return early, so callers check and loop."""
        self.checkpoint()
        loop = _get_running_loop()
        # So do redirected streams, on a node: two redirections that overlap would never be undone.
        streams = sys.stdout, sys.stderr
        is_redirected = (usual := self.scheduler.streams) is not None and streams != usual
        if is_redirected and usual is not None:
            sys.stdout, sys.stderr = usual
        self._parked = True
        self.worker.hub.switch()
        if is_redirected:
            sys.stdout, sys.stderr = streams
        if loop is not _get_running_loop():
            _set_running_loop(loop)
        self.checkpoint()

    def wake(self, _: object = None) -> None:
        self.worker.inbox.put(self._resume)

    def __enter__(self) -> None:
        self.checkpoint()

    def __exit__(self, *_: object) -> None:
        pass

    def _resume(self) -> None:
        if self._parked:
            self._parked = False
            self.worker.enter(self)

    def cancel(self) -> None:
        """From any thread. What it waits for is told at once, even if its own thread is busy."""
        if self.cancelled or self.ended:
            return
        self.cancelled = True
        if self.claim():
            self._end(None, Cancelled())
            return
        for child in list(self.children):
            child.cancel()
        self.wake()
        self.worker.interrupter.interrupt(self)

    @contextmanager
    def keeping_its_turn(self) -> Iterator[None]:
        """While a call waits before its function has started, later ones must not overtake it."""
        gates, sender = self.worker.gates, self.arriving_from
        if sender is None or sender in gates:
            yield
            return
        gates[sender] = []
        try:
            yield
        finally:
            self.worker.ready.extendleft(reversed(gates.pop(sender)))


def _throw(error: type[BaseException]) -> None:
    raise error


#: Code that starts calls or waits for them does so inside `with caller:`.
Caller = Task | UserThread

_threads = threading.local()


def current_task() -> Task | None:
    runner = getcurrent()
    return runner.task if type(runner) is _Runner else None


def current_caller() -> Caller:
    """What pauses when the calling code waits: its task, or else its thread."""
    runner = getcurrent()
    if type(runner) is _Runner and runner.task is not None:
        return runner.task
    try:
        user_thread: UserThread = _threads.user_thread
    except AttributeError:
        user_thread = _threads.user_thread = UserThread()
    return user_thread
