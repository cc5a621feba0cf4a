"""Starting a call without waiting for it, on this node or on another."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import Any

from dcesh_ray._frames import hide_our_frames
from dcesh_ray.node import Continuation, Node, closed
from dcesh_ray.node.messages import unwaited
from dcesh_ray.node.request import Request
from dcesh_ray.scheduler import Caller, Task, invoke
from dcesh_ray.scheduler.chains import Chain, branch_of, job_of
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.serialize.pointers import StandIn

# The thread that sends needs the GIL. It gets that after so many calls, and the far node can start.
_BURST = 384


class Sendable(StandIn):
    """A callable whose calls are messages. Its names are underscored as users hold it."""

    __slots__ = ()
    #: The locus that it is pinned to, if it is not a pointer.
    _locus: str | None = None

    def _sender(self) -> Node:
        raise NotImplementedError

    def _runs_here(self, is_branch: bool) -> bool:
        """Whether a call from here is a plain call, of `_function()`."""
        return False

    def _function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def _request(self, args: Args, kwargs: Kwargs) -> Request:
        """Describe a call with these arguments, for the node that `_sender` gives."""
        raise NotImplementedError


class Branch(Task):
    """A call that runs on this node, beside its caller. It ends as a `Continuation` does."""

    is_branch = True
    is_ready = True
    size = 0
    _error: BaseException | None = None

    def __init__(
        self,
        node: Node,
        caller: Caller,
        on_end: Callable[[Any], None],
        chain: Chain,
        *,
        is_job: bool,
    ) -> None:
        self._node, self.node_id = node, node.node_id
        self.starter = parent = caller.owner if isinstance(caller, Task) else None
        trail = () if parent is None else parent.trail
        worker = node.scheduler.home if is_job else caller.worker
        trail = unwaited(trail) if is_job else trail
        super().__init__(node.scheduler, worker, trail, chain, copy_context())
        self._on_end = on_end
        self._is_job = is_job

    def start(self, function: Callable[..., Any], args: Args, kwargs: Kwargs) -> None:
        self._call, self.function = (function, args, kwargs), function
        self.name = name_of(function)
        with self._node.lock:
            if self._node.is_closed:
                raise closed()
            self._node.branches.add(self)
        (self.schedule_on_threads if self._is_job else self.schedule)()
        if self.starter is not None:
            self.starter.adopt(self)

    def work(self) -> Any:
        return invoke(*self._call)

    def end(self, value: Any, error: BaseException | None) -> None:
        self._value, self._error = value, error
        self._node.branches.discard(self)
        if self.starter is not None:
            self.starter.children.discard(self)
        on_end = self._on_end
        del self._call, self._on_end
        on_end(self)

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def result(self) -> Any:
        if self._error is None:
            return self._value
        hide_our_frames(self._error)
        raise vars(self).pop("_error")


Call = Continuation | Branch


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
        self.is_sent = isinstance(function, Sendable) and not function._runs_here(True)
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


def pinned_locus(function: Sendable) -> str | None:
    """The locus that `function` is pinned to. None for a pointer."""
    return function._locus


def is_at_hand(items: object) -> bool:
    """Whether going through `items` runs none of the user's code, and takes no time."""
    return type(items) in (list, tuple, range)
