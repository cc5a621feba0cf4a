"""The continuation heap: the caller's half of each call, from its send to its RET."""

from __future__ import annotations

import itertools
from asyncio import AbstractEventLoop
from collections.abc import Callable
from contextvars import Context, copy_context
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.membership import DRIVER, Membership, closed
from dcesh_ray.node.messages import Ask, Call, Cancel, Recall, Remote, Ret, Trail, unwaited
from dcesh_ray.node.pools import Pools
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import Caller, Cancelled, Task, UserThread
from dcesh_ray.tasks.chains import Chain
from dcesh_ray.values.blame import cannot_load
from dcesh_ray.values.crossing import Parcel, unpack
from dcesh_ray.values.endpoint import Endpoint, locus_in
from dcesh_ray.values.exceptions import Failure
from dcesh_ray.values.payloads import unpack_error


class Pooled(NamedTuple):
    """What it takes to send a call to another replica."""

    pool: str
    message: Remote
    tried: set[str]


class Continuation:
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
    pooled: Pooled | None = None
    #: What the callee will need from its home, which must not be collected while the call lasts.
    needs: object = None
    #: The loop of a coroutine that awaits it.
    loop: AbstractEventLoop | None = None
    #: The context that its callbacks and prints run in.
    context: Context | None = None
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
        if self.thread is not None or life == DRIVER:
            self.context = copy_context()
            others = [link for link in trail if link[0] != life] if trail else ()
            trail = (*others, (life, k, True))
        self.trail: Trail = trail

    def resume(self, failure: Failure | BaseException | None, payload: Any = None) -> bool:
        """False if it had ended already."""
        with self._heap.lock:
            if self.is_over:
                return False
            self._failure, self._payload = failure, payload
            self.is_over = True
            self.needs = self.pooled = None
            self._heap.remove(self)
            if self.parent is not None:
                self.parent.children.discard(self)
                self.parent = None
        on_end = self._on_end
        del self._on_end
        on_end(self)
        return True

    def cancel(self, error: BaseException | None = None) -> None:
        if self.resume(error or Cancelled()) and self.life:
            self._heap.tell_cancelled(self)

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
        return type(self._payload) is not Parcel

    def result(self) -> Any:
        """The value, or the exception, raised. Call it once."""
        payload, self._payload = self._payload, None
        if self._failure is not None:
            raise self._take_error(payload)
        if type(payload) is not Parcel:
            return payload
        endpoint = self._heap.endpoint
        try:
            return unpack(endpoint, payload, is_code=self.kind is Ask)
        except Exception as error:
            what = "the code" if self.kind is Ask else f"the result of `{self.name}`"
            raise cannot_load(what, self.life, endpoint.locus, error)  # noqa: B904

    def _take_error(self, payload: Any) -> BaseException:
        # Not kept, in this object or in a frame: its traceback would make a cycle.
        failure, self._failure = self._failure, None
        if isinstance(failure, Failure):
            return unpack_error(self._heap.endpoint, failure, payload)
        assert failure is not None
        return failure


class ContinuationHeap:
    def __init__(
        self, membership: Membership, endpoint: Endpoint, post: Post, recorder: Recorder
    ) -> None:
        self.cells: dict[int, Continuation] = {}
        self.pointers = itertools.count(1)
        self.endpoint = endpoint
        self.lock = membership.lock
        self._membership = membership
        self._post = post
        self._recorder = recorder
        self._pools = Pools(membership)

    def send(self, call: Continuation, life: str, message: Call) -> None:
        with self.lock:
            if self._membership.is_closed:
                raise closed()
            if call.is_over:
                return
            is_first, call.life, call.kind = not call.life, life, type(message)
            if type(message.payload) is Parcel:
                call.size = message.payload.size
            self.cells[call.k] = call
            self._pools.load[life] += 1
            if call.parent is not None:
                call.parent.adopt(call)
                if call.is_over:
                    return
            if life in self._membership.roster.dead:
                self._lose(call)
                return
            self._recorder.call_sent(message, life, call.name, is_first)
            if not call.is_last:
                # Under the lock, or a CANCEL from another thread could go before its call.
                self._post.send(life, message)
                return
            call.is_last = False
            self._post.queue(life, message)
        self._post.push(life, True)

    def send_to_pool(self, call: Continuation, pooled: Pooled) -> None:
        call.pooled = pooled
        life, pooling = self._pools.choose(pooled.pool, pooled.tried)
        self.send(call, life, pooled.message._replace(pooling=pooling))

    def resume(self, sender: str, ret: Ret) -> None:
        call = self.cells.get(ret.k)
        if call is None:  # it was cancelled
            return
        self._recorder.ret_received(call.kind, sender, ret.k)
        pooled = call.pooled
        call.resume(ret.failure, ret.payload)
        if pooled is not None:
            for life in self._pools.to_recall(pooled.pool, sender):
                self._post.send(life, Recall(pooled.pool))

    def send_elsewhere(self, life: str, ks: tuple[int, ...]) -> None:
        for k in ks:
            call = self.cells.get(k)
            if call is not None and (pooled := call.pooled) is not None:
                self._pools.load[life] -= 1
                pooled.tried.add(life)
                self.send_to_pool(call, pooled)

    def remove(self, call: Continuation) -> None:
        if self.cells.pop(call.k, None) is not None:
            self._pools.load[call.life] -= 1

    def tell_cancelled(self, call: Continuation) -> None:
        self._recorder.call_ended(call.kind, call.life, call.k, "cancelled")
        self._post.send(call.life, Cancel(call.k))

    def tell_unseen(self, call: Continuation) -> None:
        self._post.send(call.life, Cancel(call.k))

    def fail_calls_to(self, lives: set[str]) -> None:
        for call in list(self.cells.values()):
            if call.life in lives:
                self._lose(call)

    def _lose(self, call: Continuation) -> None:
        why = self._membership.roster.dead[call.life]
        if call.resume(NodeLostError(locus_in(call.life), why)):
            self._recorder.call_ended(call.kind, call.life, call.k, "lost")

    def users_calls(self) -> list[Continuation]:
        """All but housekeeping."""
        return [call for call in self.cells.values() if call.kind is not Ask]
