"""The callee's half of a call: the task that a REMOTE, an APPL or an ASK starts."""

from __future__ import annotations

from _thread import LockType
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterator, MappingView
from concurrent.futures import CancelledError
from contextvars import Context
from functools import partial
from math import inf
from time import perf_counter
from types import CoroutineType, FunctionType, GeneratorType
from typing import TYPE_CHECKING, Any

from dcesh_ray.node.blame import cannot_load, cannot_pack
from dcesh_ray.node.coroutines import run_coroutine
from dcesh_ray.node.crossing import Packer, Parcel, is_plain, unpack
from dcesh_ray.node.exceptions import summarise
from dcesh_ray.node.frames import calls_user_code
from dcesh_ray.node.interrupts import is_stalled
from dcesh_ray.node.messages import APPL, ASK, DRIVER, FIXED, RET, Message
from dcesh_ray.node.pointers import is_public, ref, remember_chain
from dcesh_ray.node.worker import Guest, Task

if TYPE_CHECKING:
    from dcesh_ray.node.continuations import Continuation
    from dcesh_ray.node.node import Node

_LOOK_SECONDS = 0.01
_QUICK_SECONDS, _MOST_QUICK = 0.001, 10_000
_WITH = ("__enter__", "__exit__")


class Service(Task):
    def __init__(self, node: Node, sender: str, message: Message) -> None:
        """Runs as the message arrives, under the node's lock."""
        self.kind, self.k, chain, self._address, self._option, self._payload = message
        self.sender = sender
        #: False once the caller has said CANCEL.
        self.is_wanted = True
        self._closure = node.heap.cells.get(self._address) if self.kind == APPL else None
        # The call of this node's that led here, if one did.
        self._origin: Continuation | None = None
        waiting = None
        for life, k in chain:
            if life == node.life and (origin := node.continuations.get(abs(k))) is not None:
                self._origin, waiting = origin, origin.guest if k > 0 else None
        context = None if self._origin is None else self._origin.context
        worker = node.clerk if self.kind == ASK else node.home
        if waiting is not None and node.life == DRIVER:
            worker = waiting
        super().__init__(node, worker, chain, Context() if context is None else context.copy())
        self.arriving_from = sender
        # A generator or a `with` may set a context variable in one call, and reset it in another.
        cell = self._closure if self._option is not None else None
        if cell and (context is None or type(cell.value) is GeneratorType or self._option in _WITH):
            cell.context = self.context = self.context if cell.context is None else cell.context
        if waiting is not None and worker is not waiting:
            waiting.inbox.put(partial(self._offer, waiting, []))

    @property
    def is_movable(self) -> bool:
        return self.kind not in (APPL, ASK) and self._option != FIXED and not self.is_claimed

    def awaiting_loop(self) -> AbstractEventLoop | None:
        return None if self._origin is None else self._origin.loop

    def _offer(self, guest: Guest, seen: list[Any]) -> None:
        """Run on the thread that waits for it, if the node's own thread is waiting for that one."""
        origin = self._origin
        if self.is_claimed or origin is None or origin.is_over:
            return
        if not is_stalled(self.node.home, seen):
            again = partial(guest.inbox.put, partial(self._offer, guest, seen))
            self.node.host.later(_LOOK_SECONDS, again)
        elif self.claim():
            self.worker = guest
            guest.tasks.add(self)
            self.begin()

    def work(self) -> Any:
        node, function = self.node, self._function()
        args, kwargs, self._payload = self._payload, {}, None
        if type(args) is Parcel:
            remember_chain(args.objects, self.chain)
            try:
                args, kwargs = unpack(node, args)
            except Exception as error:
                what = f"the arguments of `{_name(function)}`"
                raise cannot_load(what, self.sender, node.locus, error)  # noqa: B904
        self.arriving_from = None
        run = self._run_after_results if self.worker.has_unsent_results else invoke
        value = run(function, args, kwargs)
        del args, kwargs
        if self._closure is not None and self._option is not None:
            value = _kept_if_tied(value, self._closure.value)
        if is_plain(value) or type(value) is Parcel:
            return value
        try:
            return Packer(node, value, to=self.sender).pack()
        except Exception as error:
            part = (f"the result of `{_name(function)}` on `{node.locus}`", "result", value)
            raise cannot_pack([part], node.try_packing, error) from None

    def _run_after_results(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Results gather into one batch only behind calls that have been quick so far.

        Any other may be C code that keeps the GIL, and then nothing can be sent until it ends.
        """
        node, worker = self.node, self.worker
        code = self._address
        if self.kind == APPL and type(function) is FunctionType:
            code = id(function.__code__)
        if worker.is_idle() or code not in worker.quick:
            worker.has_unsent_results = False
            node.host.flush()
        started = perf_counter()
        value = invoke(function, args, kwargs)
        if perf_counter() - started > _QUICK_SECONDS:
            worker.quick.discard(code)
        else:
            if len(worker.quick) > _MOST_QUICK:
                worker.quick.clear()
            worker.quick.add(code)
        return value

    def _function(self) -> Any:
        if self.kind == ASK:
            return self.node.services[self._address]
        if self.kind != APPL:
            home, number, fragment = self._address
            return self.node.library.load(home, number)[fragment]
        if self._closure is None:
            raise ReferenceError(f"locus `{self.node.locus}` holds nothing at this pointer")
        if self._option is None:
            return self._closure.value
        if not is_public(self._option):
            raise AttributeError(f"`{self._option}` is private, and a ref reaches public methods")
        if type(self._closure.value) is LockType and self._option in ("__enter__", "acquire"):
            return partial(self._acquire, self._closure.value)
        return getattr(self._closure.value, self._option)

    def _acquire(self, lock: LockType, blocking: bool = True, timeout: float = -1) -> bool:
        """Waits as a task does, as the call that releases the lock needs this thread."""
        deadline = inf if timeout < 0 else perf_counter() + timeout
        while not lock.acquire(False):
            if not blocking or perf_counter() >= deadline:
                return False
            self.node.host.later(_LOOK_SECONDS, self.wake)
            self.pause()
        return True

    def end(self, value: Any, error: BaseException | None) -> None:
        node, failure = self.node, None
        self._closure = self._origin = self._payload = None
        if self.cancelled:
            value, error = None, CancelledError(f"it was cancelled on `{node.locus}`")
        if error is not None and self.is_wanted:
            failure, value = summarise(error, node.locus), _pack_error(node, error, self.sender)
        with node.lock:
            node.serving.pop((self.sender, self.k), None)
            if not self.is_wanted:
                return
            if self.kind < RET and self.sender != node.life:
                node.messages += 1
                if node.log is not None:
                    node.log.ret(self.sender, self.k, value, failure[0] if failure else "")
        is_last = self.worker.is_idle()
        self.worker.has_unsent_results = not is_last
        node.post.send(self.sender, (RET, self.k, failure, value), is_last)


@calls_user_code
def invoke(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    value = function(*args, **kwargs)
    return run_coroutine(value) if type(value) is CoroutineType else value


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", "a function"))


def _kept_if_tied(value: Any, owner: Any) -> Any:
    """A method's result that is the object itself, or a window on it, stays with the object."""
    is_tied = value is owner or (not is_plain(value) and isinstance(value, Iterator | MappingView))
    return ref(value) if is_tied else value


def _pack_error(node: Node, error: BaseException, to: str) -> Parcel | str:
    """The exception, whole if it can be; else with text for what cannot cross; else why not."""
    for lenient in (False, True):
        try:
            return Packer(node, error, to=to, lenient=lenient).pack()
        except Exception as failed:
            why = f"{type(failed).__name__}: {failed}"
    return why
