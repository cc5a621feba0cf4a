"""Callables that run on some node: pointers, methods of refs, and pinned functions."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import CoroutineType, FrameType
from typing import TYPE_CHECKING, Any

from dcesh_ray.node.context import current_node
from dcesh_ray.node.coroutines import run_coroutine
from dcesh_ray.node.frames import calls_user_code, hide_our_frames
from dcesh_ray.node.worker import current_strand

if TYPE_CHECKING:
    from dcesh_ray.node.continuations import Continuation
    from dcesh_ray.node.node import Node

_COMPREHENSIONS = ("<listcomp>", "<genexpr>", "<setcomp>", "<dictcomp>")


class Target:
    __slots__ = ()
    _is_async = False
    #: The locus that it is pinned to, if it is not a pointer.
    _locus: str | None = None

    def _sender(self) -> Node:
        return current_node()

    def _runs_here(self, is_branch: bool) -> bool:
        """Whether a call from here is a plain call, of `_function()`."""
        return False

    def _function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def _send(self, call: Continuation, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        raise NotImplementedError

    @calls_user_code
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            is_local = self._runs_here(current_strand().is_branch)
            function = self._function() if is_local else None
            if self._is_async and _is_coroutine(sys._getframe(1)):
                return (
                    function(*args, **kwargs)
                    if function is not None
                    else _awaited(self, args, kwargs)
                )
            if function is None:
                return self._sender().call(self._send, args, kwargs)
            value = function(*args, **kwargs)
            return run_coroutine(value) if type(value) is CoroutineType else value
        except BaseException as error:
            hide_our_frames(error)
            raise


def _is_coroutine(frame: FrameType) -> bool:
    while frame.f_code.co_name in _COMPREHENSIONS and frame.f_back is not None:
        frame = frame.f_back
    return bool(frame.f_code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR))


async def _awaited(target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    from dcesh_ray.node.jobs import submit  # jobs are built on targets

    try:
        return await submit(target, *args, **kwargs)
    except BaseException as error:
        hide_our_frames(error)
        raise
