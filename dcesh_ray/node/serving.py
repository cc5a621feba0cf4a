"""The callee's half of a call: the task that a REMOTE, an APPL or an ASK starts."""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, MappingView
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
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
from dcesh_ray.tasks import BackgroundTask, Scheduler, StallWatch, Task, UserThread, invoke
from dcesh_ray.tasks.scopes import Scopes
from dcesh_ray.tasks.settings import CallSettings, Settings
from dcesh_ray.tasks.waiting import ACQUIRABLE, WAITABLE, shared
from dcesh_ray.values.blame import cannot_load
from dcesh_ray.values.crossing import Parcel, unpack
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.exceptions import summarise
from dcesh_ray.values.kinds import is_plain
from dcesh_ray.values.payloads import name_of, pack_error, pack_result
from dcesh_ray.values.pointers import is_public, keep, remember_trail

_LOOK_SECONDS = 0.01
_WITH = ("__enter__", "__exit__")
_TAKING = ("__enter__", "acquire")
_MOST_UNDOABLE = 1024
_WAITING_MODULES = ("threading", "queue", "_thread", "_queue")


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
    #: The latest calls that took a lock, and how to release it if their RET is never seen.
    undoable: dict[tuple[str, int], Task] = field(default_factory=dict)

    def serve(self, sender: str, message: Call) -> None:
        is_optional = isinstance(message, Remote) and message.pooling == IF_IDLE
        if is_optional and self.scheduler.is_busy:
            self.post.send(sender, Bounce((message.k,)))
            return
        self.recorder.call_received(type(message), sender, message.k)
        service = self.services[sender, message.k] = Service(self, sender, message)
        (service.schedule if service.only_waits else service.schedule_as_a_call)()

    def cancel(self, sender: str, k: int) -> None:
        if (service := self.services.get((sender, k))) is not None:
            service.abandon()
        elif (undo := self.undoable.pop((sender, k), None)) is not None:
            undo.schedule()

    def note_undoable(self, service: Service, undo: Task) -> None:
        if service.cancelled:
            undo.schedule()
            return
        self.undoable[service.sender, service.k] = undo
        if len(self.undoable) > _MOST_UNDOABLE:
            del self.undoable[next(iter(self.undoable))]

    def cancel_calls_from(self, lives: set[str]) -> None:
        for service in list(self.services.values()):
            if service.sender in lives:
                service.abandon()

    def fail_calls_from(self, life: str, error: Callable[[], BaseException]) -> None:
        for service in list(self.services.values()):
            if service.sender == life:
                service.verdict = error()
                service.cancel()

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
    #: Whether it is a method of a queue, a lock or their kin, which needs no thread of its own.
    only_waits = False
    #: What its RET is to say, if it was cancelled here while its caller may still wait.
    verdict: BaseException | None = None
    _undo: Task | None = None

    def __init__(self, server: Server, sender: str, message: Call) -> None:
        """Runs as the message arrives, under the node's lock."""
        self._server, self._message = server, message
        self.sender, self.kind, self.k = sender, type(message), message.k
        self.is_pooled = isinstance(message, Remote) and message.pooling != FIXED
        self._closure = server.closures.cells.get(message.ptr) if type(message) is Appl else None
        self._method = message.method if type(message) is Appl else None
        trail, chain = ((), ()) if isinstance(message, Ask) else (message.trail, message.chain)
        self._origin, thread = server.origin_of(trail)
        scheduler = server.scheduler
        worker = scheduler.housekeeper if self.kind is Ask else scheduler.home
        if thread is not None and (server.endpoint.life == DRIVER or scheduler.threads):
            worker = thread
        # A callback that runs beside its caller's thread still starts from that thread's context.
        given = None if self._origin is None or worker is thread else self._origin.context
        super().__init__(scheduler, worker, trail, chain, given)
        self.arriving_from = sender
        if self._closure is not None and self._method is not None:
            kind = type(self._closure.value)
            self.is_scoped = kind is GeneratorType or self._method in _WITH
            self.only_waits = issubclass(kind, WAITABLE) and kind.__module__ in _WAITING_MODULES
        if thread is not None and worker is not thread:
            thread.inbox.put(partial(self._offer, thread, StallWatch(worker)))

    def open_settings(self, above: Settings) -> CallSettings:
        scopes = self._closure.scopes if self.is_scoped and self._closure else None
        if scopes is not None:
            if self._method == "__exit__" and (settings := scopes.close_block(self.chain)):
                return settings
            if (settings := scopes.suspended) is not None:
                scopes.suspended = None
                settings.move_under(above)
                return settings
        return super().open_settings(above)

    def close_settings(self, error: BaseException | None) -> None:
        cell = self._closure
        if self.is_scoped and cell is not None and error is None:
            is_step = type(cell.value) is GeneratorType and cell.value.gi_frame is not None
            if (is_step or self._method == "__enter__") and self.settings.has_changes():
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
        function, code = self._find_function()
        self._call = function, code, *self._take_arguments(function)

    def work(self) -> Any:
        server = self._server
        function, code, args, kwargs = vars(self).pop("_call")
        self.arriving_from = None
        if self.worker in server.batching.holding:
            value = server.batching.invoke(self.worker, code, function, args, kwargs)
        else:
            value = invoke(function, args, kwargs)
        del args, kwargs
        if self._closure is not None and self._method is not None:
            owner = self._closure.value
            if value is True and self._method in _TAKING and isinstance(owner, ACQUIRABLE):
                release = shared(owner).release
                self._undo = BackgroundTask(self.scheduler, self.worker, release, self.chain)
            value = _kept_if_tied(value, owner)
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
        return getattr(shared(value) if isinstance(value, WAITABLE) else value, method), message.ptr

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
        self._closure = self._origin = None
        vars(self).pop("_message", None)
        vars(self).pop("_call", None)
        if self.cancelled:
            value, error = (
                None,
                self.verdict or CancelledError(f"it was cancelled on `{endpoint.locus}`"),
            )
        if error is not None and self.is_wanted:
            failure = summarise(error, endpoint.locus)
            value = pack_error(endpoint, self.sender, error)
        with server.membership.lock:
            server.services.pop((self.sender, self.k), None)
            if self._undo is not None:
                server.note_undoable(self, self._undo)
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
