"""The callee's half of a call: the task that a REMOTE, an APPL or an ASK starts."""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from types import AsyncGeneratorType, FunctionType, GeneratorType
from typing import Any

from dcesh_ray.adapters import loaded_adapters
from dcesh_ray.node.batching import ResultBatching
from dcesh_ray.node.code import Library
from dcesh_ray.node.continuations import Continuation, ContinuationHeap
from dcesh_ray.node.feeding import Feeder
from dcesh_ray.node.heap import FREED, Cell, ClosureHeap
from dcesh_ray.node.host import Surroundings
from dcesh_ray.node.lost_changes import ChangeChecks, Check
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import (
    FIXED,
    FOR_EFFECT,
    NO_GRADIENTS,
    Appl,
    Ask,
    Call,
    Item,
    Remote,
    Ret,
    Trail,
)
from dcesh_ray.node.news import News
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import (
    Cancelled,
    Scheduler,
    StallWatch,
    Task,
    UserThread,
    invoke,
)
from dcesh_ray.tasks.scopes import Scopes
from dcesh_ray.tasks.settings import CallSettings, Settings
from dcesh_ray.tasks.waiting import ACQUIRABLE, WAITABLE, shared
from dcesh_ray.values import operations
from dcesh_ray.values.blame import cannot_load
from dcesh_ray.values.crossing import Parcel, unpack
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.exceptions import summarise
from dcesh_ray.values.gradients import INPUTS, join_result
from dcesh_ray.values.kinds import is_plain
from dcesh_ray.values.payloads import name_of, pack_error, pack_result, size_of
from dcesh_ray.values.pointers import remember_trail
from dcesh_ray.values.protocols import ENTERING, EXITING

_LOOK_SECONDS = 0.01
_CARRIED_ITEM = 2**21
_WITH = (*ENTERING, *EXITING)
_GENERATORS = (GeneratorType, AsyncGeneratorType)
_WAITING_MODULES = ("threading", "queue", "_thread", "_queue")


@dataclass
class Parts:
    """What a service needs from its node."""

    membership: Membership
    scheduler: Scheduler
    endpoint: Endpoint
    closures: ClosureHeap
    continuations: ContinuationHeap
    library: Library
    post: Post
    recorder: Recorder
    news: News
    surroundings: Surroundings
    batching: ResultBatching
    checks: ChangeChecks = field(default_factory=ChangeChecks)

    def origin_of(self, trail: Trail) -> tuple[Continuation | None, UserThread | None]:
        """This node's call that is on `trail`, if one is, and the thread that waits for it."""
        for life, k, is_waiting in trail:
            if life == self.endpoint.life and (call := self.continuations.cells.get(k)) is not None:
                return call, call.thread if is_waiting else None
        return None, None

    def note_end(self, service: Service) -> None:
        raise NotImplementedError


class Service(Task):
    #: False once nobody waits for its RET.
    is_wanted = True
    #: Whether it is a method of a queue, a lock or their kin, which needs no thread of its own.
    only_waits = False
    #: What its RET is to say, if it was cancelled here while its caller may still wait.
    verdict: BaseException | None = None
    has_failed = False
    #: The call that gives back what this one has taken.
    undo: Appl | None = None
    feeder: Feeder | None = None
    _thrown: BaseException | None = None
    _changed: tuple[str, ...] = ()

    def __init__(self, server: Parts, sender: str, message: Call) -> None:
        """Runs as the message arrives, under the node's lock."""
        self._server, self._message = server, message
        self.sender, self.kind, self.k = sender, type(message), message.k
        self.is_pooled = isinstance(message, Remote) and message.pooling != FIXED
        is_known = type(message) is Appl and message.ptr in server.closures.cells
        self._closure = server.closures.touch(message.ptr) if is_known else None  # type: ignore[union-attr]
        self._method = message.method if type(message) is Appl else None
        trail, chain = ((), ()) if isinstance(message, Ask) else (message.trail, message.chain)
        self._flags = 0 if isinstance(message, Ask) else message.flags
        self._origin, thread = server.origin_of(trail)
        scheduler = server.scheduler
        worker = scheduler.housekeeper if self.kind is Ask else scheduler.home
        if thread is not None and (server.continuations.is_driver or scheduler.threads):
            worker = thread
        # A callback that runs beside its caller's thread still starts from that thread's context.
        given = None if self._origin is None or worker is thread else self._origin.context
        super().__init__(scheduler, worker, trail, chain, given)
        self.arriving_from = sender
        self._news = 0 if self.kind is Ask else server.news.arrived
        if self._closure is not None and self._method is not None:
            kind = type(self._closure.value)
            self.is_scoped = kind in _GENERATORS or self._method in _WITH
            if self._method == operations.STREAM:
                self.feeder = Feeder(self, self._send_item)
            self.only_waits = issubclass(kind, WAITABLE) and kind.__module__ in _WAITING_MODULES
        if thread is not None and worker is not thread:
            thread.inbox.put(partial(self._offer, thread, StallWatch(worker)))

    def open_settings(self, above: Settings) -> CallSettings:
        scopes = self._closure.scopes if self.is_scoped and self._closure else None
        if scopes is not None:
            if self._method in EXITING and (settings := scopes.close_block(self.chain)):
                return settings
            if (settings := scopes.suspended) is not None:
                scopes.suspended = None
                settings.move_under(above)
                return settings
        return super().open_settings(above)

    def close_settings(self, error: BaseException | None) -> None:
        cell = self._closure
        if self.is_scoped and cell is not None and error is None:
            is_step = _is_suspended(cell.value)
            if (is_step or self._method in ENTERING) and self.settings.has_changes():
                scopes = cell.scopes = cell.scopes or Scopes(self.scheduler)
                if is_step:
                    scopes.suspended = self.settings
                else:
                    scopes.open_block(self.chain, self.settings)
                return
        super().close_settings(error)

    @property
    def is_movable(self) -> bool:
        return self.is_pooled and not self.is_claimed

    def abandon(self) -> None:
        self.is_wanted = False
        self.cancel()

    def awaiting_loop(self) -> AbstractEventLoop | None:
        return None if self._origin is None else self._origin.loop

    def _offer(self, thread: UserThread, home: StallWatch) -> None:
        """Run on the thread that waits for it, if the node's own thread is waiting for that one."""
        origin = self._origin
        if self.is_claimed or origin is None or origin.is_over:
            return
        if not home.is_stalled():
            again = partial(thread.inbox.put, partial(self._offer, thread, home))
            self.scheduler.later(_LOOK_SECONDS, again)
        else:
            self.begin_on(thread)

    def prepare(self) -> None:
        if self._server.post.is_full(self.sender) and self.kind is not Ask:
            with self.loading():
                self._server.post.wait_for_room(self.sender, self)
        if self._news > self._server.news.applied:
            with self.loading():
                self._server.news.apply(self._news)
        if self.kind is not Ask:
            self._server.surroundings.before_loading(self.trail)
        function, code = self._find_function()
        self.function = function
        payload = self._message.payload
        library = loaded_adapters().gradients
        self._arrivals = -1 if library is None else library.arrivals()
        args, kwargs = self._take_arguments(function)
        self._inputs = kwargs.pop(INPUTS, []) if kwargs else []
        check = None
        if self._closure is not None and self._is_throwing(self._closure.value) and args:
            self._thrown = args[0]
        elif self._flags & FOR_EFFECT:
            check = Check(function, args, kwargs, payload)
        elif type(payload) is Parcel and payload.size and self.kind is not Ask:
            check = self._server.checks.start(code, function, args, kwargs, payload)
        self._call = function, code, args, kwargs, check

    def _is_throwing(self, obj: Any) -> bool:
        return self._method is not None and operations.is_throwing(type(obj).__name__, self._method)

    def work(self) -> Any:
        server = self._server
        function, code, args, kwargs, check = vars(self).pop("_call")
        self.arriving_from = None
        server.surroundings.before_call()
        if self.worker in server.batching.holding:
            value = server.batching.invoke(self.worker, code, function, args, kwargs)
        else:
            value = invoke(function, args, kwargs)
        del args, kwargs
        if check is not None:
            is_always = self._flags & FOR_EFFECT
            self._changed = (
                check.lost(value) if is_always else server.checks.finish(code, check, value)
            )
            del check
        if (cell := self._closure) is not None and (method := self._method) is not None:
            self._note_undo(cell, method, value)
        if is_plain(value):
            return value
        box = [value]
        del value
        return self._pack(box, self._method)

    def _pack(self, box: list[Any], method: str | None, most_carried: int = 0) -> Any:
        """Nothing else of ours may hold the value in `box`: its references are counted."""
        endpoint = self._server.endpoint
        if (cell := self._closure) is not None and method is not None:
            box[0] = operations.as_result(box[0], cell.value, method, cell.reach, endpoint.opaque)
        library, value = loaded_adapters().gradients, None
        if library is not None and self.kind is not Ask and method != operations.FETCH:
            inputs = None if self._flags & NO_GRADIENTS else self._inputs
            is_closure = self.kind is Appl and method is None
            value = join_result(box, library, inputs, self._arrivals, is_closure)
        value = box[0] if value is None else value
        return pack_result(endpoint, self.sender, self.function, value, most_carried)

    def _send_item(self, box: list[Any], now: bool) -> int:
        payload = box[0] if is_plain(box[0]) else self._pack(box, "__next__", _CARRIED_ITEM)
        self._server.surroundings.look()
        size = size_of(payload)
        self._server.post.send(self.sender, Item(self.k, payload), now)
        return size

    def _note_undo(self, cell: Cell, method: str, value: Any) -> None:
        if method in ENTERING:
            leave, args = EXITING[ENTERING.index(method)], (Cancelled(),)
            self.undo = Appl(0, (), self.chain, 0, cell.ptr, leave, args)
        elif method == "acquire" and value is True and isinstance(cell.value, ACQUIRABLE):
            self.undo = Appl(0, (), self.chain, 0, cell.ptr, "release", ())

    def _find_function(self) -> tuple[Callable[..., Any], object]:
        """The function to call, and what tells its code from other code."""
        message = self._message
        if isinstance(message, Remote):
            fragments = self._server.library.load(message.home, message.code)
            return fragments[message.fragment], (message.home, message.code, message.fragment)
        if isinstance(message, Ask):
            return partial(message.request, self.scheduler.owner), message.request
        if self._closure is None or self._closure.value is FREED:
            locus = self._server.endpoint.locus
            raise ReferenceError(f"locus `{locus}` holds nothing at this pointer")
        value, method = self._closure.value, message.method
        if method is None:
            return value, id(value.__code__) if type(value) is FunctionType else message.ptr
        if self.feeder is not None:
            return partial(self.feeder.feed, value), f"{message.ptr}.{method}"
        if isinstance(value, WAITABLE) and method not in operations.OPERATIONS:
            value = shared(value)
        return operations.find(value, method), f"{message.ptr}.{method}"

    def _take_arguments(self, function: Any) -> tuple[Any, dict[str, Any]]:
        payload = self._message.payload
        del self._message
        if type(payload) is not Parcel:
            return payload, {}
        remember_trail(payload.objects, self.trail)
        endpoint = self._server.endpoint
        try:
            args, kwargs = unpack(endpoint, payload)
        except Exception as error:
            what = f"the arguments of `{name_of(function)}`"
            raise cannot_load(what, self.sender, endpoint.locus, error)  # noqa: B904
        return args, kwargs

    def end(self, value: Any, error: BaseException | None) -> None:
        server, failure = self._server, None
        endpoint = server.endpoint
        self._closure = self._origin = self.feeder = self.coroutine = None
        self._inputs = []
        vars(self).pop("_message", None)
        vars(self).pop("_call", None)
        thrown, self._thrown = self._thrown, None
        server.surroundings.after_call()
        if self.cancelled:
            error = self.verdict or CancelledError(f"it was cancelled on `{endpoint.locus}`")
        if error is not None and self.is_wanted:
            self.has_failed, failure = True, summarise(error, endpoint.locus)
            value = None if error is thrown else pack_error(endpoint, self.sender, error)
        with server.membership.lock:
            server.note_end(self)
            if not self.is_wanted:
                return
            outcome = failure.name if failure else ""
            server.recorder.ret_sent(self.kind, self.sender, self.k, value, outcome)
        is_last = server.batching.is_last(self.worker)
        ret = tuple.__new__(Ret, (self.k, failure, self._changed, value))
        server.post.send(self.sender, ret, is_last)


def _is_suspended(value: Any) -> bool:
    if type(value) is AsyncGeneratorType:
        return value.ag_frame is not None
    return type(value) is GeneratorType and value.gi_frame is not None
