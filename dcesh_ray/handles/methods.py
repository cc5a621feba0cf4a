"""The methods of an object that lives on another node."""

from __future__ import annotations

import dis
import functools
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from types import CodeType, FunctionType, MethodType
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import hide_our_frames, hiding_our_frames
from dcesh_ray.handles.callables import (
    RemoteCallable,
    awaited,
    is_coroutine,
    new_request,
    signature_of,
)
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.finalizers import NoResult
from dcesh_ray.node.request import ApplRequest
from dcesh_ray.scheduler import current_caller
from dcesh_ray.serialize import operations, protocols
from dcesh_ray.serialize.exceptions import Thrown
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import LIVE, Proxy, Shape, address_of, known_class

_DOES_NOTHING = {"RESUME", "NOP", "LOAD_CONST", "LOAD_FAST", "RETURN_VALUE", "RETURN_CONST"}
_DOES_NOTHING |= {"LOAD_FAST_BORROW", "LOAD_SMALL_INT"}
_MAY_THROW = frozenset(("throw", "athrow", *protocols.EXITING))
_OF_ATTRIBUTES = (operations.GET, operations.SET)


def method_request(owner: Any, name: str, args: Args, kwargs: Kwargs) -> ApplRequest:
    """Describe a call of a method of the ref `owner`, or of one of `operations` on it."""
    info = owner._info
    type_name = info.shape.type_name
    thrown = by_reference = None
    if name in _MAY_THROW and operations.is_throwing(type_name, name):
        thrown = next((arg for arg in args if isinstance(arg, BaseException)), None)
        if thrown is not None or name in protocols.EXITING:
            args = (None if thrown is None else Thrown(thrown),)
    elif info.ref_mode == LIVE:
        by_reference = args, kwargs
    shown = name_of_call(type_name, name, args)
    return new_request(ApplRequest, (shown, owner, args, kwargs, name, by_reference, thrown, False))


def name_of_call(type_name: str, method: str, args: Args) -> str:
    return f"{type_name}.{args[0] if method in _OF_ATTRIBUTES else method.lstrip('.')}"


class Method(RemoteCallable):
    # It has no docstring, as users would see that as the method's.

    def __init__(self, owner: Any, name: str) -> None:
        self.__self__ = owner
        self.__name__ = name
        self._shape: Shape = owner._info.shape
        self._is_async = name in self._shape.async_methods

    def _sender(self) -> Node:
        node: Node = self.__self__._node
        return node

    def _request(self, args: Args, kwargs: Kwargs) -> ApplRequest:
        return method_request(self.__self__, self.__name__, args, kwargs)

    # `inspect` needs these, as do libraries that check a callback's methods.

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return MethodType if self._shape.methods.get(self.__name__, -1) >= 0 else type(self)

    @functools.cached_property
    def __func__(self) -> Any:
        return known_function(self._shape, self.__name__) or _Unbound(self)

    @functools.cached_property
    def _description(self) -> tuple[inspect.Signature | None, CodeType | None, str | None]:
        pointer = self.__self__._pointer()
        if not issubclass(type(pointer), Proxy):
            return _describe(self._sender(), getattr(pointer, self.__name__))
        plain = Method(pointer, self.__name__)
        found: Any = self._sender().ask(address_of(pointer).node_id, _describe, plain)
        return found  # type: ignore[no-any-return]

    @property
    def __signature__(self) -> inspect.Signature | None:
        return self._description[0]

    def __getattr__(self, name: str) -> Any:
        if name == "__qualname__":
            return f"{self._shape.type_name}.{self.__name__}"
        if name == "__code__" and self.__class__ is MethodType:
            return self.__func__.__code__
        raise AttributeError(f"{self!r} has no attribute `{name}`")

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Method) and other.__name__ == self.__name__
        return is_alike and getattr(other, "__self__", None) is self.__self__

    def __hash__(self) -> int:
        return hash((id(self.__self__), self.__name__))

    def __repr__(self) -> str:
        return f"<method {self.__name__} of {self.__self__!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.__name__)

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return self.__reduce__()


class AwaitedMethod(Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return awaited(self, args, kwargs)


class FillingMethod(Method):
    # This is for methods such as `readinto`. The buffer stays here, and gets what the method has
    # read.

    @hiding_our_frames
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not args or (view := _writable_bytes(args[0])) is None:
            return super().__call__(*args, **kwargs)
        with view:
            fill = Method(self.__self__, operations.FILL)
            count, data = fill(self.__name__, len(view), *args[1:], **kwargs)
            view[: len(data)] = data
        return count


def _writable_bytes(buffer: Any) -> memoryview | None:
    try:
        view = memoryview(buffer).cast("B")
    except TypeError:
        return None
    return None if view.readonly else view


class _Unbound:
    """Stands for the function behind a method whose class this process does not have."""

    __defaults__ = __kwdefaults__ = None

    def __init__(self, method: Method) -> None:
        signature, self.__code__, self.__doc__ = method._description
        self.__name__, self.__qualname__ = method.__name__, method.__qualname__
        self.__annotations__ = {}
        if signature is not None:
            own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
            self.__signature__ = signature.replace(parameters=[own, *signature.parameters.values()])

    def __call__(self, instance: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(instance, self.__name__)(*args, **kwargs)


def _describe(node: Node, method: Callable[..., Any]) -> tuple[Any, ...]:
    return signature_of(node, method), getattr(method, "__code__", None), inspect.getdoc(method)


def known_function(shape: Shape, name: str) -> FunctionType | None:
    """Return the function behind a method, if this process has imported its class."""
    place = shape.methods.get(name, -1)
    if place < 0 or shape.lineage[place].tracking_id is not None:
        return None
    function = getattr(known_class(shape.lineage[place]), "__dict__", {}).get(name)
    return function if type(function) is FunctionType else None


@functools.lru_cache(maxsize=1024)
def does_nothing(code: CodeType) -> bool:
    """Say whether code only returns a constant or an argument, as default hooks do."""
    return {step.opname for step in dis.get_instructions(code)} <= _DOES_NOTHING


# The calls that open and close a `with` block, or take and release a lock, on another node.
#
# Whenever the caller is stopped, what was opened is closed. The callee undoes an opening whose
# result was not seen, and lets a closing run though it is cancelled. The caller's part is here.

_OF_LOCKS = ("acquire", "release")
_CLOSING = (*protocols.EXITING, "release", "close", "aclose")
#: The methods that `contextmanager` and `asynccontextmanager` call, by the type of the generator.
GENERATOR_STEPS = {"generator": ("__next__", "throw"), "async_generator": ("__anext__", "athrow")}
BLOCK_METHODS = frozenset((*protocols.ENTERING, *protocols.EXITING, *_OF_LOCKS))


def method_for(owner: Any, name: str, shape: Shape) -> Method:
    """Return the method for one of `BLOCK_METHODS`."""
    if name in protocols.AWAITED:
        return _AwaitedBlockMethod(owner, name)
    is_paired = name not in _OF_LOCKS or all(each in shape.methods for each in _OF_LOCKS)
    return (_BlockMethod if is_paired else Method)(owner, name)


def step_for(owner: Any, name: str, shape: Shape) -> Method:
    """Return the method for one of `GENERATOR_STEPS`."""
    return (_Advance if shape.type_name == "generator" else _AwaitedAdvance)(owner, name)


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
        if call is not None:  # The call has ended, and no longer keeps the object alive.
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
    """Close a `contextmanager`'s generator whose step was stopped.

    It would otherwise wait at its `yield` for ever.
    """
    hide_our_frames(error)
    is_stopped = not isinstance(error, Exception) or isinstance(error, TimeoutError)
    if is_stopped and sys._getframe(2).f_globals.get("__name__") == "contextlib":
        _Attempt(step.__self__, closer).mend(error, (), {})


class _Advance(Method):
    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return self._sender().outgoing.call(self._request, args, kwargs)
        except BaseException as error:
            _end_generator(self, "close", error)
            raise


class _AwaitedAdvance(Method):
    async def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            return await awaited(self, args, kwargs)
        except BaseException as error:
            _end_generator(self, "aclose", error)
            raise
