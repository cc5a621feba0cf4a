"""`stream`: reading a remote generator or iterable whose home runs ahead."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterable, Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any, Generic, Self, TypeVar, cast

from dcesh_ray._clock import monotonic
from dcesh_ray._frames import calls_user_code, hide_our_frames, hiding_our_frames
from dcesh_ray.handles.methods import method_request
from dcesh_ray.handles.refs import FarRef, Ref
from dcesh_ray.node import Node
from dcesh_ray.node.application import STREAM_BYTES
from dcesh_ray.node.messages import Credit
from dcesh_ray.scheduler import current_caller, run_coroutine
from dcesh_ray.scheduler.chains import branch_of
from dcesh_ray.scheduler.coroutines import loop_for_waiting
from dcesh_ray.scheduler.waiting import (
    await_in_time,
    soon_if_open,
    wait_until,
)
from dcesh_ray.serialize.operations import STREAM
from dcesh_ray.serialize.payloads import size_of
from dcesh_ray.serialize.pointers import Homebound

T = TypeVar("T")

#: `close` waits this long for the producer to end the item that it is making, and then cancels it.
_STOP_SECONDS = 1.0
# A reader that takes half its items in less time gives credit for all of them in one message.
_TRIP_SECONDS = 0.0003


@hiding_our_frames
def stream(iterable: Iterable[T] | AsyncIterable[T], *, ahead: int = 64) -> Stream[T]:
    """An iterator over a remote generator or iterable, whose home runs `ahead` of the reader.

    It also serves `async for` and `with`. Closing or dropping it stops the producer.
    """
    if not isinstance(ahead, Integral) or isinstance(ahead, bool):
        raise TypeError(f"ahead is a whole number of items, not {ahead!r}")
    if ahead < 1:
        raise ValueError(f"ahead is 1 or more, not {ahead}")
    if not any(hasattr(type(iterable), name) for name in ("__iter__", "__aiter__", "__getitem__")):
        raise TypeError(f"stream needs a generator or an iterable, and got {iterable!r:.80}")
    # The ranks of a group take each step together, so none can run ahead.
    is_on_one = isinstance(iterable, FarRef) and not iterable._is_on_every_rank
    if is_on_one and isinstance(pointer := cast(FarRef, iterable)._pointer(), Ref):
        return RemoteStream(pointer, int(ahead))
    return LocalStream(iterable)


class Stream(Homebound, Generic[T]):
    def __iter__(self) -> Self:
        return self

    def __aiter__(self) -> Self:
        return self

    def __next__(self) -> T:
        raise NotImplementedError

    async def __anext__(self) -> T:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    async def aclose(self) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


class LocalStream(Stream[T]):
    """A stream at its iterable's home, where there is no trip to save."""

    def __init__(self, iterable: Any) -> None:
        self._is_async = hasattr(iterable, "__aiter__") and not hasattr(iterable, "__iter__")
        self._iterator: Any = aiter(iterable) if self._is_async else iter(iterable)

    @calls_user_code
    def __next__(self) -> T:
        try:
            item: T = run_coroutine(self.__anext__()) if self._is_async else next(self._iterator)
        except StopAsyncIteration:
            raise StopIteration from None
        return item

    async def __anext__(self) -> T:
        try:
            item: T = await anext(self._iterator) if self._is_async else next(self._iterator)
        except StopIteration:
            raise StopAsyncIteration from None
        return item

    def close(self) -> None:
        if self._is_async:
            run_coroutine(self.aclose())
        elif hasattr(self._iterator, "throw"):
            self._iterator.close()
        self._is_async, self._iterator = False, iter(())

    async def aclose(self) -> None:
        if not self._is_async:
            self.close()
        elif hasattr(self._iterator, "aclose"):
            await self._iterator.aclose()


class _Arrivals(deque[Any]):
    """The items that have come.

    The call holds this and not the stream, so that a user can drop the stream.
    """

    def __init__(self) -> None:
        self.readers: list[Callable[[], object]] = []

    def add(self, payload: Any) -> None:
        self.append(payload)
        if self.readers:
            self.wake()

    def wake(self, _: object = None) -> None:
        while self.readers:
            self.readers.pop()()


class RemoteStream(Stream[T]):
    def __init__(self, source: Ref, ahead: int) -> None:
        self._node: Node = source._node
        self._arrivals = arrivals = _Arrivals()
        self._ahead, self._is_done = ahead, False
        self._items_taken = self._bytes_taken = 0
        self._taking_since = 0.0
        caller = current_caller()
        with caller:
            outgoing, chain = self._node.outgoing, branch_of(caller.owner.chain)
            outgoing.begin_burst()
            request = method_request(source, STREAM, (ahead,), {})
            self._call = outgoing.start(request, caller, arrivals.wake, chain, on_item=arrivals.add)

    def _is_ready(self) -> bool:
        return bool(self._arrivals) or self._call.is_over

    def __next__(self) -> T:
        try:
            if not self._arrivals:
                with self._cancelling_when_late():
                    wait_until(partial(self._listen_for, self._is_ready))
            return self._take()
        except BaseException as error:
            hide_our_frames(error)
            raise

    @contextmanager
    def _cancelling_when_late(self) -> Iterator[None]:
        """Stop the producer when the time is up. The error then comes in place of an item."""
        try:
            yield
        except TimeoutError as error:
            self._call.cancel(error)

    def _listen_for(self, is_ready: Callable[[], bool]) -> bool:
        """Ask to be woken by the next arrival, and then test `is_ready`."""
        self._arrivals.readers.append(current_caller().wake)
        return is_ready()

    def _take(self) -> T:
        call = self._call
        if not self._arrivals:
            was_done, self._is_done = self._is_done, True
            if not was_done:
                call.result()  # An error is raised here, after the items that came before it.
            raise StopIteration
        payload = self._arrivals.popleft()
        if not self._items_taken:
            self._taking_since = monotonic()
        self._items_taken += 1
        self._bytes_taken += size_of(payload)
        if self._is_credit_due():
            self._credit(self._items_taken, self._bytes_taken)
            self._items_taken = self._bytes_taken = 0
        try:
            item: T = call.open(payload)
        except (TimeoutError, KeyboardInterrupt):  # Only its download has ended, so it comes again.
            self._arrivals.appendleft(payload)
            self._items_taken -= 1
            self._bytes_taken -= size_of(payload)
            raise
        return item

    def _is_credit_due(self) -> bool:
        if 4 * self._bytes_taken >= STREAM_BYTES:
            return True
        return 2 * self._items_taken >= self._ahead and (
            not self._arrivals or monotonic() - self._taking_since > _TRIP_SECONDS
        )

    def _credit(self, items: int, size: int) -> None:
        if not self._call.is_over:
            with current_caller():
                self._node.post.send(self._call.node_id, Credit(self._call.k, items, size), True)

    async def __anext__(self) -> T:
        loop = loop_for_waiting()
        while not self._is_ready():
            woken = asyncio.Event()
            self._arrivals.readers.append(partial(soon_if_open, loop, woken.set))
            if not self._is_ready():
                with self._cancelling_when_late():
                    await await_in_time(woken)
        try:
            return self._take()
        except StopIteration:
            raise StopAsyncIteration from None

    @hiding_our_frames
    def close(self) -> None:
        """Stop the producer, and let its `finally` blocks run."""
        was_over, was_done, self._is_done = self._call.is_over, self._is_done, True
        try:
            self._credit(-1, 0)
            has_ended = partial(self._listen_for, lambda: self._call.is_over)
            wait_until(has_ended, _STOP_SECONDS, obeys_timeout=False)
        finally:
            self._call.cancel()
            self._arrivals.clear()
        call = self._call
        if not (was_done or call.is_cancelled or (was_over and call.has_failed)):
            call.result()  # This brings its changes back, and raises what closing it has raised.

    def __del__(self) -> None:
        # A finalizer can run anywhere, so it leaves the cancelling to a timer.
        if hasattr(self, "_call") and not self._call.is_over:
            self._node.transport.later(0, self._call.cancel)

    def __repr__(self) -> str:
        return f"<stream from {self._call.node_id.rpartition('#')[0]}>"
