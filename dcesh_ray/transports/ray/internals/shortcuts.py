"""Actor calls with less of Ray's Python around them.

Together these are what lets a call through a node cost about as much as a bare actor call.
"""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

import ray

from dcesh_ray.transports.ray.internals.descriptors import seed_this_thread
from dcesh_ray.transports.ray.internals.parts import find, release

#: The private call below takes positional arguments, so it is used only where it has been tested.
_TESTED = [(2, 61)]

_COMPILED = ("cython_function_or_method", "method_descriptor")

_this_thread = threading.local()


def caller_of(actor: Any, method: str) -> Callable[[Any], Any]:
    """Return `actor.method.remote`, without its check of the same options at every call."""
    if not ray.is_initialized():
        raise _shut_down()
    if release() in _TESTED and isinstance(actor, ray.actor.ActorHandle):
        with contextlib.suppress(AttributeError, KeyError):
            return _submitter(actor, method)
    return partial(_through_the_front_door, actor, method)


def _submitter(actor: Any, method: str) -> Callable[[Any], Any]:
    worker = find("ray._private.worker:global_worker")
    submit = partial(
        worker.core_worker.submit_actor_task,
        actor._ray_actor_language,
        actor._ray_actor_id,
        actor._ray_function_descriptor[method],
    )
    # These options ask for one result, with no retries, streaming or task events.
    options = (
        method,
        1,
        0,
        False,
        None,
        actor._ray_actor_method_cpus,
        b"",
        -1,
        1,
        False,
        None,
        None,
    )
    positional = find("ray._common.signature").DUMMY_TYPE

    def call(argument: Any) -> Any:
        if not worker.connected:
            raise _shut_down()
        seed_this_thread()
        return submit([positional, argument], *options)[0]

    return call


def _through_the_front_door(actor: Any, method: str, argument: Any) -> Any:
    if not ray.is_initialized():
        raise _shut_down()
    seed_this_thread()
    return getattr(actor, method).remote(argument)


def _shut_down() -> ConnectionError:
    """Return the error for a call after Ray's end. Making the call would start a new Ray."""
    return ConnectionError("Ray was shut down")


def when_answered(answer: Any, callback: Callable[[Any], None]) -> None:
    """Call back with the value or the error. Ray's own hook saves a `Future` for each call."""
    if _has_hook():
        answer._on_completed(callback)
    else:
        answer.future().add_done_callback(lambda done: callback(done.exception() or done.result()))


@cache
def _has_hook() -> bool:
    return type(find("ray._raylet:ObjectRef._on_completed")).__name__ in _COMPILED


def trim_actor_calls() -> None:
    """In a node's own process, take out the work of Ray's that no call of ours needs."""
    module = find("ray._private.worker")
    if release() not in _TESTED or ModuleType not in type(module).__mro__:
        return
    worker, nothing = module.global_worker, contextlib.nullcontext()
    module._changeproctitle = lambda *_: nothing
    # This would keep Ray Client out of each call, and an actor is no client.
    find("ray._raylet").disable_client_hook = lambda: nothing
    # These mark each call's place in the log files, for task events, which are off.
    worker.record_task_log_start = worker.record_task_log_end = lambda *_: None
    worker.get_serialization_context = itertools.repeat(worker.get_serialization_context()).__next__
    worker.deserialize_objects = _quick_for_bytes(worker.deserialize_objects)


def _quick_for_bytes(deserialize: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """Wrap Ray's deserializer. Bare bytes need none of its locks, lookups and bookkeeping."""
    raw = find("ray._private.ray_constants").OBJECT_METADATA_TYPE_RAW

    def deserialize_objects(objects: list[Any], *args: Any, **kwargs: Any) -> list[Any]:
        values = []
        for data, metadata, _ in objects:
            if metadata != raw or data is None:
                return deserialize(objects, *args, **kwargs)
            values.append(data.to_pybytes())
        return values

    return deserialize_objects


def keep_thread_state() -> None:
    """Keep Python's state for Ray's event thread, or each callback builds a new one."""
    if not hasattr(_this_thread, "is_kept"):
        _this_thread.is_kept = True
        ctypes.pythonapi.PyGILState_Ensure()


def wake_politely() -> None:
    """On Linux, keep this thread from pushing aside the one that wakes it, which has the GIL."""
    if not hasattr(_this_thread, "is_polite"):
        _this_thread.is_polite = True
        with contextlib.suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
