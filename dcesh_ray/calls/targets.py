"""Callables that run on some node: pointers, methods of refs, and pinned functions."""

from __future__ import annotations

import inspect
import sys
from types import CoroutineType, FrameType
from typing import Any

from dcesh_ray._frames import calls_user_code, hide_our_frames
from dcesh_ray.calls.jobs import submit
from dcesh_ray.calls.launching import Sendable
from dcesh_ray.tasks import current_caller, run_coroutine

_COMPREHENSIONS = ("<listcomp>", "<genexpr>", "<setcomp>", "<dictcomp>")


class Target(Sendable):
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
                node = self._sender()
                return node.call(self._send, node, args, kwargs)
            value = function(*args, **kwargs)
            return run_coroutine(value) if type(value) is CoroutineType else value
        except BaseException as error:
            hide_our_frames(error)
            raise


def is_coroutine(frame: FrameType) -> bool:
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
    return bool(frame.f_code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR))


async def awaited(target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    try:
        return await submit(target._sender, target, args, kwargs, is_awaited=True)
    except BaseException as error:
        hide_our_frames(error)
        raise
