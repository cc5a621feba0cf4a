"""A process that a node's code starts takes signals as it would under a plain Python.

Ray blocks Ctrl-C in its workers, and handles SIGTERM in Python. A child inherits both, and then
`send_signal` does nothing, and a `terminate` just after a fork is lost: `Pool` waits for ever.
"""

from __future__ import annotations

import _thread
import faulthandler
import os
import signal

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
            signal.signal(signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self.release()
