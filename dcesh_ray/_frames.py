"""Telling the user's frames from ours, for tracebacks, traces and interrupts."""

from __future__ import annotations

import _thread
import asyncio
import functools
import gc
import os
import site
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import _base as futures
from contextlib import ContextDecorator
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple, ParamSpec, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
T = TypeVar("T")

PACKAGE = os.path.dirname(__file__) + os.sep
_LIBRARY = os.path.join(PACKAGE, "language", "builtins", "")
# An exception between two lines of these would leave a lock taken, or lose a coroutine's turn.
_FRAGILE = (threading.__file__, futures.__file__, os.path.dirname(asyncio.__file__) + os.sep)
# Until a new thread runs, Python 3.11 gives it the exceptions that are meant for its starter.
_THREAD_START = threading.Thread.start.__code__
# Our code is never this far below the top of a stack, except under the user's own.
_REACH = 100

_callers_of_user_code: set[CodeType] = set()


class _CollectionsPaused(ContextDecorator):
    """Pauses the garbage collector, for reading what other threads own, above all their frames.

    Python 3.11 collects garbage wherever it allocates. A finalizer can then let the other thread
    run on, and the half-read frame is gone: a segmentation fault (CPython issue 106883).
    """

    _is_needed = sys.version_info < (3, 12)

    def __init__(self) -> None:
        self._lock = _thread.RLock()
        self._users = 0
        self._was_enabled = False

    def __enter__(self) -> None:
        if self._is_needed:
            with self._lock:
                if not self._users:
                    self._was_enabled = gc.isenabled()
                    gc.disable()
                self._users += 1

    def __exit__(self, *_: object) -> None:
        if self._is_needed:
            with self._lock:
                self._users -= 1
                if not self._users and self._was_enabled:
                    gc.enable()


collections_paused = _CollectionsPaused()


def is_ours(code: CodeType) -> bool:
    return code.co_filename.startswith(PACKAGE)


def calls_user_code(function: F) -> F:
    """Mark a function of ours that is ready for any exception from what it calls."""
    _callers_of_user_code.add(function.__code__)
    return function


def is_interruptible(top: FrameType | None) -> bool:
    """Say whether an exception raised in `top` leaves all our bookkeeping whole."""
    if top is None or (
        top.f_code.co_filename.startswith(_FRAGILE) and top.f_code.co_name != "wait"
    ):
        return False
    frame: FrameType | None = top
    for _ in range(_REACH):
        if frame is None:
            return False
        code = frame.f_code
        if code is _THREAD_START and frame.f_locals["self"].ident is None:
            return False
        if is_ours(code) and not code.co_filename.startswith(_LIBRARY):
            return frame is not top and code in _callers_of_user_code
        frame = frame.f_back
    return True


def may_raise_in(frame: FrameType) -> bool:
    """Say whether a function that `frame` has called can raise with no harm to our state."""
    return frame.f_code in _callers_of_user_code or is_interruptible(frame)


def has_interrupted_us(frame: FrameType | None) -> bool:
    """Say whether the code that called our `frame` has interrupted our own code or Ray's."""
    while frame is not None and is_ours(frame.f_code):
        frame = frame.f_back
    while frame is not None and not is_ours(frame.f_code):
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "ray":
            return True
        frame = frame.f_back
    return frame is not None and frame.f_code not in _callers_of_user_code


@functools.cache
def _installed_roots() -> tuple[str, ...]:
    """Return the folders of installed code, each with a separator at its end."""
    libraries = [os.path.join(sys.base_prefix, name) for name in ("lib", sys.platlibdir)]
    installed = [*libraries, *site.getsitepackages(), site.USER_SITE]
    return tuple(os.path.join(os.path.abspath(root), "") for root in installed if root)


def is_installed(path: str) -> bool:
    """Say whether a file belongs to Python or an installed package, and so is not the user's."""
    parts = Path(path).parts
    is_package = "site-packages" in parts or "dist-packages" in parts
    whole = os.path.normcase(os.path.join(os.path.abspath(path), ""))
    return is_package or whole.startswith(tuple(map(os.path.normcase, _installed_roots())))


def is_within(module: object, packages: tuple[str, ...]) -> bool:
    """Say whether a module's name is one of `packages`, or that of a submodule of one."""
    name = str(module)
    # Most names fail the first test, which is the quicker.
    return name.startswith(packages) and f"{name}.".startswith(tuple(f"{p}." for p in packages))


class Site(NamedTuple):
    file: str
    line: int
    module: str


def call_site(ours: int = 1) -> Site:
    """Return the user's nearest line. The first `ours` frames are skipped, to save time."""
    return site_from(sys._getframe(ours))


def site_from(frame: FrameType | None) -> Site:
    """Return the user's nearest line, at `frame` or among its callers."""
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    if frame is None:
        return Site("", 0, "")
    module = str(frame.f_globals.get("__name__"))
    return tuple.__new__(Site, (frame.f_code.co_filename, frame.f_lineno, module))


def warn_at_call_site(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn_explicit(message, category, *call_site())


def hide_our_frames(error: BaseException, also: tuple[str, ...] = ()) -> None:
    """Remove our frames from the top of a traceback.

    Call this in an `except` at the edge of our code. A bare `raise` after it adds no frame back.
    """
    traceback = error.__traceback__
    while traceback is not None and (
        is_ours(traceback.tb_frame.f_code)
        or traceback.tb_frame.f_globals.get("__package__") in also
    ):
        traceback = traceback.tb_next
    BaseException.with_traceback(error, traceback)  # A frozen dataclass refuses assignment.


def hiding_our_frames(function: Callable[P, T]) -> Callable[P, T]:
    """Apply `hide_our_frames` as a decorator, where one more call does not matter."""

    @functools.wraps(function)
    def without_our_frames(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            hide_our_frames(error)
            raise

    return without_our_frames


def is_autoreloading() -> bool:
    """Say whether IPython's `%autoreload`, which changes old code in place, led here."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__") != "IPython.extensions.autoreload":
        frame = frame.f_back
    return frame is not None
