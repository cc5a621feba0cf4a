"""One node's workers, and which of them takes a call."""

from __future__ import annotations

import threading
import weakref
from _thread import allocate_lock
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray._cpython import hand_down
from dcesh_ray.integrations import Mode
from dcesh_ray.scheduler.caller_state import CallerStates
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.settings import CallSettings
from dcesh_ray.scheduler.worker import Worker, reraise


class Scheduler:
    """A node's workers: `home` runs user code, and `housekeeper` runs what goes on beside it."""

    def __init__(
        self,
        owner: Any,
        later: Callable[[float, Callable[[], None]], Callable[[], None]],
        crash: Callable[[BaseException], None] = reraise,
    ) -> None:
        #: The node that the tasks belong to. Only the layers above use it.
        self.owner = owner
        #: Calls an action after some seconds, and returns a function that cancels the timer.
        self.later = later
        #: The threads that have been started for the node, and are still running or referenced.
        self.started: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
        #: Whether its threads must say whose they are, as other nodes share the process.
        self.hands_down_owner = False
        #: Modes of our own, beside those of the integrations.
        self.modes: tuple[Mode, ...] = ()
        #: The usual `sys.stdout` and `sys.stderr`, if `home` is alone in using them.
        self.streams: tuple[Any, Any] | None = None
        #: Ends the node, when an error of ours has ended one of its threads.
        self.crash = crash
        self.home = Worker(crash)
        self.housekeeper = Worker(crash)
        #: With `max_concurrency`, calls run on these in place of `home`.
        self.threads: Threads | None = None
        #: Maps a chain's id to its calls here that have waited or made calls, the innermost last.
        self.chains: dict[int, list[Any]] = {}
        self.caller_states = CallerStates()

    @property
    def is_busy(self) -> bool:
        return self.home.current is not None if self.threads is None else self.threads.are_busy

    def join_chain(self, call: Any) -> None:
        self.chains.setdefault(call.chain[-1], []).append(call)

    def leave_chain(self, call: Any) -> None:
        calls = self.chains.get(call.chain[-1], [])
        if calls and calls[-1] is call:
            calls.pop()
        elif call in calls:
            calls.remove(call)
        if not calls:
            self.chains.pop(call.chain[-1], None)

    def waiting_for(self, chain: Chain) -> Any:
        """Return the nearest call here that waits for a call of `chain`, or None."""
        for number in reversed(chain):
            for call in reversed(self.chains.get(number, ())):
                if not call.cancelled:
                    return call
        return None

    def allow_threads(self, most: int | None, prepare: Callable[[], object] = int) -> None:
        """Run up to `most` calls at once, on threads that each start with `prepare`."""
        if most is not None:
            self.threads = Threads(self, most, prepare)

    def start_thread(self, name: str, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, name=name, daemon=True)
        if self.hands_down_owner:
            hand_down(thread, self.owner)
        thread.start()
        self.started.add(thread)
        return thread

    @property
    def workers(self) -> list[Worker]:
        return [self.home, self.housekeeper, *(self.threads.workers if self.threads else ())]

    def stop(self) -> None:
        for worker in self.workers:
            worker.stop()


class Threads:
    """Runs up to `most` calls at once, each on a worker that is its own until it ends.

    A worker on which a calling thread has left modes set takes only that thread's calls. What is in
    a `threading.local`, such as a database connection, may work on no other thread.
    """

    def __init__(self, scheduler: Scheduler, most: int, prepare: Callable[[], object]) -> None:
        """Have each thread call `prepare` as it starts."""
        self.workers: list[Worker] = []
        self._scheduler, self._most, self._prepare = scheduler, most, prepare
        #: The worker that came back last is used first, so successive calls share a thread.
        self._idle: list[Worker] = []
        self._queue: deque[Any] = deque()
        self._lock = allocate_lock()

    @property
    def are_busy(self) -> bool:
        return len(self.workers) - len(self._idle) >= self._most

    def submit(self, task: Any) -> bool:
        """Give `task` to a free worker. Return False if it has to wait for one."""
        with self._lock:
            if self.are_busy:
                self._queue.append(task)
                return False
            worker = self._take_worker(task.chain)
        self._hand(task, worker)
        return True

    def _take_worker(self, chain: Chain) -> Worker:
        state = self._scheduler.caller_states.of_thread(chain)
        own = (worker for worker in list(state.modes if state else ()) if worker in self._idle)
        free = (worker for worker in reversed(self._idle) if worker.serves() is None)
        if (worker := next(own, None) or next(free, None)) is None:
            return self._start()
        self._idle.remove(worker)
        return worker

    def _start(self) -> Worker:
        self.workers.append(worker := Worker(self._scheduler.crash))
        self._scheduler.start_thread("dcesh-call", partial(self._serve, worker))
        return worker

    def _serve(self, worker: Worker) -> None:
        self._prepare()
        worker.serve()

    def _hand(self, task: Any, worker: Worker) -> None:
        def start() -> None:
            if task.claim():
                task.worker, task.on_done = worker, lambda: self._finished(worker)
                task.begin()
            else:
                self._finished(worker)

        worker.inbox.put(start)

    def _finished(self, worker: Worker) -> None:
        with self._lock:
            self._idle.append(worker)
            if not self._queue:
                return
            task = self._queue.popleft()
            worker = self._take_worker(task.chain)
        self._hand(task, worker)


class _Block:
    """Stands in a chain for a `with` whose body is on another node.

    The calls that the body makes to this node then start from the block's settings.
    """

    def __init__(self, scopes: Scopes, chain: Chain, settings: CallSettings) -> None:
        self._scopes = weakref.ref(scopes)
        self.chain = chain
        self.settings = settings

    @property
    def cancelled(self) -> bool:
        return self._scopes() is None


class Scopes:
    """The settings that one object's calls have left open, in a generator or a `with` block."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._blocks: list[_Block] = []
        #: The settings of a generator between two steps.
        self.suspended: CallSettings | None = None

    def open_block(self, chain: Chain, settings: CallSettings) -> None:
        settings.context = settings.own_context.copy()
        self._blocks.append(block := _Block(self, chain, settings))
        self._scheduler.join_chain(block)

    def close_block(self, chain: Chain) -> CallSettings | None:
        """Close the innermost block of `chain`, or else of any chain, and return its settings."""
        blocks = [block for block in self._blocks if block.chain[-1] == chain[-1]] or self._blocks
        if not blocks:
            return None
        self._blocks.remove(block := blocks[-1])
        self._scheduler.leave_chain(block)
        return block.settings
