"""What a node changes in a process that is its own. The user's process is never changed."""

from __future__ import annotations

import _thread
import ctypes
import faulthandler
import functools
import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any, NoReturn

from dcesh_ray._cpython import raise_in, replace_waiter_locks, stop_being_daemon, top_frames
from dcesh_ray._frames import collections_paused, hide_our_frames, is_interruptible, may_raise_in
from dcesh_ray.process.locals import Local, LocalsMode
from dcesh_ray.scheduler.coroutines import make_new_loops_pause
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.scheduler.locks import Lock, RLock, allocate_lock
from dcesh_ray.scheduler.primitives import count_permits
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.task import current_caller, current_task
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.scheduler.waiting import wait_until

_native_sleep = time.sleep


def take_over_process(scheduler: Scheduler, max_concurrency: int | None) -> None:
    RunawayWatch(scheduler.later, make_room())
    make_new_loops_pause()
    vars(threading).update(Lock=Lock, RLock=RLock, local=Local)
    replace_waiter_locks(allocate_lock)
    if sys.version_info < (3, 12):  # `cached_property` holds a lock while it computes.
        vars(functools).update(RLock=RLock)
    count_permits()
    time.sleep = _Sleep()
    stop_passing_on_rays_signals()
    signal.signal = _set_handler  # type: ignore[assignment]
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_the_task)
    # Ray's modules and ours are here to stay, so full collections need not scan them.
    gc.freeze()
    scheduler.modes = (LocalsMode(),)
    if max_concurrency is None:
        scheduler.streams = sys.stdout, sys.stderr
    scheduler.allow_threads(max_concurrency, act_as_main_thread)


def act_as_main_thread() -> None:
    """Let what this thread starts take Ctrl-C, and be waited for at the node's end."""
    unblock_ctrl_c()
    stop_being_daemon()


def leave_the_task() -> None:
    """Keep a forked child from switching to the node's other tasks. It keeps its locks."""
    if (task := current_task()) is not None:
        this_thread.task = this_thread.user_thread = None
        current_caller().chain = task.owner.chain
        task.end = _exit_child  # type: ignore[method-assign, assignment]
        # Otherwise the child's threads would be daemons too, and it would not wait for them.
        stop_being_daemon()


def _exit_child(_: object, error: BaseException | None) -> NoReturn:
    """End a forked child that has left its call, as it has no caller to go back to."""
    status: object = "dcesh: a forked process cannot return from a remote call. End it in the call"
    try:
        if isinstance(error, SystemExit):
            status = error.code or 0
        elif error is not None:
            hide_our_frames(error)
            status = "".join(traceback.format_exception(error)).rstrip()
        if not isinstance(status, int):
            print(status, file=sys.stderr)
    finally:
        os._exit(status if isinstance(status, int) else 1)


class _Sleep:
    """`time.sleep`, which a cancellation ends. It is no function, so a class does not bind it."""

    __module__ = "time"
    __name__ = "sleep"

    def __init__(self) -> None:
        self.__doc__, self.__qualname__ = _native_sleep.__doc__, "sleep"

    def __call__(self, seconds: Any, /) -> None:
        try:
            task = current_task()
            if task is None or not may_raise_in(sys._getframe(1)):
                return _native_sleep(seconds)
            if not (isinstance(seconds, int | float) and 0 < seconds < threading.TIMEOUT_MAX):
                _native_sleep(seconds)
                return task.checkpoint()
            wait_until(lambda: False, seconds, obeys_timeout=False, bell=Bell())
        except BaseException as error:
            hide_our_frames(error)
            raise

    def __reduce__(self) -> str:
        return "sleep"

    def __repr__(self) -> str:
        return repr(_native_sleep)


# Signals. Ray blocks Ctrl-C in its workers, and handles SIGTERM in Python. A child would inherit
# both. Then `send_signal` would do nothing, and a `terminate` just after a fork would be lost.

_HAS_MASKS = hasattr(signal, "pthread_sigmask")


_native_signal = signal.signal


@functools.wraps(_native_signal)
def _set_handler(number: int, handler: Any) -> Any:
    try:
        return _native_signal(number, handler)
    except ValueError as error:
        if "main thread" not in str(error):
            raise
    raise ValueError(
        "signal only works in main thread of the main interpreter, and a locus's code runs on "
        "another. To save work when a machine is pre-empted, make the object dc.durable(...) and "
        "call dc.checkpoint(). At SIGTERM, `finally` blocks and `atexit` hooks run too"
    )


def stop_passing_on_rays_signals() -> None:
    """Keep children from inheriting Ray's signals. Call this once, before `unblock_ctrl_c`."""
    if _HAS_MASKS:
        # The node must still outlive Ctrl-C. Unlike `signal.signal`, this works on any thread,
        # and unlike a blocked or ignored signal, a handler ends with `exec`.
        faulthandler.register(signal.SIGINT, os.open(os.devnull, os.O_WRONLY), all_threads=False)
        forks = _Forks()
        os.register_at_fork(
            before=forks.hold, after_in_parent=forks.release, after_in_child=forks.reset
        )


def exit_on_sigterm(ending: Callable[[], object], seconds: float) -> None:
    """At SIGTERM, give `ending` that long on a thread of its own, and then exit.

    Ray's own handler would wait for the actor's open calls, which a node holds for ever.
    """
    if not _HAS_MASKS:
        return
    # Compiled code may keep the GIL from our threads. So C's `alarm` is a handler too: it is called
    # with the signal's number, 15, and that many seconds later SIGALRM ends the process.
    libc = ctypes.CDLL(None)
    libc.signal(signal.SIGTERM, libc.alarm)
    # Only the main thread may set a Python handler, so the traceback that this writes is our bell.
    heard, bell = os.pipe()
    os.set_blocking(bell, False)
    faulthandler.register(signal.SIGTERM, bell, all_threads=False, chain=True)

    def wait() -> None:
        os.read(heard, 1)
        try:
            thread = threading.Thread(target=ending, name="dcesh-ending", daemon=True)
            thread.start()
            thread.join(seconds)
        finally:
            os._exit(128 + signal.SIGTERM)

    threading.Thread(target=wait, name="dcesh-sigterm", daemon=True).start()


def unblock_ctrl_c() -> None:
    """Let Ctrl-C reach this thread, and the threads and processes that it starts."""
    if _HAS_MASKS:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})


class _Forks:
    """Holds signals back from a fork until the child has Python's own handlers."""

    def __init__(self) -> None:
        self._node = os.getpid()
        self._thread = _thread._local()

    def hold(self) -> None:
        if os.getpid() == self._node:  # A child's handlers are the user's.
            held = {signal.SIGINT, signal.SIGTERM}
            self._thread.mask = signal.pthread_sigmask(signal.SIG_BLOCK, held)

    def release(self) -> None:
        if (mask := vars(self._thread).pop("mask", None)) is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def reset(self) -> None:
        if hasattr(self._thread, "mask"):
            faulthandler.unregister(signal.SIGINT)
            faulthandler.unregister(signal.SIGTERM)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self.release()


# Recursion. A node has room for a deep one, and stops one that has no end.

RECURSION_LIMIT = 1_000_000
# Recursion through C uses the thread's stack. It is only address space until it is touched.
# Windows commits all of it at once, so its stacks are smaller.
_STACK_SIZES = (2**24,) if os.name == "nt" else (2**33, 2**31, 2**29, 2**27, 2**26)
_STACK_PER_LEVEL = 512
_DEEP = 5000
_MOST_GROWTH = 3 * 2**30
_NOTICEABLE = 2**26
_POLL_SECONDS = 0.1


def make_room() -> int:
    """Give every new thread a large stack, raise the limit to fit, and return that size."""
    set_size = threading.stack_size
    size = next((size for size in _STACK_SIZES if _can_start_with(size)), None)
    if size is None:
        set_size(0)
        return 0
    sys.setrecursionlimit(min(RECURSION_LIMIT, size // _STACK_PER_LEVEL))

    def stack_size(wanted: int = 0, /) -> int:
        """Set no smaller size than ours, as all threads share one recursion limit."""
        return set_size(max(wanted, size))

    threading.stack_size = stack_size
    return size


def _can_start_with(size: int) -> bool:
    try:
        threading.stack_size(size)
        threading.Thread(daemon=True).start()
    except (RuntimeError, ValueError, OverflowError):
        return False
    return True


class RunawayWatch:
    """Raises `RecursionError` in a stack that keeps growing and takes the machine's memory.

    The limit on depth does not catch recursion whose every level holds a large value.
    """

    def __init__(self, later: Callable[[float, Callable[[], None]], object], stack: int) -> None:
        self._later = later
        self._depths: dict[int, int] = {}
        with suppress(OSError, ValueError, AttributeError):  # Only Linux says this cheaply.
            self._page = os.sysconf("SC_PAGE_SIZE")
            machine = self._page * os.sysconf("SC_PHYS_PAGES")
            self._most = min(_MOST_GROWTH, machine // 4, stack * 3 // 4 or _MOST_GROWTH)
            self._statm = os.open("/proc/self/statm", os.O_RDONLY)
            self._floor = self._seen = self._resident()
            later(_POLL_SECONDS, self._poll)

    def _resident(self) -> int:
        return int(os.pread(self._statm, 100, 0).split()[1]) * self._page

    def _poll(self) -> None:
        self._later(_POLL_SECONDS, self._poll)
        resident = self._resident()
        self._floor, self._seen = min(self._floor, resident), min(self._seen, resident)
        if resident - self._seen < _NOTICEABLE:
            return
        self._seen = resident
        is_over = resident - self._floor > self._most
        depths = _depths(RECURSION_LIMIT if is_over else _DEEP)
        deep = {thread: depth for thread, depth in depths.items() if depth >= _DEEP}
        if not deep:
            self._floor = resident
        for thread, depth in deep.items() if is_over else ():
            if depth > self._depths.get(thread, depth):
                _stop(thread)
        self._depths = deep if is_over else {}


@collections_paused
def _depths(most: int) -> dict[int, int]:
    return {thread: _depth(top, most) for thread, top in top_frames().items()}


def _depth(frame: FrameType | None, most: int) -> int:
    depth = 0
    while frame is not None and depth < most:
        frame, depth = frame.f_back, depth + 1
    return depth


@collections_paused
def _stop(thread: int) -> None:
    for _ in range(100):
        top = top_frames().get(thread)
        if is_interruptible(top) and raise_in(thread, top, RecursionError):
            return
