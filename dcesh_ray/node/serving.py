"""The callee's half of a call: the task that a REMOTE, an APPL or an ASK starts."""

from __future__ import annotations

from _thread import LockType
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, MappingView
from concurrent.futures import CancelledError
from contextvars import Context
from dataclasses import dataclass, field
from functools import partial
from math import inf
from time import perf_counter
from types import FunctionType, GeneratorType
from typing import Any

from dcesh_ray.node.batching import ResultBatching
from dcesh_ray.node.code import Library
from dcesh_ray.node.continuations import Continuation, ContinuationHeap
from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.node.membership import DRIVER, Membership
from dcesh_ray.node.messages import FIXED, IF_IDLE, Appl, Ask, Bounce, Call, Remote, Ret, Trail
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import Scheduler, StallWatch, Task, UserThread, invoke
from dcesh_ray.values.blame import cannot_load
from dcesh_ray.values.crossing import Parcel, unpack
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.exceptions import summarise
from dcesh_ray.values.kinds import is_plain
from dcesh_ray.values.payloads import name_of, pack_error, pack_result
from dcesh_ray.values.pointers import is_public, keep, remember_trail

_LOOK_SECONDS = 0.01
_WITH = ("__enter__", "__exit__")


@dataclass
class Server:
    """The calls that this node is serving. The node's lock is held around every method."""

    membership: Membership
    scheduler: Scheduler
    endpoint: Endpoint
    closures: ClosureHeap
    continuations: ContinuationHeap
    library: Library
    post: Post
    recorder: Recorder
    batching: ResultBatching
    #: By their sender and its `k`.
    services: dict[tuple[str, int], Service] = field(default_factory=dict)

    def serve(self, sender: str, message: Call) -> None:
        is_optional = isinstance(message, Remote) and message.pooling == IF_IDLE
        if is_optional and self.scheduler.home.current is not None:
            self.post.send(sender, Bounce((message.k,)))
            return
        self.recorder.call_received(type(message), sender, message.k)
        service = self.services[sender, message.k] = Service(self, sender, message)
        service.schedule()

    def cancel(self, sender: str, k: int) -> None:
        if (service := self.services.get((sender, k))) is not None:
            service.abandon()

    def cancel_calls_from(self, lives: set[str]) -> None:
        for service in list(self.services.values()):
            if service.sender in lives:
                service.abandon()

    def give_back(self, sender: str) -> None:
        """Bounce the later half of the sender's pool calls that have not started."""
        waiting = [s for s in self.services.values() if s.sender == sender and s.is_movable]
        ks = tuple(service.k for service in waiting[len(waiting) // 2 :] if service.claim())
        for k in ks:
            del self.services[sender, k]
        if ks:
            self.post.send(sender, Bounce(ks))

    def users_calls(self) -> list[Service]:
        """All but housekeeping."""
        return [service for service in self.services.values() if service.kind is not Ask]

    def origin_of(self, trail: Trail) -> tuple[Continuation | None, UserThread | None]:
        """This node's call that is on `trail`, if one is, and the thread that waits for it."""
        for life, k, is_waiting in trail:
            if life == self.endpoint.life and (call := self.continuations.cells.get(k)) is not None:
                return call, call.thread if is_waiting else None
        return None, None


class Service(Task):
    #: False once nobody waits for its RET.
    is_wanted = True

    def __init__(self, server: Server, sender: str, message: Call) -> None:
        """Runs as the message arrives, under the node's lock."""
        self._server, self._message = server, message
        self.sender, self.kind, self.k = sender, type(message), message.k
        self.is_pooled = isinstance(message, Remote) and message.pooling != FIXED
        self._closure = server.closures.cells.get(message.ptr) if type(message) is Appl else None
        self._method = message.method if type(message) is Appl else None
        trail = () if isinstance(message, Ask) else message.trail
        self._origin, thread = server.origin_of(trail)
        scheduler = server.scheduler
        worker = scheduler.housekeeper if self.kind is Ask else scheduler.home
        if thread is not None and server.endpoint.life == DRIVER:
            worker = thread
        super().__init__(scheduler, worker, trail, self._choose_context())
        self.arriving_from = sender
        if thread is not None and worker is not thread:
            thread.inbox.put(partial(self._offer, thread, StallWatch(worker)))

    def _choose_context(self) -> Context:
        callers = None if self._origin is None else self._origin.context
        context = Context() if callers is None else callers.copy()
        # A generator or a `with` may set a context variable in one call, and reset it in another.
        cell = self._closure if self._method is not None else None
        if cell and (callers is None or type(cell.value) is GeneratorType or self._method in _WITH):
            cell.context = context = context if cell.context is None else cell.context
        return context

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
        elif self.claim():
            self.worker = thread
            thread.tasks.add(self)
            self.begin()

    def work(self) -> Any:
        server = self._server
        function, code = self._find_function()
        args, kwargs = self._take_arguments(function)
        self.arriving_from = None
        if self.worker in server.batching.holding:
            value = server.batching.invoke(self.worker, code, function, args, kwargs)
        else:
            value = invoke(function, args, kwargs)
        del args, kwargs
        if self._closure is not None and self._method is not None:
            value = _kept_if_tied(value, self._closure.value)
        return pack_result(server.endpoint, self.sender, function, value)

    def _find_function(self) -> tuple[Callable[..., Any], object]:
        """The function to call, and what tells its code from other code."""
        message = self._message
        if isinstance(message, Remote):
            fragments = self._server.library.load(message.home, message.code)
            return fragments[message.fragment], (message.home, message.code, message.fragment)
        if isinstance(message, Ask):
            return partial(message.request, self.scheduler.owner), message.request
        if self._closure is None:
            locus = self._server.endpoint.locus
            raise ReferenceError(f"locus `{locus}` holds nothing at this pointer")
        value, method = self._closure.value, message.method
        if method is None:
            return value, id(value.__code__) if type(value) is FunctionType else message.ptr
        if not is_public(method):
            raise AttributeError(f"`{method}` is private, and a ref reaches public methods")
        if type(value) is LockType and method in ("__enter__", "acquire"):
            return partial(self._acquire, value), message.ptr
        return getattr(value, method), message.ptr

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

    def _acquire(self, lock: LockType, blocking: bool = True, timeout: float = -1) -> bool:
        """Waits as a task does, as the call that releases the lock needs this thread."""
        deadline = inf if timeout < 0 else perf_counter() + timeout
        while not lock.acquire(False):
            if not blocking or perf_counter() >= deadline:
                return False
            self.scheduler.later(_LOOK_SECONDS, self.wake)
            self.pause()
        return True

    def end(self, value: Any, error: BaseException | None) -> None:
        server, failure = self._server, None
        endpoint = server.endpoint
        self._closure = self._origin = None
        vars(self).pop("_message", None)
        if self.cancelled:
            value, error = None, CancelledError(f"it was cancelled on `{endpoint.locus}`")
        if error is not None and self.is_wanted:
            failure = summarise(error, endpoint.locus)
            value = pack_error(endpoint, self.sender, error)
        with server.membership.lock:
            server.services.pop((self.sender, self.k), None)
            if not self.is_wanted:
                return
            outcome = failure.name if failure else ""
            server.recorder.ret_sent(self.kind, self.sender, self.k, value, outcome)
        is_last = server.batching.is_last(self.worker)
        server.post.send(self.sender, Ret(self.k, failure, value), is_last)


def _kept_if_tied(value: Any, owner: Any) -> Any:
    """A method's result that is the object itself, or a view of it, stays with the object."""
    is_tied = value is owner or (not is_plain(value) and isinstance(value, Iterator | MappingView))
    return keep(value) if is_tied else value
