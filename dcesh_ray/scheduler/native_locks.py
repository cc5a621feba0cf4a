"""Keeps branches that share a thread apart while one of them waits with one of Python's own locks.

In the user's process, locks go by thread. A second branch would walk into a held `RLock`, and block
the thread for ever at a held `Lock`. So while a branch waits with such a lock, the others on its
thread stand still. That is one of the orders in which threads could have run, so it does no harm
to take a lock for held that is not.
"""

from __future__ import annotations

import _thread
import dis
import functools
import gc
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import CodeType, FrameType, FunctionType
from typing import Any

from dcesh_ray._cpython import is_owned
from dcesh_ray._frames import is_ours

_LOCKS = (_thread.LockType, _thread.RLock)
_POLL_SECONDS = 0.05


class Turns:
    """One worker's branches that wait with locks, the latest last, and those that wait for them."""

    def __init__(self, ready: Callable[[Callable[[], None]], object], later: Any) -> None:
        """`ready` has an action run on the worker. `later` is the scheduler's."""
        self._ready, self._later = ready, later
        self._holders: dict[Any, list[Any]] = {}
        self._waiting: list[Callable[[], None]] = []

    def note_wait(self, branch: Any, locks: list[Any]) -> None:
        """Note the locks that a branch holds as it waits. It holds none as it ends."""
        if locks:
            self._holders[branch] = locks
        elif self._holders.pop(branch, None):
            self._wake()

    def defers(self, branch: Any, action: Callable[[], None]) -> bool:
        """Say whether a branch must stand still. If so, `action` is run again later."""
        holders = [each for each, locks in self._holders.items() if any(map(_is_held, locks))]
        if not holders or _works_for(branch, holders[-1]):
            return False
        if not self._waiting:  # The lock may be another thread's, which tells nobody.
            self._later(_POLL_SECONDS, functools.partial(self._ready, self._wake))
        self._waiting.append(action)
        return True

    def _wake(self) -> None:
        waiting, self._waiting = self._waiting, []
        for action in waiting:
            self._ready(action)


def _works_for(branch: Any, holder: Any) -> bool:
    """Tell whether the holder may be waiting for that branch."""
    ids = (*holder.chain[-1:], *holder.awaited[-1:])
    while branch is not None:
        if branch is holder or any(each in branch.chain for each in ids):
            return True
        branch = branch.starter
    return False


def _is_held(lock: Any) -> bool:
    return bool(lock.locked() if type(lock) is _thread.LockType else is_owned(lock))


def locks_held_in(frame: FrameType | None) -> list[Any]:
    """List the held locks that this stack's `with` statements and `acquire` calls can name."""
    found: list[Any] = []
    while frame is not None:
        if names := _names_of_blocks(frame.f_code):
            scope = frame.f_globals, frame.f_locals
            found += _near([each[n] for each in scope for n in names if n in each], names)
        frame = frame.f_back
    return list(filter(_is_held, found))


@functools.lru_cache(maxsize=1024)
def _names_of_blocks(code: CodeType) -> frozenset[str]:
    """Return the names in the statements of `code` that enter a block or acquire something."""
    if is_ours(code):
        return frozenset()
    steps = [(step, step.positions) for step in dis.get_instructions(code) if step.positions]
    lines = {
        place.lineno
        for step, place in steps
        if step.opname == "BEFORE_WITH"
        or step.argrepr == "__enter__"
        or step.argval in ("acquire", "enter_context")
    }
    named = (
        step.argval for step, place in steps if place.lineno in lines and "CONST" not in step.opname
    )
    names = (name for each in named for name in (each if type(each) is tuple else (each,)))
    return frozenset(name for name in names if type(name) is str)


def _near(roots: Iterable[Any], names: frozenset[str]) -> Iterator[Any]:
    """Yield the locks that those names lead to, also through the code of a context manager."""
    waiting, seen = [(root, names, True) for root in roots], {}
    while waiting:
        value, names, follows_code = waiting.pop()
        if (key := (id(value), names)) in seen:
            continue
        seen[key], kind = value, type(value)
        if issubclass(kind, _LOCKS):
            yield value
        elif issubclass(kind, dict | list | tuple):
            yield from (each for each in gc.get_referents(value) if type(each) in _LOCKS)
        elif (function := _function_in(value)) is None:
            members = [inspect.getattr_static(value, n, None) for n in (*names, "__enter__")]
            waiting += ((each, names, follows_code) for each in members if each is not None)
            # Its methods reach its other attributes through `self`.
            for method in filter(None, map(_function_in, members)) if follows_code else ():
                waiting.append((value, frozenset(method.__code__.co_names), False))
        elif follows_code:
            own = frozenset(function.__code__.co_names)
            waiting += ((each, own, False) for each in _variables_of(function, own))


def _function_in(value: Any) -> FunctionType | None:
    """Return the function under a function's decorators, such as `contextmanager`."""
    found = inspect.unwrap(value) if type(value) is FunctionType else None
    return found if type(found) is FunctionType else None


def _variables_of(function: FunctionType, names: Iterable[str]) -> Iterator[Any]:
    yield from (function.__globals__[name] for name in names if name in function.__globals__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is empty.
            yield cell.cell_contents
