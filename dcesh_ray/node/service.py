"""The callee's half of a call: the task that a REMOTE, an APPL or an ASK starts."""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from dcesh_ray.adapters import loaded_adapters
from dcesh_ray.adapters.interface import Arrived
from dcesh_ray.node.batching import ResultBatching
from dcesh_ray.node.code import Library
from dcesh_ray.node.continuation import Continuation
from dcesh_ray.node.continuations import ContinuationHeap
from dcesh_ray.node.feeding import Feeder
from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.node.host import Surroundings
from dcesh_ray.node.journal import Journal
from dcesh_ray.node.lost_changes import ChangeChecks, Check
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import (
    FIXED,
    FOR_EFFECT,
    NO_GRADIENTS,
    Appl,
    Ask,
    Remote,
    Ret,
)
from dcesh_ray.node.news import News
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import (
    Scheduler,
    StallWatch,
    Task,
    UserThread,
    invoke,
)
from dcesh_ray.tasks.loop_state import soon_if_open
from dcesh_ray.values.blame import cannot_load
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.exceptions import summarise
from dcesh_ray.values.gradients import close_inputs, join_result, open_inputs
from dcesh_ray.values.kinds import is_plain
from dcesh_ray.values.parcels import Parcel, unpack
from dcesh_ray.values.payloads import name_of, pack_error, pack_result
from dcesh_ray.values.pointers import remember_trail

_LOOK_SECONDS = 0.01


class Undo(NamedTuple):
    """The call that gives back what another has taken."""

    message: Appl
    #: Gives its object, if that still exists. The caller may have let go of its pointer.
    find: Callable[[], Any]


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
    journal: Journal | None = None

    def note_end(self, service: Service) -> None:
        raise NotImplementedError


class Service(Task):
    """Subclasses find the function that their kind of message names."""

    #: False once nobody waits for its RET.
    is_wanted = True
    #: Whether it needs none of the threads of a locus that has `max_concurrency`.
    only_waits = False
    #: What its RET is to say, if it was cancelled here while its caller may still wait.
    verdict: BaseException | None = None
    has_failed = False
    undo: Undo | None = None
    feeder: Feeder | None = None
    #: This node's own call that led to it.
    _origin: Continuation | None = None
    #: Set once the journal has its start.
    _journal: Journal | None = None
    _thrown: BaseException | None = None
    _changed: tuple[str, ...] = ()
    #: The tensors among its arguments that need gradients.
    _inputs: Arrived | None = None
    #: `Gradients.arrivals`, from before its arguments were loaded.
    _arrivals = -1
    #: The class of its message.
    kind: type
    _message: Any
    _call: Any

    def __init__(self, server: Parts, sender: str, message: Remote | Appl) -> None:
        """Runs as the message arrives, under the node's lock."""
        self._server, self._message, self.kind = server, message, type(message)
        self.sender = self.arriving_from = sender
        self.k, trail, chain, self._flags = message[:4]
        self._news = server.news.arrived
        scheduler = server.scheduler
        Task.__init__(self, scheduler, scheduler.home, trail, chain, None)
        for life, k, is_waiting in trail:
            if life == server.endpoint.life and k in server.continuations.cells:
                self._call_back(server.continuations.cells[k], is_waiting)
                break

    def _call_back(self, origin: Continuation, is_waiting: bool) -> None:
        self._origin, thread = origin, origin.thread if is_waiting else None
        if thread is not None and (self._server.continuations.is_driver or self.scheduler.threads):
            self.worker = thread
            return
        # A callback that runs beside its caller's thread still starts from that thread's context.
        self.given = origin.context
        if thread is not None:
            thread.inbox.put(partial(self._offer, thread, StallWatch(self.worker)))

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

    @property
    def is_movable(self) -> bool:
        return False

    def abandon(self) -> None:
        self.is_wanted = False
        self.cancel()

    def awaiting_loop(self) -> AbstractEventLoop | None:
        return None if self._origin is None else self._origin.loop

    def _find_function(self, message: Any) -> tuple[Callable[..., Any], object]:
        """The function to call, and what tells its code from other code."""
        raise NotImplementedError

    def prepare(self) -> None:
        server, message = self._server, self._message
        if server.post.is_full(self.sender):
            with self.loading():
                server.post.wait_for_room(self.sender, self.scheduler.later)
        if self._news > server.news.applied:
            with self.loading():
                server.news.apply(self._news)
        if (journal := server.journal) is not None:
            self._journal = journal
            journal.note_start(self.sender, self.k, getattr(message, "serial", 0))
        server.surroundings.before_loading(self.trail)
        self.function, code = self._find_function(message)
        if journal is not None:
            journal.note_function(self.function_name)
        self._message, payload = None, message.payload
        if server.surroundings.has_outdated:
            objects = payload.come_home() if type(payload) is Parcel else ()
            server.surroundings.renew((code, getattr(message, "ptr", None)), self.function, objects)
        if (library := loaded_adapters().gradients) is not None:
            self._arrivals = library.arrivals()
        if type(payload) is not Parcel:
            self._call = code, payload, {}, None
            return
        args, kwargs = self._unpack(payload)
        if kwargs:
            self._inputs = open_inputs(kwargs)
        self._call = code, args, kwargs, self._start_check(code, args, kwargs, payload)

    def _unpack(self, parcel: Parcel) -> tuple[Any, dict[str, Any]]:
        remember_trail(parcel.objects, self.trail)
        endpoint = self._server.endpoint
        try:
            args, kwargs = unpack(endpoint, parcel)
        except Exception as error:
            what = f"the arguments of `{name_of(self.function)}`"
            raise cannot_load(what, self.sender, endpoint.locus, error)  # noqa: B904
        return args, kwargs

    def _start_check(self, code: object, args: Any, kwargs: Any, parcel: Parcel) -> Check | None:
        if self._flags & FOR_EFFECT:
            return Check(self.function, args, kwargs, parcel)
        if parcel.size:
            return self._server.checks.start(code, self.function, args, kwargs, parcel)
        return None

    def work(self) -> Any:
        server = self._server
        code, args, kwargs, check = self._call
        self._call = self.arriving_from = None
        server.surroundings.before_call()
        try:
            if self.worker in server.batching.holding:
                value = server.batching.invoke(self.worker, code, self.function, args, kwargs)
            else:
                value = invoke(self.function, args, kwargs)
        except Exception as error:
            if check is not None and not self._flags & FOR_EFFECT:
                self._changed = server.checks.finish(code, check, (error.args, vars(error)))
            raise
        del args, kwargs
        if check is not None:
            is_always = self._flags & FOR_EFFECT
            self._changed = (
                check.lost(value) if is_always else server.checks.finish(code, check, value)
            )
            del check
        if self.kind is Appl:
            self._note_result(value)
        if is_plain(value):
            return value
        box = [value]
        del value
        return self._pack(box)

    def _note_result(self, value: Any) -> None:
        pass

    def _pack(self, box: list[Any], most_carried: int = 0, is_closure: bool = False) -> Any:
        """Nothing else of ours may hold the value in `box`: its references are counted."""
        if (library := loaded_adapters().gradients) is not None:
            inputs = list(self._inputs.tensors) if self._inputs else []
            wanted = None if self._flags & NO_GRADIENTS else inputs
            box[0] = join_result(box, library, wanted, self._arrivals, is_closure)
        return self._pack_as_it_is(box[0], most_carried)

    def _pack_as_it_is(self, value: Any, most_carried: int = 0) -> Any:
        return pack_result(self._server.endpoint, self.sender, self.function, value, most_carried)

    def end(self, value: Any, error: BaseException | None) -> None:
        server, failure, sender = self._server, None, self.sender
        if self._origin is not None and (loop := self._origin.loop) is not None:
            soon_if_open(loop, int)  # a plain callback may have set one of its events
        self._origin = self._message = self._call = self.coroutine = None
        if self._inputs is not None:
            close_inputs(self._inputs, value, error)
            self._inputs = None
        server.surroundings.after_call()
        if self.cancelled:
            locus = server.endpoint.locus
            error = self.verdict or CancelledError(f"it was cancelled on `{locus}`")
        if error is not None and self.is_wanted:
            self.has_failed, failure = True, summarise(error, server.endpoint.locus)
            value = None if error is self._thrown else pack_error(server.endpoint, sender, error)
        with server.membership.lock:
            server.note_end(self)
            if (journal := self._journal) is not None:
                if error is None and self.kind is Remote:
                    journal.note_result(sender, self.k, value)
                journal.note_end()
            if not self.is_wanted:
                return
            server.recorder.ret_sent(self.kind, sender, self.k, value, failure)
        ret = tuple.__new__(Ret, (self.k, failure, self._changed, value))
        server.post.send(sender, ret, server.batching.is_last(self.worker))


class RemoteService(Service):
    @property
    def is_movable(self) -> bool:
        message = self._message  # read first: it is gone once the call has started
        return not self.is_claimed and message.pooling != FIXED

    def _find_function(self, message: Remote) -> tuple[Callable[..., Any], object]:
        code = home, number, fragment = message[4:7]
        return self._server.library.load(home, number)[fragment], code


class AskService(Service):
    """Housekeeping. It waits neither for room nor for news, and its values are our own."""

    def __init__(self, server: Parts, sender: str, message: Ask) -> None:
        self._server, self._message, self.kind, self.k = server, message, Ask, message.k
        self.sender = self.arriving_from = sender
        Task.__init__(self, server.scheduler, server.scheduler.housekeeper, (), (), None)

    def prepare(self) -> None:
        (_, request, payload), self._message = self._message, None
        self.function = partial(request, self.scheduler.owner)
        args, kwargs = self._unpack(payload) if type(payload) is Parcel else (payload, {})
        self._call = request, args, kwargs, None

    def _pack(self, box: list[Any], most_carried: int = 0, is_closure: bool = False) -> Any:
        return self._pack_as_it_is(box[0])
