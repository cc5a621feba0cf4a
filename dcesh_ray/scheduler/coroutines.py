"""Running an `async def` on a node's thread, which serves other calls while the loop is idle.

A worker has one event loop, so that coroutines can share events, queues and sessions. A plain
remote call inside a coroutine holds that loop up; calls that come meanwhile get a loop of their
own, as one of them may be what it waits for.
"""

from __future__ import annotations

import asyncio
import selectors
import sys
import threading
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from contextvars import Context
from functools import partial
from types import CoroutineType
from typing import Any

from dcesh_ray._cpython import put_loop_aside, running_loop, selector_of, take_loop_up
from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.scheduler.chains import Chain, new_chain
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.settings import rebased
from dcesh_ray.scheduler.task import Task, current_task
from dcesh_ray.scheduler.waiting import soon_if_open, wait_until
from dcesh_ray.scheduler.worker import UserThread, Worker

_LONGEST_WATCH = 1.0
_STOP_POLL_SECONDS = 0.001


def _select_pausing(select: Callable[[float | None], Any], timeout: float | None = None) -> Any:
    """Pause the task that turns the loop, where `select` would block its thread."""
    task = current_task()
    if task is None:
        return select(timeout)
    ready = select(0)
    if ready or (timeout is not None and timeout <= 0 and task.worker.is_idle()):
        return ready
    if not isinstance(task, _Engine):
        # This task may be cancelled, and then nobody would end the watching thread.
        timeout = _LONGEST_WATCH if timeout is None else min(timeout, _LONGEST_WATCH)
    selected: Future[Any] = Future()

    def watch() -> None:
        try:
            selected.set_result(select(timeout))
        except Exception as error:
            selected.set_exception(error)
        task.wake()

    if timeout is not None and timeout <= 0:
        watch()  # A busy loop still lets the node's other tasks have a turn.
    else:
        task.scheduler.start_thread("dcesh-select", watch)
    task.is_free = True
    task.pause()
    wait_until(selected.done, obeys_timeout=False)
    task.is_free = False
    return selected.result()


class _Selector(selectors.DefaultSelector):
    def select(self, timeout: float | None = None) -> Any:
        return _select_pausing(super().select, timeout)


class _PausingLoop(asyncio.SelectorEventLoop):
    """A loop that wakes when another call gives it work, as `Event.set` does."""

    def __init__(self) -> None:
        super().__init__(_Selector())

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        return self._waking(super().call_soon(callback, *args, context=context))

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        return self._waking(super().call_at(when, callback, *args, context=context))

    def _waking(self, handle: asyncio.Handle) -> asyncio.Handle:
        if running_loop() is not self and self.is_running():
            self.call_soon_threadsafe(int)
        return handle


def make_new_loops_pause() -> None:
    """Keep `asyncio.run` from blocking a node. This is only for a node's own process."""

    def new_event_loop() -> asyncio.AbstractEventLoop:
        return _PausingLoop()

    if sys.version_info < (3, 14):

        class Policy(asyncio.DefaultEventLoopPolicy):
            def new_event_loop(self) -> asyncio.AbstractEventLoop:
                return new_event_loop()

        asyncio.set_event_loop_policy(Policy())
    else:  # Policies are deprecated.
        asyncio.new_event_loop = asyncio.events.new_event_loop = new_event_loop


def loop_for_waiting() -> asyncio.AbstractEventLoop:
    """Return the running loop, for a coroutine that is about to wait for another node.

    In the user's process `asyncio.run` makes Python's own loop. On a node's thread, that one loop
    pauses from now on, as it would otherwise keep out the callbacks that it waits for.
    """
    loop, task = asyncio.get_running_loop(), current_task()
    if not (task is None or isinstance(loop, _PausingLoop) or type(task.worker) is UserThread):
        selector = selector_of(loop)
        if selector is not None and "select" not in vars(selector):
            selector.select = partial(_select_pausing, selector.select)
    return loop


class _Loop(_PausingLoop):
    """Runs each step of a coroutine through `around`."""

    def __init__(self, around: Callable[..., None]) -> None:
        super().__init__()
        self._around = around

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        if isinstance(getattr(callback, "__self__", None), asyncio.Task):
            return super().call_soon(self._around, callback, *args, context=context)
        return super().call_soon(callback, *args, context=context)


class _Engine(Task):
    """The task that turns a loop. It acts for whichever call made the coroutine that is running."""

    def __init__(self, first: Task, is_lasting: bool) -> None:
        super().__init__(first.scheduler, first.worker, (), first.chain, Context())
        self.loop = _Loop(self._step)
        self.loop.set_task_factory(self._make_task)
        self.is_free = True
        self._is_lasting = is_lasting
        self._calls = 0
        self._owners: weakref.WeakKeyDictionary[Any, Task] = weakref.WeakKeyDictionary()
        self.worker.engines.append(self)
        self.schedule()

    @property
    def owner(self) -> Task:
        running = asyncio.current_task(self.loop)
        return self if running is None else self._owners.get(running, self)

    def prepare(self) -> None:
        # The engine took its first call's chain only to get that call's thread.
        self.scheduler.leave_chain(self)

    def close_settings(self, error: BaseException | None) -> None:
        """Do nothing, as each step has already passed its settings to its own call."""

    @calls_user_code
    def _step(self, step: Any, *args: Any) -> None:
        """Run one step of a coroutine, with the modes of its call."""
        owner = self._owners.get(step.__self__)
        if owner is None or owner is self or owner.ended:
            step(*args)
            return
        settings = owner.settings
        before = self.settings.modes = self.lane.show(settings.modes, self.scheduler.modes)
        self.chain = owner.chain
        self.scheduler.join_chain(self)
        try:
            step(*args)
        finally:
            self.scheduler.leave_chain(self)
            self.put_settings_aside()
            settings.modes = rebased(settings.modes, before, self.settings.modes)

    def _make_task(self, loop: Any, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
        made = asyncio.Task(coroutine, loop=loop, **options)
        self._owners[made] = (current_task() or self).owner
        return made

    def add(
        self, coroutine: Coroutine[Any, Any, Any], context: Context | None
    ) -> asyncio.Task[Any]:
        self._calls += 1
        main = self.loop.create_task(coroutine, context=context)
        main.add_done_callback(self._finished)
        return main

    def _finished(self, _: object) -> None:
        self._calls -= 1
        if not (self._calls or self._is_lasting) and self in self.worker.engines:
            self.worker.engines.remove(self)
            self.loop.stop()

    def checkpoint(self) -> None:
        if (owner := self.owner) is not self:
            owner.checkpoint()

    def cancel(self) -> None:
        """Do nothing, as an engine ends with its last call."""

    @calls_user_code
    def work(self) -> None:
        self.is_free = False
        while self in self.worker.engines:
            # asyncio raises these two errors out of the loop, as well as in their own coroutine.
            with suppress(KeyboardInterrupt, SystemExit):
                self.loop.run_forever()
        leftovers = asyncio.all_tasks(self.loop)
        if [leftover for leftover in leftovers if leftover.cancel()]:
            self.loop.run_until_complete(asyncio.wait(leftovers))

    def end(self, value: Any, error: BaseException | None) -> None:
        self.loop.close()


def stop_event_loops(scheduler: Scheduler) -> None:
    """End the node's lasting loops, cancel what is left on them, and wait for that."""
    engines = [engine for worker in scheduler.workers for engine in worker.engines]
    for engine in engines:
        engine.worker.engines.remove(engine)
        soon_if_open(engine.loop, engine.loop.stop)
    wait_until(lambda: all(engine.ended for engine in engines), poll=_STOP_POLL_SECONDS)


@calls_user_code
def invoke(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call `function`. If it gives a coroutine, run that to its end."""
    value = function(*args, **kwargs)
    return run_coroutine(value, is_all=True) if type(value) is CoroutineType else value


@calls_user_code
def run_coroutine(coroutine: Coroutine[Any, Any, Any], is_all: bool = False) -> Any:
    """Run `coroutine` to its end, and let other tasks run meanwhile.

    With `is_all`, the coroutine is all that its task does, so a result is returned even if the task
    has been cancelled.
    """
    task = current_task()
    try:
        return _run_alone(coroutine) if task is None else _run_in(task, coroutine, is_all)
    except BaseException as error:
        hide_our_frames(error, also=("asyncio", "concurrent.futures"))
        raise


def _run_in(task: Task, coroutine: Coroutine[Any, Any, Any], is_all: bool) -> Any:
    main: Any
    if (awaiting := task.awaiting_loop()) is not None:
        # A callback for a coroutine that awaits this call belongs on that coroutine's loop.
        main = asyncio.run_coroutine_threadsafe(coroutine, awaiting)
        cancel: Callable[[], object] = main.cancel
    else:
        engines = task.worker.engines
        is_lasting = not engines and not isinstance(task.worker, UserThread)
        free = (e for e in engines if e.is_free and not e.is_held_back)
        engine = next(free, None) or _Engine(task, is_lasting)
        main = engine.add(coroutine, task.context if task.is_scoped else None)

        def cancel() -> None:
            engine.loop.call_soon_threadsafe(main.cancel)

    main.add_done_callback(task.wake)
    task.coroutine = task.coroutine or coroutine
    try:
        wait_until(main.done, obeys_timeout=False)
    except BaseException:
        if not main.done():
            cancel()
        wait_until(main.done, obeys_timeout=False)
        # asyncio logs an exception that nobody asks for. A result is returned, as the callee may
        # have to undo it.
        if main.cancelled() or main.exception() is not None or not is_all:
            raise
    finally:
        if task.coroutine is coroutine:
            task.coroutine = None
    return main.result()


def _run_alone(coroutine: Coroutine[Any, Any, Any]) -> Any:
    outer = put_loop_aside()
    try:
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            return runner.run(coroutine)
    finally:
        take_loop_up(outer)


class BackgroundTask(Task):
    """Runs `action`, which may wait. A failure is reported as a thread's would be."""

    def __init__(
        self, scheduler: Scheduler, worker: Worker, action: Callable[[], object], chain: Chain = ()
    ) -> None:
        super().__init__(scheduler, worker, (), chain or new_chain(), Context())
        self._action = action

    def work(self) -> Any:
        return invoke(self._action, (), {})

    def end(self, value: Any, error: BaseException | None) -> None:
        if error is not None:
            hide_our_frames(error)
            details = (type(error), error, error.__traceback__, threading.current_thread())
            threading.excepthook(threading.ExceptHookArgs(details))
