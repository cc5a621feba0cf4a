"""`batch`: calls that come at about the same time share one run of their function.

Callers join a line. When no run is under way, the first in the line *leads*: it lets others join,
starts the run, and then waits like any of them.

A run belongs to no caller. It is a task, a thread or an asyncio task of its own, with a new chain
and an empty context, so no caller's timeout, cancellation or context variables reach it. It is
cancelled only when all its callers have left. Only a durable object's own batches are different:
each has one item, and is part of the call that has the object's turn and will save it.
"""

from __future__ import annotations

import asyncio
import functools
import inspect
import threading
from _thread import allocate_lock
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.batch_items import Batch, Item, Options
from dcesh_ray.handles.callables import RemoteCallable
from dcesh_ray.handles.context import current_node, find_node
from dcesh_ray.handles.jobs import Branch
from dcesh_ray.node.origin import without_calls
from dcesh_ray.node.steps import CallIn
from dcesh_ray.scheduler import Cancelled, Task, UserThread, current_caller, current_task
from dcesh_ray.scheduler.chains import new_chain
from dcesh_ray.scheduler.coroutines import loop_for_waiting
from dcesh_ray.scheduler.waiting import await_in_time, soon_if_open, wait_until
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.serialize.pointers import is_async


def batched(body: Any, size: int, wait: float, splits: bool) -> Callable[..., Any]:
    if isinstance(body, RemoteCallable) or not inspect.isfunction(body):
        raise TypeError(
            f"batch goes on a plain function or method, under any @dc.at(...), and got {body!r:.60}"
        )
    if inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body):
        raise TypeError(
            f"`{name_of(body)}` cannot be batched, as it is a generator. Have it return a list "
            "with one result for each item, or batch a function that makes one step"
        )
    parameters = list(inspect.signature(body).parameters.values())
    names = [each.name for each in parameters]
    is_open = any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters)
    if is_open or names in ([], ["self"], ["cls"]):
        raise TypeError(
            f"`{name_of(body)}` cannot be batched: it needs named parameters, each to get a list"
        )
    keywords = tuple(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)
    is_method = names[0] in ("self", "cls")
    batcher = Batcher(Options(name_of(body), len(names), keywords, is_method, size, wait, splits))

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        return _call(batcher, body, args, kwargs)

    @calls_user_code
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await _call_async(batcher, body, args, kwargs)

    return functools.wraps(body)(call_async if is_async(body) else call)


class _Line:
    """The callers that can share a run. Its batcher's lock guards it."""

    def __init__(self, key: Hashable) -> None:
        self.key = key
        self.waiting: deque[Item] = deque()
        self.run: _Run | None = None


class Batcher:
    """The lines of one batched function: one for each node, instance and user's event loop."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._lines: dict[Hashable, _Line] = {}
        self._lock = allocate_lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Batcher, (self.options,)

    def row_of(self, body: Any, args: Args, kwargs: Kwargs) -> Args:
        if not (kwargs or self.options.keywords) and len(args) == self.options.arity:
            return args
        bound = inspect.signature(body).bind(*args, **kwargs)
        bound.apply_defaults()
        return tuple(bound.arguments.values())

    def join(self, item: Item, loop: asyncio.AbstractEventLoop | None) -> _Line:
        key = find_node(), self.options.is_method and id(item.row[0]), loop
        with self._lock:
            if (line := self._lines.get(key)) is None:
                line = self._lines[key] = _Line(key)
            line.waiting.append(item)
            if self.options.wait and len(line.waiting) == self.options.size:
                line.waiting[0].wake()
        return line

    def leave(self, line: _Line, item: Item) -> None:
        """Withdraw an item that has no result yet, and cancel a run that nobody waits for."""
        with self._lock:
            if item.is_done or not item.is_wanted:
                return
            item.is_wanted = False
            with suppress(ValueError):
                line.waiting.remove(item)
            self._move_on(line)
            run = line.run
        if run is not None and not any(it.is_wanted and not it.is_done for it in run.batch.items):
            run.cancel()

    def take_run(self, line: _Line, leader: Item) -> _Run | None:
        """Make the front of the line its next run, unless `leader` has been withdrawn meanwhile."""
        with self._lock:
            if not leader.is_wanted:
                return None
            count = min(len(line.waiting), self.options.size)
            batch = Batch(self.options, [line.waiting.popleft() for _ in range(count)])
            line.run = _Run(batch, partial(self._end_run, line))
            return line.run

    def _end_run(self, line: _Line) -> None:
        with self._lock:
            line.run = None
            self._move_on(line)

    def _move_on(self, line: _Line) -> None:
        if line.run is not None:
            return
        if line.waiting:
            line.waiting[0].wake()
        elif self._lines.get(line.key) is line:
            del self._lines[line.key]


class _Seat:
    """One caller's place in a line."""

    def __init__(
        self, batcher: Batcher, item: Item, loop: asyncio.AbstractEventLoop | None = None
    ) -> None:
        self._batcher, self.item = batcher, item
        self._full_at = monotonic() + batcher.options.wait
        self.line = batcher.join(item, loop)
        task = current_task()
        self._owner = owner = None if task is None else task.owner
        if owner is not None:
            # A cancelled task cannot unwind while the run has its thread, so it leaves as a child.
            owner.adopt(self)
            # A waiting call holds none of the `max_concurrency` threads, or they would cap a batch.
            if (free := owner.on_done) is not None:
                owner.on_done = None
                free()

    def is_called(self) -> bool:
        """Say whether the caller has its result, or must now lead."""
        with suppress(IndexError):
            return self.item.is_done or (
                self.line.run is None and self.line.waiting[0] is self.item
            )
        return False

    def is_full(self) -> bool:
        return len(self.line.waiting) >= self._batcher.options.size

    def seconds_to_fill(self) -> float:
        return self._full_at - monotonic()

    def take_run(self) -> _Run | None:
        return self._batcher.take_run(self.line, self.item)

    def cancel(self) -> None:
        self._batcher.leave(self.line, self.item)
        if not self.item.is_done:
            self.item.fail(Cancelled())

    def leave(self) -> None:
        self._batcher.leave(self.line, self.item)
        if self._owner is not None:
            self._owner.children.discard(self)


@calls_user_code
def _call(batcher: Batcher, body: Any, args: Args, kwargs: Kwargs) -> Any:
    caller = current_caller()
    item = Item(batcher.row_of(body, args, kwargs), caller.wake)
    if _is_on_durable(batcher, item):
        _serve(Batch(batcher.options, [item]), body)
        return item.result()
    with caller:
        place = _Seat(batcher, item)
        try:
            wait_until(place.is_called)
            if not item.is_done:
                _let_others_join(place)
                if (run := place.take_run()) is not None:
                    run.start(_serve, body, None)
                wait_until(lambda: item.is_done)
        finally:
            place.leave()
    return item.result()


def _is_on_durable(batcher: Batcher, item: Item) -> bool:
    """Say whether this is a method of the durable object that the current call is using."""
    if not batcher.options.is_method or (task := current_task()) is None:
        return False
    gate = task.owner.gate if isinstance(task.owner, CallIn) else None
    return gate is not None and gate.guards(item.row[0])


def _let_others_join(place: _Seat) -> None:
    task, seen = current_task(), 0
    # The calls that have come to this thread start first. Each turn may bring more.
    while task is not None and seen < len(place.line.waiting) and not task.worker.is_idle():
        seen = len(place.line.waiting)
        task.wake()
        task.pause()
        if place.is_full():
            return
    if (seconds := place.seconds_to_fill()) > 0:
        wait_until(place.is_full, seconds)


@calls_user_code
async def _call_async(batcher: Batcher, body: Any, args: Args, kwargs: Kwargs) -> Any:
    woken, loop, task = asyncio.Event(), loop_for_waiting(), _task_of_the_node()

    async def until(is_ready: Callable[[], bool]) -> None:
        while not is_ready():
            await await_in_time(woken)
            woken.clear()

    # A loop of the user's may close at any time, and its run with it, so it has a line of its own.
    users_loop = None if task is not None and task.owner is not task else loop
    item = Item(batcher.row_of(body, args, kwargs), partial(soon_if_open, loop, woken.set))
    if _is_on_durable(batcher, item):
        await _serve_async(Batch(batcher.options, [item]), body)
        return item.result()
    place = _Seat(batcher, item, users_loop)
    try:
        await until(place.is_called)
        if not item.is_done:
            seen = 0
            while seen < len(place.line.waiting) and not place.is_full():
                seen = len(place.line.waiting)
                await asyncio.sleep(0)
            if (seconds := place.seconds_to_fill()) > 0:
                with suppress(TimeoutError):
                    await asyncio.wait_for(until(place.is_full), seconds)
            if (run := place.take_run()) is not None:
                run.start(_serve_async, body, users_loop)
            await until(lambda: item.is_done)
    finally:
        place.leave()
    if isinstance(item.error, Cancelled):
        raise asyncio.CancelledError
    return item.result()


def _task_of_the_node() -> Task | None:
    """Return the current task, unless it is on a user's thread, where no task can outlast it."""
    task = current_task()
    return None if task is None or isinstance(task.worker, UserThread) else task


@calls_user_code
def _serve(batch: Batch, body: Any) -> None:
    for group, columns, keywords in batch.runs():
        try:
            batch.hand_out(group, body(*columns, **keywords))
        except Exception as error:
            batch.fail(group, error)


@calls_user_code
async def _serve_async(batch: Batch, body: Any) -> None:
    for group, columns, keywords in batch.runs():
        try:
            batch.hand_out(group, await body(*columns, **keywords))
        except Exception as error:
            batch.fail(group, error)


class _RunTask(Branch):
    #: The body's calls to its own pool stay plain calls.
    is_branch = False

    def __init__(self, leader: Task, on_end: Callable[[Any], None]) -> None:
        super().__init__(current_node(), leader, on_end, new_chain(), is_job=False)
        self.starter, self.given = None, Context()
        # Prints still find their driver. But the origin names no call there, as callbacks would run
        # on that call's thread and in its context.
        self.origin = without_calls(self.origin)


class _Run:
    """The body's work on one batch."""

    def __init__(self, batch: Batch, on_end: Callable[[], None]) -> None:
        self.batch, self._on_end = batch, on_end
        self._stop: Callable[[], object] | None = None

    def start(self, serve: Any, body: Any, loop: asyncio.AbstractEventLoop | None) -> None:
        work = partial(serve, self.batch, body)
        try:
            if loop is not None:
                # A task that the leader made itself would count as part of the leader's call.
                loop.call_soon(self._start_on_loop, loop, work, context=Context())
            elif (leader := _task_of_the_node()) is not None:
                task = _RunTask(leader, lambda ended: self._finish(ended.result))
                task.start(serve, (self.batch, body), {})
                self._stop = task.cancel
            else:
                self._start_thread(partial(Context().run, self._finish, work))
        except Exception as error:  # The node has closed, or no more threads can start.
            self._end(error)

    def _start_on_loop(self, loop: asyncio.AbstractEventLoop, work: Callable[[], Any]) -> None:
        task = loop.create_task(work())
        task.add_done_callback(lambda ended: self._finish(ended.result))
        self._stop = partial(soon_if_open, loop, task.cancel)

    def _start_thread(self, work: Callable[[], None]) -> None:
        if (node := find_node()) is not None:
            node.scheduler.start_thread("dcesh-batch", work)
        else:
            threading.Thread(target=work, name="dcesh-batch", daemon=True).start()

    def cancel(self) -> None:
        """Stop the body, from any thread. A plain thread cannot be stopped, and runs to its end."""
        if (stop := self._stop) is not None:
            stop()

    def _finish(self, outcome: Callable[[], object]) -> None:
        try:
            outcome()
        except (Cancelled, asyncio.CancelledError):
            self._end(CancelledError("the run of this call's batch was cancelled"))
        except BaseException as error:
            hide_our_frames(error)
            self._end(error)
        else:
            self._end(None)

    def _end(self, error: BaseException | None) -> None:
        self._stop = None
        if error is not None:
            self.batch.abort(error)
        self._on_end()
