"""Signals in a node's process, and in its children, which take them as under a plain Python.

Ray blocks Ctrl-C in its workers, and handles SIGTERM in Python. A child inherits both, and then
`send_signal` does nothing, and a `terminate` just after a fork is lost: `Pool` waits for ever.
"""

from __future__ import annotations

import _thread
import ctypes
import faulthandler
import os
import signal
import threading
from collections.abc import Callable

_HAS_MASKS = hasattr(signal, "pthread_sigmask")


def stop_passing_on_rays_signals() -> None:
    """Once, before any thread calls `unblock_ctrl_c`."""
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
    """For this thread, and the threads and processes that it starts."""
    if _HAS_MASKS:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})


class _Forks:
    """Holds signals back from a fork until the child has Python's own handlers."""

    def __init__(self) -> None:
        self._node = os.getpid()
        self._thread = _thread._local()

    def hold(self) -> None:
        if os.getpid() == self._node:  # a child's handlers are the user's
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
