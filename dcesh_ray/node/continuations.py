"""The caller's half of a call: a cell of the continuation heap, from its send to its RET."""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, Sequence
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, Any

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray.node import tracebacks
from dcesh_ray.node.blame import Part, cannot_load, cannot_pack
from dcesh_ray.node.crossing import Code, Packer, Parcel, pack_simple, unpack
from dcesh_ray.node.exceptions import Failure, stand_in
from dcesh_ray.node.interrupts import Cancelled
from dcesh_ray.node.messages import (
    APPL,
    ASK,
    CANCEL,
    DRIVER,
    FIXED,
    REMOTE,
    RET,
    Chain,
    Message,
    locus_in,
)
from dcesh_ray.node.pointers import Proxy
from dcesh_ray.node.worker import Guest, Strand, Task

if TYPE_CHECKING:
    from dcesh_ray.node.node import Node

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


class Continuation:
    """Ends once: in a RET, in the loss of its node, or by `cancel`."""

    def __init__(
        self,
        node: Node,
        strand: Strand,
        on_end: Callable[[Any], None],
        *,
        is_job: bool = False,
        is_last: bool = False,
    ) -> None:
        self.node = node
        self.k = k = next(node.continuation_pointers)
        self._on_end = on_end
        #: Whether the sender waits next with nothing else to do, so that it can send at once.
        self.is_last = is_last
        #: Where it was sent, once it has been.
        self.life = ""
        self.kind = REMOTE
        self.name = ""
        self.size = 0
        self.is_over = False
        #: For a call to a pool, which may be sent again: the pool, message, and lives tried.
        self.pooled: tuple[str, Message, set[str]] | None = None
        #: The loop of a coroutine that awaits it.
        self.loop: AbstractEventLoop | None = None
        #: Where it stands among the calls of a `parmap`.
        self.index = 0
        self._failure: Failure | BaseException | None = None
        self._value: Any = None
        #: What the callee will need from its home: it must not be collected while the call lasts.
        self._needs: object = None
        self._parent = parent = strand.owner if isinstance(strand, Task) else None
        worker = strand.worker
        #: The user's thread that waits for it, and so runs its callbacks.
        self.guest = worker if type(worker) is Guest and not is_job else None
        self.context: Context | None = None
        chain: Chain = () if parent is None else parent.chain
        if is_job:
            chain = detached(chain)
        if self.guest is not None or node.life == DRIVER:
            self.context = copy_context()
            others = [link for link in chain if link[0] != node.life] if chain else ()
            chain = (*others, (node.life, k))
        self.chain: Chain = chain

    def remote(
        self,
        code: Code | Proxy,
        locus: str,
        fragment: int,
        name: str,
        args: Args,
        kwargs: Kwargs,
        parameters: Sequence[str] = (),
    ) -> None:
        node = self.node
        self.name, self._needs = name, code
        life = node.roster.lives.get(locus) or node.locate(locus)
        address = (*node.library.key(code), fragment)
        payload = self._pack(args, kwargs, parameters, life)
        message = (self.kind, self.k, self.chain, address, FIXED, payload)
        if life is None:
            self.pooled = (locus, message, set())
            node.pools.dispatch(self)
        else:
            self.send(life, message)

    def apply(self, to: Proxy, method: str | None, name: str, args: Args, kwargs: Kwargs) -> None:
        self.kind, self.name, self._needs = APPL, name, to
        if self.guest is not None and self._parent is None and self.node.life != DRIVER:
            # A thread of the user's works for the call that brought it this pointer.
            self.chain = (*(link for link in to._chain if link[0] == DRIVER), *self.chain)
        payload = self._pack(args, kwargs, to=to._life)
        self.send(to._life, (APPL, self.k, self.chain, to._ptr, method, payload))

    def ask(self, life: str, service: str, args: Args) -> None:
        self.kind, self.name = ASK, "code" if service == "fetch" else service
        self.send(life, (ASK, self.k, (), service, None, self._pack(args, {})))

    def _pack(
        self, args: Args, kwargs: Kwargs, parameters: Sequence[str] = (), to: str | None = None
    ) -> Any:
        if not kwargs and (simple := pack_simple(self.node, args)) is not None:
            return simple
        try:
            parcel = Packer(self.node, (args, kwargs), to=to).pack()
        except Exception as error:
            parts = _arguments(self.name, args, kwargs, parameters)
            raise cannot_pack(parts, self.node.try_packing, error) from None
        self.size = parcel.size
        return parcel

    def send(self, life: str, message: Message) -> None:
        node = self.node
        with node.lock:
            if node.is_closed:
                raise closed()
            if self.is_over:
                return
            is_first, self.life = not self.life, life
            node.continuations[self.k] = self
            node.pools.load[life] += 1
            if self._parent is not None:
                self._parent.adopt(self)
                if self.is_over:
                    return
            if life in node.roster.dead:
                self.lose()
                return
            if self.kind < RET and life != node.life:
                node.messages += is_first
                if node.log is not None:
                    node.log.call(self.kind, life, self.k, message[-1], self.name)
            if not self.is_last:
                # Under the lock, or a CANCEL from another thread could go before its call.
                node.post.send(life, message)
                return
            self.is_last = False
            node.post.queue(life, message)
        node.host.push(life, True)

    def resume(self, failure: Failure | BaseException | None, value: Any = None) -> bool:
        node = self.node
        with node.lock:
            if self.is_over:
                return False
            self._failure, self._value = failure, value
            self.is_over = True
            self._needs = self.pooled = None
            if node.continuations.pop(self.k, None) is not None:
                node.pools.load[self.life] -= 1
            if self._parent is not None:
                self._parent.children.discard(self)
                self._parent = None
        on_end = self._on_end
        del self._on_end
        on_end(self)
        return True

    def lose(self) -> None:
        if self.resume(NodeLostError(locus_in(self.life), self.node.roster.dead[self.life])):
            self._trace_end("lost")

    def cancel(self, error: BaseException | None = None) -> None:
        if self.resume(error or Cancelled()) and self.life:
            self._trace_end("cancelled")
            self.node.post.send(self.life, (CANCEL, self.k))

    def _trace_end(self, how: str) -> None:
        if self.node.log is not None and self.kind < RET:
            self.node.log.note("end", how, self.life, self.k)

    @property
    def is_cancelled(self) -> bool:
        return type(self._failure) is Cancelled

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    @property
    def is_ready(self) -> bool:
        """Whether `result` runs no code of the user's, and cannot wait."""
        return type(self._value) is not Parcel

    def result(self) -> Any:
        """The value, or the exception, raised. Call it once."""
        value, self._value = self._value, None
        if self._failure is not None:
            raise self._error(value)
        if type(value) is not Parcel:
            return value
        try:
            return unpack(self.node, value, is_code=self.kind == ASK)
        except Exception as error:
            what = "the code" if self.kind == ASK else f"the result of `{self.name}`"
            raise cannot_load(what, self.life, self.node.locus, error)  # noqa: B904

    def _error(self, value: Parcel | str | None) -> BaseException:
        failure, self._failure = self._failure, None
        if not isinstance(failure, tuple):
            assert failure is not None
            return failure
        try:
            error = unpack(self.node, value) if type(value) is Parcel else stand_in(failure, value)
        except Exception as why:
            error = stand_in(failure, f"{type(why).__name__}: {why}")
        if not isinstance(error, BaseException):
            error = stand_in(failure, "its __reduce__ gave no exception")
        return BaseException.with_traceback(error, tracebacks.rebuild(failure[2]))


def detached(chain: Chain) -> Chain:
    return tuple((life, -abs(k)) for life, k in chain) if chain else chain


def closed() -> DceshError:
    return DceshError(
        "the network is closed (or this process is a fork), and its pointers with it; "
        "call dc.connect() again"
    )


def _arguments(name: str, args: Args, kwargs: Kwargs, parameters: Sequence[str]) -> Iterator[Part]:
    for index, value in enumerate(args):
        if index < len(parameters):
            yield f"`{parameters[index]}` in the call of `{name}`", parameters[index], value
        else:
            yield f"argument {index + 1} of `{name}`", f"args[{index}]", value
    for keyword, value in kwargs.items():
        yield f"`{keyword}` in the call of `{name}`", keyword, value
