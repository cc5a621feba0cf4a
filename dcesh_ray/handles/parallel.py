"""Many calls under way at once, with one caller waiting for all: `par` and `parmap`."""

from __future__ import annotations

import itertools
import reprlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from dcesh_ray._errors import TransferError
from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.callables import Launcher, is_at_hand
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.jobs import Call
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.waiting import current_deadline, wait_until
from dcesh_ray.serialize.payloads import Args

T = TypeVar("T")
R = TypeVar("R")

# The window opens by one with each result, so slow calls stay few and quick ones batch well.
_FIRST_WINDOW, _WIDEST_WINDOW = 64, 1024
#: When this many results come at once, the calls are quick, and the window opens all the way.
_MANY = 32
_MOST_BYTES = 256 * 2**20

Work = tuple[Callable[..., Any], Args]


def parmap(
    find_node: Callable[[], Node],
    f: Callable[[T], R],
    items: Iterable[T],
    progress: bool = False,
    keeps_errors: bool = False,
) -> list[R]:
    try:
        if not callable(f):
            raise TypeError(f"parmap needs a function first, and got {type(f).__name__}")
        work = zip(itertools.repeat(f), zip(items))
        with _bar(items) if progress else nullcontext() as bar:
            return _gather(find_node(), work, _FIRST_WINDOW, bar, is_at_hand(items), keeps_errors)
    except BaseException as error:
        hide_our_frames(error)
        raise


def par(*thunks: Callable[[], Any]) -> tuple[Any, ...]:
    return tuple(_gather(current_node(), ((thunk, ()) for thunk in thunks), len(thunks)))


def _bar(items: Iterable[Any]) -> Any:
    import warnings

    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws a text bar, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(total=len(items) if isinstance(items, Sized) else None)


@calls_user_code
def _next(work: Iterator[Work]) -> Work | None:
    return next(work, None)


def _gather(
    node: Node,
    work: Iterator[Work],
    window: int,
    bar: Any = None,
    is_alike: bool = False,
    keeps_errors: bool = False,
) -> list[Any]:
    """Run all the work, with about `window` calls under way, and return the results in order.

    With `is_alike`, the work has one function, and getting its items runs none of the user's code.
    With `keeps_errors`, a call's exception counts as its result.
    """
    caller = current_caller()
    # However large the items, every node must be able to have one.
    least = len(node.roster.nodes)
    window = max(window, 2 * least)
    # Until a call has its result, its place has its arguments, for the note on an error.
    results: list[Any] = []
    # Each call that is under way, with its place among the results.
    under_way: dict[Call, int] = {}
    ended: deque[Call] = deque()
    failures: list[Call] = []
    size, has_more, is_asleep = 0, True, False

    def on_end(call: Call) -> None:
        nonlocal is_asleep
        if call.has_failed and not keeps_errors:
            failures.append(call)
            # Cancel now, or branches that have not started would run before the caller wakes.
            if len(failures) == 1:
                cancel_all()
        ended.append(call)
        if is_asleep:
            is_asleep = False
            caller.wake()

    def has_news() -> bool:
        nonlocal is_asleep
        is_asleep = True
        return bool(ended) or not under_way

    def cancel_all() -> None:
        for call in list(under_way):
            call.cancel()

    def is_kept(place: int, error: Exception) -> bool:
        """Name the item in its error, and say whether that error has taken the result's place."""
        if results[place]:
            _note_item(error, place, results[place][0])
        if not keeps_errors or _is_out_of_time(error):
            return False
        hide_our_frames(error)
        results[place] = error
        return True

    with caller:
        try:
            launcher = None
            while has_more or under_way:
                if launcher is not None and launcher.is_sent:
                    node.outgoing.begin_burst()  # Callbacks may have run meanwhile.
                while has_more and not failures and len(under_way) < window:
                    if size > _MOST_BYTES and len(under_way) >= least:
                        break
                    if (item := next(work, None) if is_alike else _next(work)) is None:
                        has_more = False
                        break
                    if launcher is None or not is_alike:
                        launcher = Launcher(lambda: node, caller, item[0])
                    results.append(item[1])
                    try:
                        call = launcher.launch(on_end, item[1], {})
                    except TransferError as error:
                        if not is_kept(len(results) - 1, error):
                            raise
                        continue
                    under_way[call] = len(results) - 1
                    size += call.size
                wait_until(has_news, obeys_timeout=False)  # Each call obeys the limit itself.
                is_asleep = False
                count = 0
                while ended or failures:
                    call = failures[0] if failures else ended.popleft()
                    place = under_way.pop(call)
                    try:
                        results[place] = call.result()
                    except Exception as error:
                        if not is_kept(place, error):
                            raise
                    size -= call.size
                    count += 1
                window = max(
                    window, min(window + count, _WIDEST_WINDOW) if count < _MANY else _WIDEST_WINDOW
                )
                if bar is not None:
                    bar.update(count)
        finally:
            cancel_all()
            under_way.clear()
    return results


def _note_item(error: Exception, index: int, item: Any) -> None:
    with suppress(Exception):  # An exception may be frozen.
        error.add_note(f"in item {index} of parmap: {' '.join(reprlib.repr(item).split())}")


def _is_out_of_time(error: Exception) -> bool:
    """Say whether the error is the end of the caller's own `timeout`, which ends all the items."""
    nearest = deadline.nearest() if (deadline := current_deadline()) is not None else None
    return isinstance(error, TimeoutError) and nearest is not None and not nearest[0]
