"""The one way in which a thread of ours sleeps for a limited time until another thread wakes it."""

from __future__ import annotations

from _thread import TIMEOUT_MAX, allocate_lock


class Bell:
    """Wakes one thread. A ring that comes before the wait is kept, and several count as one.

    A queue would do the same. But before Python 3.13, `SimpleQueue.get` blocks for ever if its
    timeout runs out at the wrong moment, and `threading.Event` uses locks that a node replaces.
    """

    __slots__ = ("_silence",)

    def __init__(self) -> None:
        self._silence = allocate_lock()
        self._silence.acquire()

    def ring(self) -> None:
        try:  # noqa: SIM105  (`suppress` is slow)
            self._silence.release()
        except RuntimeError:  # It has been rung already.
            pass

    def wait(self, seconds: float | None = None) -> bool:
        """Sleep until the bell rings. Return False if the time ran out first."""
        if seconds is None:
            return self._silence.acquire()
        return self._silence.acquire(timeout=min(max(seconds, 0), TIMEOUT_MAX))
