"""The calls that open and close a `with` block, or take and release a lock, on another node.

Whenever the caller is stopped, what was opened is closed. The callee undoes an opening whose
result was not seen, and lets a closing run though it is cancelled. The caller's part is here.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import hide_our_frames
from dcesh_ray.handles.methods import Method
from dcesh_ray.handles.targets import awaited, is_coroutine
from dcesh_ray.node import Continuation
from dcesh_ray.node.finalizers import NoResult
from dcesh_ray.node.request import ApplRequest
from dcesh_ray.scheduler import current_caller
from dcesh_ray.serialize import protocols
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Shape

_OF_LOCKS = ("acquire", "release")
_CLOSING = (*protocols.EXITING, "release", "close", "aclose")
#: What `contextmanager` and `asynccontextmanager` call, by the type of the generator.
STEPS = {"generator": ("__next__", "throw"), "async_generator": ("__anext__", "athrow")}
NAMES = frozenset((*protocols.ENTERING, *protocols.EXITING, *_OF_LOCKS))


def method_for(owner: Any, name: str, shape: Shape) -> Method:
    """For one of `NAMES`."""
    if name in protocols.AWAITED:
        return _AwaitedBlockMethod(owner, name)
    is_paired = name not in _OF_LOCKS or all(each in shape.methods for each in _OF_LOCKS)
    return (_BlockMethod if is_paired else Method)(owner, name)


def step_for(owner: Any, name: str, shape: Shape) -> Method:
    """For one of `STEPS`."""
    return (_Step if shape.type_name == "generator" else _AwaitedStep)(owner, name)


class _Attempt(Method):
    """One call, which remembers how far it got."""

    _call: Continuation | None = None

    def _request(self, args: Args, kwargs: Kwargs) -> ApplRequest:
        return super()._request(args, kwargs)._replace(is_closing=self.__name__ in _CLOSING)

    def remember(self, call: Continuation) -> None:
        self._call = call

    def mend(self, error: BaseException, args: Args, kwargs: Kwargs) -> None:
        """Undo an opening whose caller was stopped, and send a closing that never left."""
        hide_our_frames(error)
        node, call = self._sender(), self._call
        if self.__name__ not in _CLOSING:
            if call is not None and call.node_id:
                node.outgoing.tell_unseen(call)
        elif call is None:
            with suppress(DceshError):
                request = self._request(args, kwargs)
                call = node.outgoing.start(request, current_caller(), lambda _: None)
        if call is not None:  # It has ended, and no longer keeps the object alive.
            node.post.hold(call.node_id, self.__self__)


class _BlockMethod(Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        attempt = None
        try:
            if self._is_async and is_coroutine(sys._getframe(1)):
                return _AwaitedBlockMethod(self.__self__, self.__name__)(*args, **kwargs)
            attempt, node = _Attempt(self.__self__, self.__name__), self._sender()
            result = node.outgoing.call(attempt._request, args, kwargs, attempt.remember)
            return None if type(result) is NoResult and self.__name__ in _CLOSING else result
        except BaseException as error:
            (attempt or _Attempt(self.__self__, self.__name__)).mend(error, args, kwargs)
            raise


class _AwaitedBlockMethod(Method):
    async def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        attempt = _Attempt(self.__self__, self.__name__)
        try:
            return await awaited(attempt, args, kwargs, attempt.remember)
        except BaseException as error:
            attempt.mend(error, args, kwargs)
            raise


def _end_generator(step: Method, closer: str, error: BaseException) -> None:
    """The generator of a `contextmanager` whose step was stopped would wait at its `yield`."""
    hide_our_frames(error)
    is_stopped = not isinstance(error, Exception) or isinstance(error, TimeoutError)
    if is_stopped and sys._getframe(2).f_globals.get("__name__") == "contextlib":
        _Attempt(step.__self__, closer).mend(error, (), {})


class _Step(Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return self._sender().outgoing.call(self._request, args, kwargs)
        except BaseException as error:
            _end_generator(self, "close", error)
            raise


class _AwaitedStep(Method):
    async def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return await awaited(self, args, kwargs)
        except BaseException as error:
            _end_generator(self, "aclose", error)
            raise
