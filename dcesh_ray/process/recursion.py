"""Room for deep recursion on a node, and an end to recursion that has none."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

from dcesh_ray._cpython import raise_in, top_frames
from dcesh_ray._frames import collections_paused, is_interruptible

RECURSION_LIMIT = 1_000_000
# Recursion through C uses the thread's stack. It is only address space until it is touched.
_STACK_SIZES = (2**33, 2**31, 2**29, 2**27, 2**26)
_STACK_PER_LEVEL = 512
_DEEP = 5000
_MOST_GROWTH = 3 * 2**30
_NOTICEABLE = 2**26
_LOOK_SECONDS = 0.1


def make_room() -> int:
    """Give every new thread a large stack, and raise the limit to fit. Gives the stack's size."""
    set_size = threading.stack_size
    size = next((size for size in _STACK_SIZES if _can_start_with(size)), None)
    if size is None:
        set_size(0)
        return 0
    sys.setrecursionlimit(min(RECURSION_LIMIT, size // _STACK_PER_LEVEL))

    def stack_size(wanted: int = 0, /) -> int:
        """The recursion limit is the process's, so no thread may have less."""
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
        with suppress(OSError, ValueError, AttributeError):  # only Linux says this cheaply
            self._page = os.sysconf("SC_PAGE_SIZE")
            machine = self._page * os.sysconf("SC_PHYS_PAGES")
            self._most = min(_MOST_GROWTH, machine // 4, stack * 3 // 4 or _MOST_GROWTH)
            self._statm = os.open("/proc/self/statm", os.O_RDONLY)
            self._floor = self._seen = self._resident()
            later(_LOOK_SECONDS, self._look)

    def _resident(self) -> int:
        return int(os.pread(self._statm, 100, 0).split()[1]) * self._page

    def _look(self) -> None:
        self._later(_LOOK_SECONDS, self._look)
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
