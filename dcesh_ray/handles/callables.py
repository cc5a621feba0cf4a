"""Callables that run on some node, and the two ways to call one: waiting, and not waiting.

Pinned functions, pointers to functions and the methods of refs are all a `RemoteCallable`. To
follow `f(x)`, start at its `__call__`. `submit`, `parmap` and `await` go through `Launcher`.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from functools import partial
from types import CoroutineType, FrameType
from typing import Any, TypeVar

from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.jobs import Branch, Call, Job
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.request import ApplRequest, Request
from dcesh_ray.scheduler import Caller, current_caller, run_coroutine
from dcesh_ray.scheduler.chains import branch_of, job_of
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Address, Proxy, StandIn

T = TypeVar("T")

#: Builds a request from all its fields. A named tuple's own constructor is several times slower.
new_request: Callable[[type[T], tuple[Any, ...]], T] = tuple.__new__  # type: ignore[assignment]

# After this many calls in a row, the thread that sends gets the GIL, so that the far node can
# start.
_BURST = 384
_COMPREHENSIONS = ("<listcomp>", "<genexpr>", "<setcomp>", "<dictcomp>")


class RemoteCallable(StandIn):
    """A callable whose calls may be messages. Its names are underscored, as users hold it."""

    __slots__ = ()
    #: The locus that it is pinned to, if it is not a pointer.
    _locus: str | None = None

    @calls_user_code
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            if (node := self._node_to_wait_on()) is not None:
                return node.outgoing.call(self._request, args, kwargs)
            task = this_thread.task
            is_local = self._runs_here(task is not None and task.is_branch)
            function = self._function() if is_local else None
            if self._is_async and is_coroutine(sys._getframe(1)):
                return (
                    function(*args, **kwargs)
                    if function is not None
                    else awaited(self, args, kwargs)
                )
            if function is None:
                return self._sender().outgoing.call(self._request, args, kwargs)
            value = function(*args, **kwargs)
            return run_coroutine(value) if type(value) is CoroutineType else value
        except BaseException as error:
            hide_our_frames(error)
            raise

    def _node_to_wait_on(self) -> Node | None:
        """Return the sending node, if it is quick to see that a call is sent and waited for."""
        return None

    def _sender(self) -> Node:
        raise NotImplementedError

    def _runs_here(self, is_branch: bool) -> bool:
        """Say whether a call from here is a plain call of `_function()`."""
        return False

    def _function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def _request(self, args: Args, kwargs: Kwargs) -> Request:
        """Describe a call with these arguments, for the node that `_sender` gives."""
        raise NotImplementedError


def is_coroutine(frame: FrameType) -> bool:
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
    return bool(frame.f_code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR))


async def awaited(
    target: RemoteCallable,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    on_start: Callable[[Continuation], None] | None = None,
) -> Any:
    """Make a call as a job that the calling coroutine awaits. `on_start` is shown the call."""
    try:
        caller = current_caller()
        with caller:
            launcher = Launcher(target._sender, caller, target, True, True)
            try:
                job: Job[Any] = start_job(Job(), launcher, args, kwargs)
            finally:
                if on_start is not None and launcher.latest is not None:
                    on_start(launcher.latest)
        del launcher
        return await job
    except BaseException as error:
        job = None  # type: ignore[assignment]  # The job holds the error, which holds this frame.
        hide_our_frames(error)
        raise


class Pointer(Proxy, RemoteCallable):
    """A function that lives on another node."""

    def __init__(self, node: Node, address: Address) -> None:
        super().__init__(address)
        self._node = node
        self.__name__, self.__qualname__, self.__doc__, self._is_async = address.info

    def _node_to_wait_on(self) -> Node | None:
        return None if self._is_async else self._node

    def _sender(self) -> Node:
        return self._node

    def _request(self, args: Args, kwargs: Kwargs) -> Request:
        return new_request(
            ApplRequest, (self.__name__, self, args, kwargs, None, None, None, False)
        )

    @functools.cached_property
    def __signature__(self) -> inspect.Signature | None:
        signature: inspect.Signature | None = self._node.ask(
            self._address.node_id, signature_of, self
        )
        return signature

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {locus_in(self._address.node_id)}>"


def signature_of(_: Node, function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    # Annotations and defaults may be anything, and need not be able to cross.
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or is_plain(p.default) else ...,
        )
        for p in signature.parameters.values()
    ]
    return inspect.Signature(parameters)


class Launcher:
    """Starts calls of one function, inside `with caller`, with none of the user's code between.

    A call that leaves the node needs no greenlet here.
    """

    _bound: tuple[Args, Kwargs] | None = None
    #: The latest call of this burst.
    latest: Continuation | None = None

    def __init__(
        self,
        find_node: Callable[[], Node],
        caller: Caller,
        function: Any,
        is_job: bool = False,
        is_awaited: bool = False,
    ) -> None:
        if type(function) is partial:
            function, args, kwargs = unwrapped(function, (), {})
            self._bound = args, kwargs
        self.function, self._caller, self._is_job = function, caller, is_job
        self.is_awaited = is_awaited
        self._chain_of = job_of if is_job and not is_awaited else branch_of
        self.is_sent = isinstance(function, RemoteCallable) and not function._runs_here(True)
        self.node: Node = function._sender() if self.is_sent else find_node()
        if self.is_sent:
            self.node.outgoing.begin_burst()

    def launch(self, on_end: Callable[[Any], None], args: Args, kwargs: Kwargs) -> Call:
        node, caller = self.node, self._caller
        chain = self._chain_of(caller.owner.chain)
        if self._bound is not None:
            args, kwargs = (*self._bound[0], *args), self._bound[1] | kwargs
        if not self.is_sent:
            branch = Branch(node, caller, on_end, chain, is_job=self._is_job)
            branch.start(self.function, args, kwargs)
            return branch
        request = self.function._request(args, kwargs)
        call = node.outgoing.start(request, caller, on_end, chain, self._is_job, self.latest)
        self.latest = call
        if node.post.is_full(call.node_id):
            _wait_for_room(node, call)
        elif not call.k % _BURST:
            node.transport.flush()
        return call


def unwrapped(function: Any, args: Args, kwargs: Kwargs) -> tuple[Any, Args, Kwargs]:
    while type(function) is partial:
        args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
        function = function.func
    return function, args, kwargs


def _wait_for_room(node: Node, call: Continuation) -> None:
    try:
        node.post.wait_for_room(call.node_id)
    except BaseException:
        call.cancel()
        raise
    node.outgoing.begin_burst()  # Callbacks may have run meanwhile.


def is_at_hand(items: object) -> bool:
    """Say whether going through `items` runs none of the user's code, and takes no time."""
    return type(items) in (list, tuple, range)


def submit(
    find_node: Callable[[], Node],
    f: Callable[..., T],
    args: Args,
    kwargs: Kwargs,
) -> Job[T]:
    if not callable(f):
        raise TypeError(
            f"submit needs a function, and got {type(f).__name__}: write submit(f, x), "
            "not submit(f(x))"
        )
    caller = current_caller()
    with caller:
        return start_job(Job(), Launcher(find_node, caller, f, True), args, kwargs)


def start_job(job: Job[T], launcher: Launcher, args: Args, kwargs: Kwargs) -> Job[T]:
    job._node, job._is_watched = launcher.node, launcher.is_awaited
    job._call = call = launcher.launch(job._ended, args, kwargs)
    job._function, job._sent_to = call.name, call.locus
    return job
