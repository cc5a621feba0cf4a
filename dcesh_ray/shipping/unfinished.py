"""Modules whose top level makes a call, and so waits for it while they are being imported.

Pickle imports the module of each class. On any other thread that waits for the import to end, and
the node's threads would deadlock. They get the module as it stands, as a circular import does.
"""

from __future__ import annotations

import sys
from types import FrameType
from typing import Any

from dcesh_ray.scheduler import current_task


class _ButForTasks:
    def __bool__(self) -> bool:
        return current_task() is None


def is_unfinished(space: dict[str, Any]) -> bool:
    return getattr(space.get("__spec__"), "_initializing", False) is not False


def share_unfinished() -> None:
    """Those that this thread is importing. Python resets the flag when it has finished."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name == "<module>" and is_unfinished(frame.f_globals):
            frame.f_globals["__spec__"]._initializing = _ButForTasks()
        frame = frame.f_back
