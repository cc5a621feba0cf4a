"""What a node changes in a process that is its own. The user's process is never changed."""

from __future__ import annotations

import functools
import gc
import os
import sys
import threading
import time
import traceback
from typing import Any, NoReturn

from dcesh_ray._cpython import replace_waiter_locks, stop_being_daemon
from dcesh_ray._frames import hide_our_frames, may_raise_in
from dcesh_ray.process.locals import Local, LocalsMode
from dcesh_ray.process.recursion import RunawayWatch, make_room
from dcesh_ray.process.signals import stop_passing_on_rays_signals, unblock_ctrl_c
from dcesh_ray.scheduler.coroutines import make_new_loops_pause
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.scheduler.locks import Lock, RLock, allocate_lock
from dcesh_ray.scheduler.primitives import count_permits
from dcesh_ray.scheduler.scheduler import Scheduler, Threads
from dcesh_ray.scheduler.task import current_caller, current_task
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.scheduler.waiting import wait_until

_native_sleep = time.sleep


def take_over_process(scheduler: Scheduler, max_concurrency: int | None) -> None:
    RunawayWatch(scheduler.later, make_room())
    make_new_loops_pause()
    vars(threading).update(Lock=Lock, RLock=RLock, local=Local)
    replace_waiter_locks(allocate_lock)
    if sys.version_info < (3, 12):  # `cached_property` holds one while it computes
        vars(functools).update(RLock=RLock)
    count_permits()
    time.sleep = _Sleep()
    stop_passing_on_rays_signals()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_leave_the_task)
    # Ray's modules and ours are here to stay, and full collections need not look at them.
    gc.freeze()
    scheduler.owns_process = True
    scheduler.modes = (LocalsMode(),)
    if max_concurrency is None:
        scheduler.streams = sys.stdout, sys.stderr
    else:
        scheduler.threads = Threads(max_concurrency, act_as_main_thread, scheduler.crash)


def act_as_main_thread() -> None:
    """Let what this thread starts take Ctrl-C, and be waited for at the node's end."""
    unblock_ctrl_c()
    stop_being_daemon()


def _leave_the_task() -> None:
    """A forked child must never switch to the node's other tasks, but keeps its locks."""
    if (task := current_task()) is not None:
        this_thread.task = this_thread.user_thread = None
        current_caller().chain = task.owner.chain
        task.end = _exit_child  # type: ignore[method-assign, assignment]
        # Or the threads that it starts would be daemons too, and it would not wait for them.
        stop_being_daemon()


def _exit_child(_: object, error: BaseException | None) -> NoReturn:
    """A forked child has left the call that it was made in, and has no caller to go back to."""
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
