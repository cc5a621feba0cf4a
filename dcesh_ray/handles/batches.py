"""`batch`: calls that come at about the same time share one run of their function.

Callers join a line. The first in it *leads*: it runs the body for itself and those behind it, hands
out the results, and wakes the next leader. So batching needs no thread, and no network. A leader
that is cancelled only leaves the line, and the next one runs the others' items again.
"""

from __future__ import annotations

import asyncio
import functools
import inspect
from _thread import allocate_lock
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sized
from contextlib import suppress
from itertools import islice
from time import monotonic
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.callables import RemoteCallable
from dcesh_ray.handles.context import find_node
from dcesh_ray.scheduler import current_caller, current_task
from dcesh_ray.scheduler.coroutines import loop_for_waiting
from dcesh_ray.scheduler.waiting import await_in_time, soon_if_open, wait_until
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.serialize.pointers import is_async


class _Item:
    """One caller's arguments, and then what came of them."""

    value: Any = None
    error: Exception | None = None
    is_done = False

    def __init__(self, row: Args, wake: Callable[[], object]) -> None:
        self.row, self.wake = row, wake

    def result(self) -> Any:
        if self.error is None:
            return self.value
        raise vars(self).pop("error")


class Batcher:
    """The lines of one batched function: one for each node, and for a method each instance."""

    def __init__(
        self, name: str, parameters: list[tuple[str, bool]], size: int, wait: float
    ) -> None:
        """`parameters` has each one's name, and whether it must be given by keyword."""
        self._fields = name, parameters, size, wait
        self._name, self.size, self.wait = name, size, wait
        self._count = len(parameters)
        self._keywords = [name for name, is_keyword in parameters if is_keyword]
        self._is_method = parameters[0][0] in ("self", "cls")
        self._lines: dict[Hashable, deque[_Item]] = {}
        self._lock = allocate_lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Batcher, self._fields

    def join(self, body: Any, args: Args, kwargs: Kwargs, wake: Callable[[], object]) -> _Place:
        if kwargs or self._keywords or len(args) != self._count:
            bound = inspect.signature(body).bind(*args, **kwargs)
            bound.apply_defaults()
            args = tuple(bound.arguments.values())
        item, key = _Item(args, wake), (find_node(), self._is_method and id(args[0]))
        with self._lock:
            line = self._lines.setdefault(key, deque())
            line.append(item)
            if self.wait and len(line) == self.size:
                line[0].wake()
        # A call in a line holds none of a locus's `max_concurrency` threads, or those would cap it.
        if (task := current_task()) is not None and (free := task.owner.on_done) is not None:
            task.owner.on_done = None
            free()
        return _Place(self, key, line, item)

    def leave(self, key: Hashable, line: deque[_Item], items: list[_Item]) -> None:
        """Take these out of the line, and wake them and whoever now leads."""
        with self._lock:
            for item in items:
                with suppress(ValueError):
                    line.remove(item)
                    item.wake()
            if line:
                line[0].wake()
            elif self._lines.get(key) is line:
                del self._lines[key]

    def front_of(self, line: deque[_Item]) -> list[_Item]:
        with self._lock:
            return list(islice(line, self.size))

    def arguments_for(self, items: list[_Item]) -> tuple[list[Any], Kwargs]:
        columns: list[Any] = [list(each) for each in zip(*(i.row for i in items), strict=True)]
        if self._is_method:
            columns[0] = columns[0][0]
        split = self._count - len(self._keywords)
        return columns[:split], dict(zip(self._keywords, columns[split:], strict=True))

    def hand_out(self, items: list[_Item], results: Any) -> None:
        is_list = isinstance(results, Sized) and not isinstance(
            results, Mapping | set | str | bytes
        )
        values = []
        with suppress(TypeError):  # An array with no dimensions has a `__len__` that raises.
            values = list(results) if is_list else []
        for index, item in enumerate(items):
            if len(values) == len(items):
                item.value = values[index]
            else:
                gave = f"{len(values)} results" if values else f"a {type(results).__name__}"
                item.error = DceshError(
                    f"the batched function `{self._name}` was given {len(items)} items, and gave "
                    f"{gave}. It must return a list with one result for each"
                )
            item.is_done = True


class _Place:
    """One caller's place in a line."""

    def __init__(self, batcher: Batcher, key: Hashable, line: deque[_Item], item: _Item) -> None:
        self._batcher, self._key, self.line, self.item = batcher, key, line, item
        self._batch: list[_Item] = []
        self._groups: list[list[_Item]] = []
        self._full_at = monotonic() + batcher.wait

    def is_called(self) -> bool:
        """Say whether the caller has its result, or must now lead."""
        with suppress(IndexError):
            return self.item.is_done or self.line[0] is self.item
        return True

    def is_full(self) -> bool:
        return len(self.line) >= self._batcher.size

    def seconds_to_fill(self) -> float:
        return self._full_at - monotonic()

    def groups(self) -> Iterator[list[_Item]]:
        """Give the batch, and after each `fail` the two halves of the group that has failed."""
        self._batch = self._batcher.front_of(self.line)
        self._groups = [self._batch]
        while self._groups:
            yield self._groups.pop()

    def fail(self, group: list[_Item], error: Exception) -> None:
        if len(group) > 1:
            self._groups += group[len(group) // 2 :], group[: len(group) // 2]
        else:
            hide_our_frames(error)
            group[0].error, group[0].is_done = error, True

    def leave(self) -> None:
        done = [item for item in self._batch if item.is_done]
        if self._batch or not self.item.is_done:
            self._batcher.leave(self._key, self.line, [*done, self.item])


def batched(body: Any, size: int, wait: float) -> Callable[..., Any]:
    if isinstance(body, RemoteCallable) or not inspect.isfunction(body):
        raise TypeError(
            f"batch goes on a plain function or method, under any @dc.at(...), and got {body!r:.60}"
        )
    parameters = list(inspect.signature(body).parameters.values())
    names = [each.name for each in parameters]
    is_open = any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters)
    if is_open or names in ([], ["self"], ["cls"]):
        raise TypeError(
            f"`{name_of(body)}` cannot be batched: it needs named parameters, each to get a list"
        )
    kinds = [(each.name, each.kind is each.KEYWORD_ONLY) for each in parameters]
    batcher = Batcher(name_of(body), kinds, size, wait)

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        return _call(batcher, body, args, kwargs)

    @calls_user_code
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await _call_async(batcher, body, args, kwargs)

    return functools.wraps(body)(call_async if is_async(body) else call)


@calls_user_code
def _call(batcher: Batcher, body: Any, args: Args, kwargs: Kwargs) -> Any:
    place = batcher.join(body, args, kwargs, current_caller().wake)
    try:
        wait_until(place.is_called)
        if not place.item.is_done:
            _let_others_join(place)
            for group in place.groups():
                columns, keywords = batcher.arguments_for(group)
                try:
                    batcher.hand_out(group, body(*columns, **keywords))
                except Exception as error:
                    place.fail(group, error)
    finally:
        place.leave()
    return place.item.result()


def _let_others_join(place: _Place) -> None:
    task, seen = current_task(), 0
    # The calls that have come to this thread start first. Each turn may bring more.
    while task is not None and seen < len(place.line) and not task.worker.is_idle():
        seen = len(place.line)
        task.wake()
        task.pause()
        if place.is_full():
            return
    if (seconds := place.seconds_to_fill()) > 0:
        wait_until(place.is_full, seconds)


@calls_user_code
async def _call_async(batcher: Batcher, body: Any, args: Args, kwargs: Kwargs) -> Any:
    woken = asyncio.Event()

    async def until(is_ready: Callable[[], bool]) -> None:
        while not is_ready():
            await await_in_time(woken)
            woken.clear()

    wake = functools.partial(soon_if_open, loop_for_waiting(), woken.set)
    place = batcher.join(body, args, kwargs, wake)
    try:
        await until(place.is_called)
        if not place.item.is_done:
            seen = 0
            while seen < len(place.line) and not place.is_full():
                seen = len(place.line)
                await asyncio.sleep(0)
            if (seconds := place.seconds_to_fill()) > 0:
                with suppress(TimeoutError):
                    await asyncio.wait_for(until(place.is_full), seconds)
            for group in place.groups():
                columns, keywords = batcher.arguments_for(group)
                try:
                    batcher.hand_out(group, await body(*columns, **keywords))
                except Exception as error:
                    place.fail(group, error)
    finally:
        place.leave()
    return place.item.result()
