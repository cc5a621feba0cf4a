"""The caller's half of a call, from its send to its RET."""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextvars import Context, copy_context
from typing import Any, NamedTuple, Protocol

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import Site
from dcesh_ray.adapters import loaded_adapters
from dcesh_ray.node import lost_changes
from dcesh_ray.node.deadlines import current_deadline
from dcesh_ray.node.messages import (
    FOR_EFFECT,
    NO_GRADIENTS,
    Appl,
    Ask,
    Remote,
    Trail,
    unwaited,
)
from dcesh_ray.tasks import Caller, Cancelled, Task, UserThread
from dcesh_ray.tasks.chains import Chain
from dcesh_ray.tasks.task import is_interrupting
from dcesh_ray.values.endpoint import Endpoint, locus_in
from dcesh_ray.values.exceptions import Failure
from dcesh_ray.values.parcels import Parcel
from dcesh_ray.values.payloads import Extras, open_result, unpack_error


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


class Heap(Protocol):
    """What a continuation needs from the heap that holds it."""

    life: str
    is_driver: bool
    endpoint: Endpoint
    lock: Any
    pointers: Iterator[int]
    cells: dict[int, Continuation]
    load: defaultdict[str, int]

    def wait_for(self, send: Callable[..., None], *details: Any) -> Any: ...

    def send_by_route(self, call: Continuation) -> None: ...

    def tell_cancelled(self, call: Continuation, is_interrupt: bool) -> None: ...

    def tell_unseen(self, call: Continuation) -> None: ...


class Continuation(Extras):
    """Ends once: in a RET, in the loss of its node, or by `cancel`."""

    #: The class of its message.
    kind: type = Remote
    #: Where it was sent, once it has been.
    life = ""
    name = ""
    size = 0
    #: That of its REMOTE, as it was last sent.
    serial = 0
    #: Where it stands among the calls of a `parmap`.
    index = 0
    flags = 0
    #: Whether the sender waits next with nothing else to do, so that it can send at once.
    is_last = False
    parent: Task | None = None
    #: The user's thread that waits for it, and so runs its callbacks.
    thread: UserThread | None = None
    is_over = False
    #: Whether it closes a block or releases a lock, and so is sent even when the time is up.
    must_run = False
    #: What calls off the timers that would end it.
    timers: tuple[Callable[[], None], ...] = ()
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
        heap: Heap,
        caller: Caller,
        on_end: Callable[[Any], None],
        chain: Chain = (),
        is_job: bool = False,
    ) -> None:
        """With no `chain`, the call goes on the caller's."""
        self._heap, self._on_end = heap, on_end
        self.chain = chain or caller.owner.chain
        self.k = k = next(heap.pointers)
        self.deadline = current_deadline()
        worker = caller.worker
        if not is_job and type(worker) is UserThread:
            self.thread = worker
        trail: Trail = ()
        if isinstance(caller, Task):
            self.parent = caller.owner
            trail = unwaited(self.parent.trail) if is_job else self.parent.trail
        if heap.is_driver or self.thread is not None:
            self.context, life = copy_context(), heap.life
            if trail:
                trail = tuple(link for link in trail if link[0] != life)
            trail += ((life, k, True),)
        self.trail = trail
        if (library := loaded_adapters().gradients) is not None and not library.are_on():
            self.flags = NO_GRADIENTS

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """False if it had ended already."""
        heap = self._heap
        with heap.lock:
            if self.is_over:
                return False
            self._failure, self._payload = failure, payload
            if type(payload) is not Parcel:
                self.inputs, self.needs, self.route = (), None, None
            elif not (self.retries and payload.is_stashed):  # which can be lost with its node
                self.needs = self.route = None
            self.is_over, self.by_reference = True, None
            if heap.cells.pop(self.k, None) is not None:
                heap.load[self.life] -= 1
            for call_off in self.timers:
                call_off()
            if self.parent is not None:
                self.parent.children.discard(self)
                self.parent = None
        on_end = self._on_end
        del self._on_end
        on_end(self)
        return True

    def cancel(self, error: BaseException | None = None) -> None:
        is_interrupt = is_interrupting(self.parent)
        with self._heap.lock:  # or the caller's next call could overtake the CANCEL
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

    @property
    def gives_a_copy(self) -> bool:
        """Whether the user's call has a result with no pointer inside, so that all is copied."""
        payload = self._payload
        return type(payload) is Parcel and self.kind is not Ask and not payload.has_pointers

    def result(self) -> Any:
        """The value, or the exception, raised. Call it once."""
        payload, self._payload = self._payload, None
        if self.changed and self.site is not None:
            is_fatal = bool(self.flags & FOR_EFFECT)
            lost_changes.report(self.name, locus_in(self.life), self.changed, self.site, is_fatal)
        if self._failure is not None:
            self.inputs = ()
            raise self._take_error(payload)
        self.thrown = None
        if type(payload) is not Parcel:
            return payload
        inputs, self.inputs = self.inputs, ()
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
        is_stashed = type(self._payload) is Parcel and self._payload.is_stashed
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
        message = self.route.message._replace(k=again.k, trail=again.trail, serial=again.k)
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
