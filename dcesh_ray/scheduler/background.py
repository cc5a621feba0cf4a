"""Work that nobody waits for."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextvars import Context
from typing import Any

from dcesh_ray._frames import hide_our_frames
from dcesh_ray.scheduler.chains import Chain, new_chain
from dcesh_ray.scheduler.coroutines import invoke
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.task import Task
from dcesh_ray.scheduler.worker import Worker


class BackgroundTask(Task):
    """Runs `action`, which may wait. A failure is reported as a thread's would be."""

    def __init__(
        self, scheduler: Scheduler, worker: Worker, action: Callable[[], object], chain: Chain = ()
    ) -> None:
        super().__init__(scheduler, worker, (), chain or new_chain(), Context())
        self._action = action

    def work(self) -> Any:
        return invoke(self._action, (), {})

    def end(self, value: Any, error: BaseException | None) -> None:
        if error is not None:
            hide_our_frames(error)
            details = (type(error), error, error.__traceback__, threading.current_thread())
            threading.excepthook(threading.ExceptHookArgs(details))
