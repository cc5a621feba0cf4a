"""Serving an APPL: a call of a closure, or of a method of an object that a ref points to.

Beyond an `IncomingCall`, it keeps track of `with` blocks and locks, and feeds streams.
"""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from time import perf_counter
from types import AsyncGeneratorType, FunctionType, GeneratorType
from typing import Any, Protocol

from dcesh_ray._clock import monotonic
from dcesh_ray._frames import calls_user_code
from dcesh_ray.node.heap import FREED, Blocks, Cell
from dcesh_ray.node.incoming import IncomingCall, IncomingCalls, Undo
from dcesh_ray.node.messages import Appl, Item
from dcesh_ray.scheduler import Cancelled, Task, run_coroutine
from dcesh_ray.scheduler.caller_state import CallerSettings
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.scheduler.primitives import ACQUIRABLE, WAITABLE, shared
from dcesh_ray.scheduler.scheduler import Scopes
from dcesh_ray.scheduler.settings import CallSettings, Settings
from dcesh_ray.scheduler.waiting import TIDY_SECONDS, wait_until
from dcesh_ray.serialize import operations
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import size_of
from dcesh_ray.serialize.pointers import GIVEN, ObjectInfo
from dcesh_ray.serialize.protocols import ENTERING, EXITING

#: No item is made while this many bytes are on their way, or wait for the reader.
STREAM_BYTES = 64 * 2**20
# Items that come faster than this share a batch.
_QUICK_ITEM_SECONDS = 0.0005


class Gates(Protocol):
    """Gives a gate to each call through a pointer, and to each step of a stream from it."""

    def open(self, call: IncomingCall) -> object:
        """Wait until the call may use the value, and set its `gate`."""

    def open_each_step(self, call: IncomingCall) -> AbstractContextManager[object]: ...

    def extend_to(self, payload: Any) -> None:
        """Have the pointers in a stream's item use these gates too."""


class Feeder:
    def __init__(self, task: Task, send: Callable[[list[Any], bool], int]) -> None:
        """Feed the stream that `task` serves.

        `send([item], is_urgent)` sends an item and returns its size.
        """
        self._task, self._send = task, send
        self._items, self._bytes = 0, STREAM_BYTES
        self._items_used = self._bytes_used = 0
        self._is_stopped = self._is_starved = False
        #: Each step of the iterator runs inside this, which may hold its item back.
        self.turn: AbstractContextManager[object] = nullcontext()

    def credit(self, items: int, size: int) -> None:
        """Add what the reader has taken, or stop if `items` is negative. Any thread may call it."""
        self._items, self._bytes = self._items + items, self._bytes + size
        self._is_stopped = self._is_stopped or items < 0
        if self._is_starved:
            self._task.wake()

    def _has_room(self, ahead: int) -> bool:
        return self._items_used < self._items + ahead and self._bytes_used < self._bytes

    @calls_user_code
    def feed(self, iterable: Any, ahead: int) -> None:
        is_async = hasattr(iterable, "__aiter__") and not hasattr(iterable, "__iter__")
        with self.turn:
            iterator: Any = aiter(iterable) if is_async else iter(iterable)
        the_end = StopAsyncIteration if is_async else StopIteration
        try:
            while self._wait_for_room(ahead):
                started = perf_counter()
                try:
                    with self.turn:
                        box = [run_coroutine(_anext(iterator)) if is_async else next(iterator)]
                except the_end:
                    return
                self._items_used += 1
                is_slow = perf_counter() - started > _QUICK_ITEM_SECONDS
                is_urgent = is_slow or self._items_used == 1 or not self._has_room(ahead)
                self._bytes_used += self._send(box, is_urgent)
        finally:
            with self.turn:
                if is_async and hasattr(iterator, "aclose"):
                    run_coroutine(_aclose(iterator))
                elif hasattr(iterator, "throw"):
                    iterator.close()

    def _wait_for_room(self, ahead: int) -> bool:
        task = self._task
        task.checkpoint()
        # Other calls get a turn here, as they do between the steps of any generator.
        if not task.worker.is_idle():
            task.wake()
            task.pause()
        self._is_starved = True
        wait_until(lambda: self._is_stopped or self._has_room(ahead), obeys_timeout=False)
        self._is_starved = False
        return not self._is_stopped


@calls_user_code
async def _anext(iterator: Any) -> Any:
    return await anext(iterator)


@calls_user_code
async def _aclose(iterator: Any) -> None:
    await iterator.aclose()


_UNWIND_POLL_SECONDS = 0.005
_CARRIED_ITEM = 2**21
_WITH = (*ENTERING, *EXITING)
_LOCKS = (*ACQUIRABLE, asyncio.Lock, asyncio.Semaphore, asyncio.Condition)
_GENERATORS = (GeneratorType, AsyncGeneratorType)
_WAITING_MODULES = ("threading", "queue", "_thread", "_queue", "concurrent.futures._base")


class IncomingAppl(IncomingCall):
    kind = Appl
    cell: Cell | None = None
    _feeder: Feeder | None = None
    #: Whether it closes a block or releases a lock.
    _is_closing = False

    def __init__(
        self, calls: IncomingCalls, sender: NodeId, message: Appl, target: Any = None
    ) -> None:
        """Call `target` instead if the pointer's cell has been freed, as it may be for an undo."""
        IncomingCall.__init__(self, calls, sender, message)
        self.method = method = message.method
        if message.ptr in calls.closures.cells:
            self.cell = cell = calls.closures.touch(message.ptr)
        elif target is not None:
            self.cell = cell = Cell(message.ptr, (None, ObjectInfo, GIVEN), target)
        else:
            return
        if method is not None:
            kind = type(cell.value)
            self.is_scoped = kind in _GENERATORS or method in _WITH
            if method == operations.STREAM:
                self._feeder = Feeder(self, self._send_item)
            self.only_waits = issubclass(kind, WAITABLE) and kind.__module__ in _WAITING_MODULES
            if method in EXITING:
                self._is_closing, cell.blocks = True, _without_own(cell.blocks, sender, self.chain)
            elif method == "release":
                self._is_closing = issubclass(kind, _LOCKS)

    def cancel(self) -> None:
        """Cancel the call, but let a closing one run for a while, or its lock might be held for
        ever.
        """
        ran = monotonic() - self.started_at if self.started_at else 0
        if self._is_closing and not self.ended and ran < TIDY_SECONDS:
            self.scheduler.later(TIDY_SECONDS - ran, self.cancel)
        else:
            IncomingCall.cancel(self)

    def open_settings(self, above: Settings) -> CallSettings:
        scopes = self.cell.scopes if self.is_scoped and self.cell else None
        if scopes is not None:
            if self.method in EXITING and (settings := scopes.close_block(self.chain)):
                if type(settings.above) is CallerSettings:
                    settings.move_under(self.outer_settings())
                return settings
            if (settings := scopes.suspended) is not None:
                scopes.suspended = None
                settings.move_under(above)
                return settings
        return IncomingCall.open_settings(self, above)

    def close_settings(self, error: BaseException | None) -> None:
        if self.is_scoped and (cell := self.cell) is not None and error is None:
            is_step = _is_suspended(cell.value)
            if (is_step or self.method in ENTERING) and self.settings.has_changes():
                scopes = cell.scopes = cell.scopes or Scopes(self.scheduler)
                if is_step:
                    scopes.suspended = self.settings
                else:
                    scopes.open_block(self.chain, self.settings)
                self.pass_claims_up()
                return
        IncomingCall.close_settings(self, error)

    def _follows_unwinding(self) -> bool:
        """Say whether a cancelled call inside the block is still unwinding.

        The exit must wait for it, as `Condition.wait` has to take its lock again first.
        """
        calls = self.scheduler.chains.get(self.chain[-1], ()) if self.chain else ()
        return any(
            isinstance(call, IncomingAppl) and call.cancelled and call.cell is self.cell
            for call in list(calls)
        )

    def find_function(self) -> None:
        if self._is_closing:
            wait_until(
                lambda: not self._follows_unwinding(),
                obeys_timeout=False,
                poll=_UNWIND_POLL_SECONDS,
            )
        if self.cell is None or self.cell.value is FREED:
            locus = self._calls.endpoint.locus
            raise ReferenceError(f"locus `{locus}` holds nothing at this pointer")
        value, method = self.cell.value, self.method
        gates: Gates | None = self.cell.gates
        if gates is not None and self._feeder is not None:
            self._feeder.turn = gates.open_each_step(self)
        elif gates is not None:
            gates.open(self)
        ptr = self.cell.ptr
        if method is None:
            self.function = value
            self.code = id(value.__code__) if type(value) is FunctionType else ptr
            return
        self.code = ptr, method
        if self._feeder is not None:
            self.function = partial(self._feeder.feed, value)
            return
        if method not in operations.OPERATIONS and isinstance(value, WAITABLE):
            value = shared(value)
        self.function = operations.find(value, method)

    def unpack(self, parcel: Parcel) -> tuple[Any, dict[str, Any]]:
        args, kwargs = IncomingCall.unpack(self, parcel)
        cell, method = self.cell, self.method
        if cell and method and args and operations.is_throwing(type(cell.value).__name__, method):
            self.thrown = args[0]
        return args, kwargs

    @property
    def target(self) -> Any:
        return None if self.cell is None else self.cell.value

    def credit(self, items: int, size: int) -> None:
        if self._feeder is not None:
            self._feeder.credit(items, size)

    def note_result(self, value: Any) -> None:
        if (method := self.method) is None or (cell := self.cell) is None:
            return
        if method in ENTERING:
            self.undo = self._undo_by(EXITING[ENTERING.index(method)], cell, Cancelled())
            with self._calls.membership.lock:
                cell.blocks += ((self.sender, self.undo.message),)
        elif method == "acquire" and value is True and isinstance(cell.value, _LOCKS):
            self.undo = self._undo_by("release", cell)

    def _undo_by(self, method: str, cell: Cell, *args: Any) -> Undo:
        message = Appl(0, (), self.chain, (), 0, None, cell.ptr, method, None, args)
        try:
            return Undo(message, weakref.ref(cell.value))
        except TypeError:
            return Undo(message, lambda: None)

    def pack(self, box: list[Any], most_carried: int = 0) -> Any:
        cell, method = self.cell, "__next__" if self._feeder else self.method
        if cell is not None and method is not None:
            opaque = self._calls.endpoint.opaque
            box[0] = operations.as_result(box[0], cell.value, method, cell.ref_mode, opaque)
        return IncomingCall.pack(self, box, most_carried)

    def _send_item(self, box: list[Any], is_urgent: bool) -> int:
        payload = box[0] if is_plain(box[0]) else self.pack(box, _CARRIED_ITEM)
        # What the generator has printed must leave before the item.
        for step in self._calls.steps.before_request:
            step()
        for after_item in self._calls.steps.after_item:
            after_item(self, payload)
        if self.cell is not None and self.cell.gates is not None:
            self.cell.gates.extend_to(payload)
        size = size_of(payload)
        self._calls.post.send(self.sender, Item(self.k, payload), is_urgent)
        return size

    def end(self, value: Any, error: BaseException | None) -> None:
        self._feeder = None
        if self.undo is None:
            self.cell = None
        IncomingCall.end(self, value, error)
        self.cell = self.thrown = None


def _without_own(blocks: Blocks, sender: NodeId, chain: Chain) -> Blocks:
    """Return the open blocks without the one that an exit from this sender and chain closes."""

    def fit(index: int) -> tuple[bool, bool, int]:
        node_id, leave = blocks[index]
        return node_id == sender, leave.chain == chain, index

    own = max(range(len(blocks)), key=fit, default=0)
    return blocks[:own] + blocks[own + 1 :]


def _is_suspended(value: Any) -> bool:
    if type(value) is AsyncGeneratorType:
        return value.ag_frame is not None
    return type(value) is GeneratorType and value.gi_frame is not None
