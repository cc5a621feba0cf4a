"""asyncio takes its running loop and task to belong to the thread. Here they go with a greenlet."""

from __future__ import annotations

import asyncio
import sys
from asyncio import _get_running_loop, _set_running_loop
from collections.abc import Callable
from contextlib import suppress
from typing import Any

#: Until then the running task was kept by its loop, and so needed no care.
_IS_TASK_THE_THREADS = sys.version_info >= (3, 14)

LoopState = tuple[Any, Any] | None


def put_loop_aside() -> LoopState:
    """Before a switch to another greenlet."""
    if (loop := _get_running_loop()) is None:
        return None
    running = asyncio.current_task(loop) if _IS_TASK_THE_THREADS else None
    if running is not None:
        asyncio._leave_task(loop, running)
    _set_running_loop(None)
    return loop, running


def take_loop_up(state: LoopState) -> None:
    """After the switch back."""
    if state is not None:
        _set_running_loop(state[0])
        if state[1] is not None:
            asyncio._enter_task(*state)


def soon_if_open(loop: asyncio.AbstractEventLoop, action: Callable[[], object]) -> None:
    """From any thread: wake `loop` to call `action`, unless it has closed."""
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(action)
