"""The public functions that need a network, and the `%%dcesh` cell magic.

Each connects to a network if there is none yet.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractContextManager
from functools import partial
from math import inf
from numbers import Integral, Real
from typing import Any, Literal, ParamSpec, TypeVar, cast, overload

from dcesh_ray import handles, shipping
from dcesh_ray._errors import TopologyError
from dcesh_ray._frames import hide_our_frames, hiding_our_frames
from dcesh_ray._network import connected_node, current_network, run_text
from dcesh_ray.groups import every
from dcesh_ray.handles import broadcasts
from dcesh_ray.handles.batches import batched
from dcesh_ray.scheduler.waiting import Timeout
from dcesh_ray.shipping.executor import LocusExecutor
from dcesh_ray.sturdy import subjects
from dcesh_ray.sturdy.durable import open_durable
from dcesh_ray.sturdy.rebuilt import rebuilt

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


def at(locus: str, *, retries: int = 0, rebuild: bool = False) -> Callable[[F], F]:
    """Pin a function or a class to `locus`: calling it, from anywhere, runs it there.

    Calling a pinned class gives a `ref` to an instance that lives there. With `retries`, the
    function is safe to repeat: if its node is lost, it runs again, up to that many times, or
    with -1 any number. With `rebuild`, what it makes is safe to make again, and each node of the
    locus makes its own.
    """
    if not isinstance(locus, str):
        raise TypeError('at takes the name of a locus: write @dc.at("gpu")')
    if not locus:
        raise TopologyError("a locus needs a name")
    if not isinstance(retries, Integral) or isinstance(retries, bool):
        raise TypeError(f"retries is a whole number, such as retries=3, not {retries!r}")
    if retries < -1:
        raise ValueError(f"retries is 0 or more, or -1 for no limit, not {retries}")

    if not isinstance(rebuild, bool):
        raise TypeError(f"rebuild is True or False, not {rebuild!r}")

    name = str.__str__(locus)  # It may be a `StrEnum`.
    how = (
        connected_node,
        sys.maxsize if retries == -1 else int(retries),
        rebuilt if rebuild else None,
    )

    def pin(function: F) -> F:
        return cast(F, shipping.pin(function, name, sys._getframe(1), *how))

    return pin


def anywhere(f: F) -> F:
    """Make `f` travel as a copy, and run wherever it is called."""
    return cast(F, shipping.pin(f, shipping.ANY, sys._getframe(1), connected_node))


@hiding_our_frames
def durable(name: str, make: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """A ref to the object that is saved under `name`, or else to `make(*args, **kwargs)`.

    `make` is a pinned class or function, and says where the object lives. The object is saved after
    each call, so it outlives its node, the network and the program.
    """
    return cast(T, open_durable(name, make, args, kwargs))


@hiding_our_frames
def checkpoint() -> None:
    """Inside a long call on a durable object: its state is whole here, so save it if that is due.

    Elsewhere it does nothing.
    """
    subjects.checkpoint()


def batch(
    max_batch_size: int = 10, batch_wait_timeout_s: float = 0, *, split_on_error: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let calls share a run: each passes one item a parameter, and the body gets a list of each.

    The body returns a list. With no wait, a batch is what came while the last one ran. A batch that
    raises fails all its callers. With `split_on_error`, the body is safe to repeat, and the halves
    of such a batch run again on fresh copies of their items.
    """
    size, wait = max_batch_size, batch_wait_timeout_s
    if not isinstance(split_on_error, bool):
        raise TypeError(f"split_on_error is True or False, not {split_on_error!r}")
    if callable(size):  # It was written with no brackets.
        return batched(size, 10, 0, split_on_error)
    if not isinstance(size, Integral) or not isinstance(wait, Real):
        raise TypeError(f"batch takes a whole size and a number of seconds, not {size!r}, {wait!r}")
    if size < 1 or not 0 <= wait < inf:
        raise ValueError(f"batch takes a size of 1 or more and 0 s or more, not {size} and {wait}")
    return partial(batched, size=int(size), wait=float(wait), splits=split_on_error)


@hiding_our_frames
def broadcast(value: T) -> T:
    """An equal value whose arrays are read-only, and cross only once to each machine.

    The nodes of one machine share that memory. It is freed with its last user. Any value will do,
    as a promise that it does not change, so no call compares it.
    """
    return cast(T, broadcasts.broadcast(value))


# An `async def` function is awaited where it runs, so its result is never a coroutine.
@overload
def submit(
    f: Callable[P, Coroutine[Any, Any, T]], /, *args: P.args, **kwargs: P.kwargs
) -> handles.Job[T]: ...
@overload
def submit(f: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> handles.Job[T]: ...
def submit(f: Callable[..., Any], /, *args: Any, **kwargs: Any) -> handles.Job[Any]:
    """Start `f(*args, **kwargs)`, wherever `f` runs, and return its `Job` at once."""
    try:
        return handles.submit(connected_node, f, args, kwargs)
    except BaseException as error:
        hide_our_frames(error)
        raise


@overload
def parmap(
    f: Callable[[T], Coroutine[Any, Any, R]],
    items: Iterable[T],
    *,
    progress: bool = False,
    return_exceptions: Literal[False] = False,
) -> list[R]: ...
@overload
def parmap(
    f: Callable[[T], R],
    items: Iterable[T],
    *,
    progress: bool = False,
    return_exceptions: Literal[False] = False,
) -> list[R]: ...
@overload
def parmap(
    f: Callable[[T], Any], items: Iterable[T], *, progress: bool = False, return_exceptions: bool
) -> list[Any]: ...
@hiding_our_frames
def parmap(
    f: Callable[[T], Any],
    items: Iterable[T],
    *,
    progress: bool = False,
    return_exceptions: bool = False,
) -> list[Any]:
    """Compute `[f(x) for x in items]`, with the calls under way at the same time.

    At the first failure no more are started, the others are cancelled, and that error is raised.
    With `return_exceptions`, an item's exception takes its place among the results.
    """
    return handles.parmap(connected_node, f, items, progress, return_exceptions)


@hiding_our_frames
def each(f: Callable[P, R], *, keep: bool = False) -> Callable[P, dict[str, R]]:
    """A function that calls `f` on every replica, and gives the results by replica's name.

    With `keep`, `f` is a method of a rebuilt object. Its latest such call is made again on every
    replica that starts or returns later, before that takes other calls.
    """
    if not isinstance(keep, bool):
        raise TypeError(f"keep is True or False, not {keep!r}")
    return every.each(f, keep)


@hiding_our_frames
def loci(pool: str) -> list[str]:
    """List the names of a pool's replicas. For a locus that is no pool, list its own name."""
    return handles.replicas(connected_node(), pool)


def timeout(seconds: float) -> AbstractContextManager[None]:
    """Limit the time of the remote calls in a block, as in `with timeout(5):`.

    When the time is up they are cancelled, and `TimeoutError` is raised. The value can be entered
    again, also from other threads, and each block has the whole time.
    """
    if not isinstance(seconds, Real) or isinstance(seconds, bool):
        raise TypeError(f"timeout takes a number of seconds, not {seconds!r}")
    if not float(seconds) >= 0:
        raise ValueError(f"timeout takes 0 seconds or more, not {seconds}")
    return Timeout(float(seconds))


class Executor(LocusExecutor):
    """A `concurrent.futures.Executor` that runs any function on a locus or a pool."""

    __module__ = "dcesh_ray"

    def __init__(self, locus: str) -> None:
        at(locus)  # This raises if `locus` is not a name.
        super().__init__(locus, connected_node)


def load_ipython_extension(shell: Any) -> None:
    """Register the `%%dcesh` cell magic. IPython calls this for `%load_ext dcesh_ray`."""

    @hiding_our_frames
    def dcesh(line: str, cell: str) -> Any:
        """Run the cell as a `.dcesh` program, with the notebook's variables in scope."""
        from IPython.core.error import UsageError

        if line.strip():
            raise UsageError("%%dcesh takes no arguments: start the program on the next line")
        # IPython's own names, such as `exit` and `open`, are not the notebook's variables.
        hidden = shell.user_ns_hidden
        names = {k: v for k, v in shell.user_ns.items() if k not in hidden or hidden[k] is not v}
        # The blank line stands for `%%dcesh`, so that line numbers are the cell's.
        filename = f"<dcesh cell {shell.execution_count}>"
        return run_text(current_network(), "\n" + cell, filename, names, None)

    shell.register_magic_function(dcesh, magic_kind="cell")
