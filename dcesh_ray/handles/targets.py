"""Callables that run on some node: pointers, methods of refs, and pinned functions."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import CoroutineType, FrameType
from typing import Any

from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.handles.jobs import Job, start
from dcesh_ray.handles.launching import Launcher, Sendable
from dcesh_ray.node import Continuation
from dcesh_ray.scheduler import current_caller, run_coroutine

_COMPREHENSIONS = ("<listcomp>", "<genexpr>", "<setcomp>", "<dictcomp>")


class RemoteCallable(Sendable):
    __slots__ = ()

    @calls_user_code
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            is_local = self._runs_here(current_caller().is_branch)
            function = self._function() if is_local else None
            if self._is_async and is_coroutine(sys._getframe(1)):
                return (
                    function(*args, **kwargs)
                    if function is not None
                    else awaited(self, args, kwargs)
                )
            if function is None:
                return self._sender().outgoing.call(self._request, args, kwargs)
            value = function(*args, **kwargs)
            return run_coroutine(value) if type(value) is CoroutineType else value
        except BaseException as error:
            hide_our_frames(error)
            raise


def is_coroutine(frame: FrameType) -> bool:
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
    return bool(frame.f_code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR))


async def awaited(
    target: RemoteCallable,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    on_start: Callable[[Continuation], None] | None = None,
) -> Any:
    """Make a call as a job that the calling coroutine awaits. `on_start` is shown the call."""
    try:
        caller = current_caller()
        with caller:
            launcher = Launcher(target._sender, caller, target, True, True)
            try:
                job: Job[Any] = start(Job(), launcher, args, kwargs)
            finally:
                if on_start is not None and launcher.latest is not None:
                    on_start(launcher.latest)
        del launcher
        return await job
    except BaseException as error:
        job = None  # type: ignore[assignment]  # The job holds the error, which holds this frame.
        hide_our_frames(error)
        raise
