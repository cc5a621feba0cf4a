"""Threads, greenlets, waiting and cancelling. It knows nothing of nodes or pickling.

Every piece of user code runs as a `Task`. A task that waits is a suspended greenlet, which is the
paper's continuation, and its thread is free for the next task.

Start with `task.py`, `worker.py` and `waiting.py`. `locks.py` and `primitives.py` fit the objects
of `threading` to tasks, and `coroutines.py` fits asyncio. It may import greenlet and
`integrations`.
"""

from dcesh_ray.scheduler.coroutines import BackgroundTask, invoke, run_coroutine
from dcesh_ray.scheduler.interrupts import Cancelled, StallWatch
from dcesh_ray.scheduler.scheduler import Scheduler
from dcesh_ray.scheduler.task import Caller, Task, current_caller, current_task
from dcesh_ray.scheduler.timers import Timers
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.scheduler.worker import UserThread, Worker

__all__ = [
    "BackgroundTask",
    "Caller",
    "Cancelled",
    "Scheduler",
    "StallWatch",
    "Task",
    "Timers",
    "UserThread",
    "Worker",
    "current_caller",
    "current_task",
    "invoke",
    "run_coroutine",
    "wait_until",
]
