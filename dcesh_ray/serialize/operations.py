"""What a ref does to its object. All of this runs on the object's node."""

from __future__ import annotations

import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, MappingView
from functools import partial
from types import AsyncGeneratorType, GeneratorType
from typing import Any

from dcesh_ray._errors import TransferError, did_you_mean
from dcesh_ray._frames import calls_user_code
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize import copies, protocols
from dcesh_ray.serialize.kinds import FUNCTIONS, is_immutable, is_plain
from dcesh_ray.serialize.payloads import Fetched
from dcesh_ray.serialize.pointers import (
    GIVEN,
    INNER,
    LIVE,
    ObjectInfo,
    Proxy,
    StandIn,
    Sturdy,
    address_of,
    is_homebound,
    keep,
)

#: These names start with a dot, so that no method has them.
GET, SET, DELETE, FETCH, MAKE_LIVE, DIR = ".get", ".set", ".delete", ".fetch", ".live", ".dir"
STREAM, FILL, COPY, DEEP_COPY = ".stream", ".fill", ".copy", ".deepcopy"


@calls_user_code
def _get(obj: Any, name: str) -> Any:
    try:
        return getattr(obj, name)
    except AttributeError as error:
        if error.name == name and error.obj is obj and (hint := did_you_mean(name, _dir(obj))):
            error.args = (f"{error}{hint}",)
        error.obj = None  # the object may not be able to cross
        raise


def _dir(obj: Any) -> list[str]:
    return [name for name in dir(obj) if not name.startswith("_")]


@calls_user_code
def _fill(obj: Any, method: str, size: int, /, *args: Any, **kwargs: Any) -> tuple[Any, bytes]:
    buffer = bytearray(size)
    count = getattr(obj, method)(buffer, *args, **kwargs)
    return count, bytes(buffer[:count]) if isinstance(count, int) else b""


def _array(obj: Any, dtype: Any) -> Any:
    return (sys.modules.get("numpy") or __import__("numpy")).asarray(obj, dtype)


@calls_user_code
def _operate(name: str, apply: protocols.Binary, obj: Any, other: Any, *rest: Any) -> Any:
    """Apply an operator by Python's whole rule, so that its results and errors are as usual."""
    if issubclass(type(other), Proxy) and type(info := address_of(other).info) is ObjectInfo:
        # The whole rule would send our side to the other's home, and that might send it back.
        # A built-in container raises for anything but its own kind, so it is not even asked.
        is_built_in = type(obj).__module__ == "builtins" and not info.shape.is_homebound
        method = None if is_built_in else getattr(type(obj), name, None)
        found = NotImplemented if method is None else method(obj, other, *rest)
        if found is not NotImplemented or info.shape.is_homebound:
            return found
        try:
            other = other.__dcesh_fetch__()
        except TransferError:
            return NotImplemented
    return apply(other, obj) if name in protocols.REFLECTED else apply(obj, other, *rest)


_OPERATORS = {
    **{name: apply for name, (apply, _) in protocols.ARITHMETIC.items()},
    **{name: protocols.ARITHMETIC[forward][0] for name, forward in protocols.REFLECTED.items()},
    **protocols.IN_PLACE,
    **protocols.COMPARISONS,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    GET: _get,
    SET: setattr,
    DELETE: delattr,
    DIR: _dir,
    FETCH: Fetched,
    FILL: _fill,
    COPY: copies.shallow_copy,
    DEEP_COPY: copies.deep_copy,
    MAKE_LIVE: lambda obj: keep(obj, LIVE),
    "__str__": str,
    "__repr__": repr,
    "__format__": format,
    "__hash__": hash,
    "__array__": _array,
    **{name: partial(_operate, name, apply) for name, apply in _OPERATORS.items()},
}


def is_awaited(kind: type, method: str) -> bool:
    is_step = kind is AsyncGeneratorType and method in protocols.AWAITED_OF_GENERATORS
    return is_step or method in protocols.AWAITED


def is_throwing(type_name: str, method: str) -> bool:
    """Tell whether `method` takes an exception, which may come back out of it."""
    is_step = type_name in ("generator", "async_generator") and method in ("throw", "athrow")
    return is_step or method in protocols.EXITING


def find(obj: Any, method: str) -> Callable[..., Any]:
    """Return the function to call for an APPL that names `method` of `obj`."""
    if (operation := OPERATIONS.get(method)) is not None:
        return partial(operation, obj)
    if not protocols.is_public(method):
        raise AttributeError(f"`{method}` is private, and a ref reaches public names only")
    found: Callable[..., Any] = getattr(obj, method)
    if method in protocols.EXITING:
        found = partial(_exit, found)
    return partial(_await, found) if is_awaited(type(obj), method) else found


@calls_user_code
def _exit(method: Callable[..., Any], error: BaseException | None) -> Any:
    if error is None:
        return method(None, None, None)
    return method(type(error), error, error.__traceback__)


@calls_user_code
async def _await(method: Callable[..., Awaitable[Any]], *args: Any) -> Any:
    return await method(*args)


def as_result(value: Any, owner: Any, method: str, ref_mode: int, opaque: tuple[type, ...]) -> Any:
    """Return what is to cross for the `value` that a ref's `method` gave: the value, or a ref."""
    if method in protocols.OWN:
        return value
    if value is owner:
        return keep(value, ref_mode)
    if is_plain(value):
        return value
    if method == GET or (ref_mode != GIVEN and method in protocols.GIVING_ITEMS):
        return value if _is_no_part(value, opaque) else keep(value, INNER)
    # An iterator, a view or a handle stays with its object.
    if issubclass(
        type(value), (Iterator, AsyncIterator, MappingView, *loaded_integrations().handle_types)
    ):
        gives_items = ref_mode != GIVEN and method in ("__iter__", "__reversed__", "__aiter__")
        return keep(value, INNER if gives_items else GIVEN)
    return value


def _is_no_part(value: Any, opaque: tuple[type, ...]) -> bool:
    """Tell whether `value` needs no ref: it crosses as a pointer anyway, or it cannot change."""
    kind = type(value)
    usual = (*FUNCTIONS, StandIn, Sturdy, GeneratorType, AsyncGeneratorType, BaseException, *opaque)
    return issubclass(kind, usual) or is_homebound(value) or is_immutable(value)
