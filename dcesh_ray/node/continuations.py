"""The continuation heap: the caller's half of each call, from its send to its RET."""

from __future__ import annotations

import itertools
from asyncio import AbstractEventLoop
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import Site, call_site
from dcesh_ray.adapters import loaded_adapters
from dcesh_ray.node import lost_changes
from dcesh_ray.node.deadlines import current_deadline
from dcesh_ray.node.host import Host
from dcesh_ray.node.membership import Membership, closed, is_driver
from dcesh_ray.node.messages import (
    FOR_EFFECT,
    NO_GRADIENTS,
    Appl,
    Ask,
    Call,
    Cancel,
    Item,
    Recall,
    Remote,
    Ret,
    Trail,
    unwaited,
)
from dcesh_ray.node.news import News
from dcesh_ray.node.pools import Pools
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import Caller, Cancelled, Task, UserThread, current_caller
from dcesh_ray.tasks.chains import Chain
from dcesh_ray.tasks.task import is_interrupting
from dcesh_ray.values.crossing import Parcel
from dcesh_ray.values.endpoint import Endpoint, locus_in
from dcesh_ray.values.exceptions import Failure
from dcesh_ray.values.payloads import Extras, open_result, unpack_error
from dcesh_ray.values.pointers import Code, address_of

#: How long a call that may be repeated waits for a lost locus whose machine is away.
_RETURN_SECONDS = 180.0


class Route(NamedTuple):
    """What it takes to send a call again: to another replica, or to the restarted locus."""

    locus: str
    message: Remote
    tried: set[str]


class Outcome(NamedTuple):
    """How a call ended, unopened."""

    failure: Failure | BaseException | None
    payload: Any


class Draft(NamedTuple):
    """A call that a driver has made ready, for the keeper to make."""

    name: str
    #: A locus or pool for a REMOTE, and None for an APPL.
    locus: str | None
    message: Remote | Appl
    #: The code or the closure.
    needs: Any
    retries: int
    payload: Any


class Continuation(Extras):
    """Ends once: in a RET, in the loss of its node, or by `cancel`."""

    #: The class of its message.
    kind: type = Remote
    #: Where it was sent, once it has been.
    life = ""
    name = ""
    size = 0
    #: Where it stands among the calls of a `parmap`.
    index = 0
    is_over = False
    route: Route | None = None
    #: Whether it is safe to repeat, and how often it still may be.
    is_repeatable = False
    retries = 0
    #: What the callee will need from its home, which must not be collected while the call lasts.
    needs: object = None
    #: The loop of a coroutine that awaits it.
    loop: AbstractEventLoop | None = None
    #: The context that its callbacks and prints run in.
    context: Context | None = None
    #: The exception that it carries to an `__exit__` or into a generator.
    thrown: BaseException | None = None
    #: The user's line that made it, if a warning may have to point there.
    site: Site | None = None
    changed: tuple[str, ...] = ()
    #: For a stream, and for a job of the network's. They run under the node's lock.
    on_item: Callable[[Any], None] | None = None
    on_output: Callable[[str, Any], None] | None = None
    #: If this is a list, the call is not sent, but put here.
    drafts: list[Draft] | None = None
    _failure: Failure | BaseException | None = None
    _payload: Any = None

    def __init__(
        self,
        heap: ContinuationHeap,
        caller: Caller,
        on_end: Callable[[Any], None],
        *,
        chain: Chain = (),
        is_job: bool = False,
        is_last: bool = False,
    ) -> None:
        """With no `chain`, the call goes on the caller's."""
        self._heap = heap
        self.chain = chain or caller.owner.chain
        self.k = k = next(heap.pointers)
        self._on_end = on_end
        #: Whether the sender waits next with nothing else to do, so that it can send at once.
        self.is_last = is_last
        self.parent = parent = caller.owner if isinstance(caller, Task) else None
        worker, life = caller.worker, heap.endpoint.life
        #: The user's thread that waits for it, and so runs its callbacks.
        self.thread = worker if type(worker) is UserThread and not is_job else None
        trail: Trail = () if parent is None else parent.trail
        if is_job:
            trail = unwaited(trail)
        if self.thread is not None or heap.is_driver:
            self.context = copy_context()
            others = [link for link in trail if link[0] != life] if trail else ()
            trail = (*others, (life, k, True))
        self.trail: Trail = trail
        self.deadline = current_deadline()
        library = loaded_adapters().gradients
        self.flags = 0 if library is None or library.are_on() else NO_GRADIENTS

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """False if it had ended already."""
        with self._heap.lock:
            if self.is_over:
                return False
            self._failure, self._payload = failure, payload
            if type(payload) is not Parcel:
                self.inputs = ()
            self.is_over, self.by_reference = True, None
            # A stashed result can still be lost with its node.
            if not (self.retries and type(payload) is Parcel and payload.data is None):
                self.needs = self.route = None
            self._heap.remove(self)
            if self.parent is not None:
                self.parent.children.discard(self)
                self.parent = None
        on_end = self._on_end
        del self._on_end
        on_end(self)
        return True

    def cancel(self, error: BaseException | None = None) -> None:
        is_interrupt = is_interrupting(self.parent)
        if self.resume(error or Cancelled()) and self.life:
            self._heap.tell_cancelled(self, is_interrupt)

    def abandon(self) -> None:
        """`cancel`, and if a result has come that nobody will see, have the callee told so."""
        if self.is_over and not self.has_failed:
            self._heap.tell_unseen(self)
        self.cancel()

    @property
    def is_cancelled(self) -> bool:
        return type(self._failure) is Cancelled

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    @property
    def is_ready(self) -> bool:
        """Whether `result` runs no code of the user's, and cannot wait."""
        return type(self._payload) is not Parcel and not self.changed

    def result(self) -> Any:
        """The value, or the exception, raised. Call it once."""
        payload, self._payload = self._payload, None
        inputs, self.inputs = self.inputs, ()
        if self._failure is not None:
            raise self._take_error(payload)
        self.thrown = None
        if self.changed and self.site is not None:
            is_fatal = bool(self.flags & FOR_EFFECT)
            lost_changes.report(self.name, locus_in(self.life), self.changed, self.site, is_fatal)
        if type(payload) is not Parcel:
            return payload
        try:
            return self.open(payload, inputs)
        except NodeLostError:
            if self.route is None:
                raise
        return self._heap.wait_for(self._repeat, inputs)

    def open(self, payload: Any, inputs: Sequence[Any] = ()) -> Any:
        what = "the code" if self.kind is Ask else f"the result of `{self.name}`"
        endpoint = self._heap.endpoint
        return open_result(endpoint, payload, what, self.life, inputs, is_code=self.kind is Ask)

    @property
    def can_be_passed_on(self) -> bool:
        """Whether its result is large, and as good on any other node."""
        is_stashed = type(self._payload) is Parcel and self._payload.data is None
        return is_stashed and not (self._failure or self.inputs or self.changed or self.route)

    def take_outcome(self) -> Outcome:
        """In place of `result`."""
        failure = CancelledError() if self.is_cancelled else self._failure
        outcome, self._failure, self._payload = Outcome(failure, self._payload), None, None
        return outcome

    def _repeat(self, again: Continuation, inputs: Any) -> None:
        assert self.route is not None
        again.name, again.needs, again.inputs = self.name, self.needs, inputs
        again.is_repeatable, again.retries = True, self.retries - 1
        message = self.route.message._replace(k=again.k, trail=again.trail)
        again.route = Route(self.route.locus, message, {self.life})
        self._heap.send_by_route(again)

    def _take_error(self, payload: Any) -> BaseException:
        # Not kept, in this object or in a frame: its traceback would make a cycle.
        failure, self._failure = self._failure, None
        thrown, self.thrown = self.thrown, None
        if isinstance(failure, Failure):
            if payload is None and thrown is not None:
                return thrown
            return unpack_error(self._heap.endpoint, failure, payload)
        assert failure is not None
        return failure


class ContinuationHeap:
    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        post: Post,
        recorder: Recorder,
        news: News,
        host: Host,
    ) -> None:
        self.cells: dict[int, Continuation] = {}
        self.pointers = itertools.count(1)
        self.endpoint = endpoint
        self.is_driver = is_driver(endpoint.life)
        self.lock = membership.lock
        self._membership = membership
        self._post = post
        self._recorder = recorder
        self._pools = Pools(membership)
        self._host, self._later = host, host.later
        self._news = news

    def wait_for(self, send: Callable[..., None], *details: Any) -> Any:
        """Make a continuation, have `send(call, *details)` send it, and wait for the RET."""
        caller = current_caller()
        with caller:
            self._news.look()
            worker = caller.worker
            if worker is caller:
                worker.reader = self._host.reader
            call = Continuation(self, caller, caller.wake, is_last=worker.is_idle())
            try:
                send(call, *details)
                while not call.is_over:
                    caller.pause()
            except BaseException:
                call.abandon()
                raise
        return call.result()

    def send(self, call: Continuation, life: str, message: Call) -> None:
        with self.lock:
            if self._membership.is_closed:
                raise closed()
            if call.is_over:
                return
            is_first, call.life, call.kind = not call.life, life, type(message)
            if type(message.payload) is Parcel:
                call.size = message.payload.size
            if is_first and (call.size or call.context is not None):
                call.site = call_site()
            self.cells[call.k] = call
            self._pools.load[life] += 1
            if call.parent is not None:
                call.parent.adopt(call)
                if call.is_over:
                    return
            if call.deadline is not None and is_first:
                call.deadline.watch(call, self._later)
                if call.is_over:
                    return
            if life in self._membership.roster.dead:
                self._lose(call, has_left=False)
                return
            if call.kind is not Ask:
                self._news.tell(life)
            self._recorder.call_sent(message, life, call.name, is_first)
            if not call.is_last:
                # Under the lock, or a CANCEL from another thread could go before its call.
                self._post.send(life, message)
                return
            call.is_last = False
            self._post.queue(life, message)
        self._post.push(life, True)

    def send_by_route(self, call: Continuation) -> None:
        with self.lock:
            if (route := call.route) is not None:
                life, pooling = self._pools.choose(route.locus, route.tried)
                if call.k in self.cells:
                    self._pools.load[call.life] -= 1
                call.is_last = False
                message = route.message  # `_replace` would take far longer
                again = tuple.__new__(type(message), (*message[:-2], pooling, message.payload))
                self.send(call, life, again)

    def send_draft(self, call: Continuation, draft: Draft) -> None:
        call.name, call.needs = draft.name, draft.needs
        own = {"k": call.k, "trail": call.trail, "chain": call.chain, "flags": call.flags}
        message = draft.message._replace(**own, payload=draft.payload)  # type: ignore[arg-type]
        if isinstance(message, Appl):
            self.send(call, address_of(draft.needs).life, message)
        else:
            call.route = Route(str(draft.locus), message, set())
            call.is_repeatable, call.retries = draft.retries > 0, draft.retries
            self.send_by_route(call)

    def add_item(self, item: Item) -> None:
        if (call := self.cells.get(item.k)) is not None and call.on_item is not None:
            call.on_item(item.payload)

    def resume(self, sender: str, ret: Ret) -> None:
        call = self.cells.get(ret.k)
        if call is None:  # it was cancelled
            return
        self._recorder.ret_received(call.kind, sender, ret.k)
        route = call.route
        if ret.changed and _is_news(call.needs):
            call.changed = ret.changed
        call.resume(ret.failure, ret.payload)
        if route is not None:
            for life in self._pools.to_recall(route.locus, sender):
                self._post.send(life, Recall(route.locus))

    def send_elsewhere(self, life: str, ks: tuple[int, ...]) -> None:
        for k in ks:
            call = self.cells.get(k)
            if call is not None and call.route is not None:
                call.route.tried.add(life)
                self.send_by_route(call)

    def remove(self, call: Continuation) -> None:
        if self.cells.pop(call.k, None) is not None:
            self._pools.load[call.life] -= 1

    def tell_cancelled(self, call: Continuation, is_interrupt: bool) -> None:
        self._recorder.call_ended(call.kind, call.life, call.k, "cancelled")
        self._post.send(call.life, Cancel(call.k, is_interrupt))

    def tell_unseen(self, call: Continuation) -> None:
        self._post.send(call.life, Cancel(call.k))

    def mind_deaths(self, lost: set[str]) -> None:
        """At each new roster. Calls that wait for a locus to return have a dead `life` too."""
        dead = self._membership.roster.dead
        withdrawn = {k for life in lost for k in self._post.withdraw_calls(life)}
        for call in [call for call in self.cells.values() if call.life in dead]:
            if not call.is_over:
                self._lose(call, has_left=call.life in lost and call.k not in withdrawn)

    def _lose(self, call: Continuation, has_left: bool) -> None:
        route, roster = call.route, self._membership.roster
        if has_left:
            self._recorder.call_ended(call.kind, call.life, call.k, "lost")
        if route is not None and (call.retries or not has_left):
            call.retries -= has_left
            if self._pools.has_living(route.locus):
                self.send_by_route(call)
                return
            if call.is_repeatable and self._pools.may_return(route.locus):
                self._later(_RETURN_SECONDS, partial(self._stop_waiting, call.k, call.life))
                return
        call.resume(NodeLostError(locus_in(call.life), roster.dead[call.life]))

    def _stop_waiting(self, k: int, life: str) -> None:
        with self.lock:
            if (call := self.cells.get(k)) is not None and call.life == life:
                call.resume(NodeLostError(locus_in(life), self._membership.roster.dead[life]))

    def fail_calls_to(self, life: str, error: Callable[[], BaseException]) -> None:
        """The node may be alive, so they are never repeated."""
        self._post.withdraw_calls(life)
        for call in [call for call in self.cells.values() if call.life == life]:
            if call.resume(error()):
                self._recorder.call_ended(call.kind, life, call.k, "lost")

    def count_calls_to(self, life: str) -> int:
        return self._pools.load[life]

    def users_call_to(self, life: str) -> Continuation | None:
        return next((call for call in self.users_calls() if call.life == life), None)

    def users_calls(self) -> list[Continuation]:
        """All but housekeeping."""
        return [call for call in self.cells.values() if call.kind is not Ask]


def _is_news(code: Any) -> bool:
    """Each replica of a pool reports a function's lost changes, and the caller is told once."""
    if not issubclass(type(code), Code):
        return True
    is_news, code.has_lost_changes = not code.has_lost_changes, True
    return is_news
