"""What a call carries: arguments out, and a result or an exception back.

A payload is the value itself if that is plain, and otherwise a `Parcel`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from dcesh_ray.values import tracebacks
from dcesh_ray.values.blame import Part, cannot_pack
from dcesh_ray.values.crossing import Packer, Parcel, pack_simple, unpack
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.exceptions import Failure, stand_in
from dcesh_ray.values.kinds import is_plain

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


def try_packing(endpoint: Endpoint, value: Any) -> None:
    """Raise what packing `value` would raise, and stash nothing."""
    Packer(endpoint, value).dump(value)


def pack_arguments(
    endpoint: Endpoint,
    to: str | None,
    function: str,
    args: Args,
    kwargs: Kwargs,
    parameters: Sequence[str] = (),
) -> Args | Parcel:
    """`function` and `parameters` are names, for the error if an argument cannot cross."""
    if not kwargs and (simple := pack_simple(endpoint, args)) is not None:
        return simple
    try:
        return Packer(endpoint, (args, kwargs), to=to).pack()
    except Exception as error:
        parts = _arguments(function, args, kwargs, parameters)
        raise cannot_pack(parts, partial(try_packing, endpoint), error) from None


def _arguments(name: str, args: Args, kwargs: Kwargs, parameters: Sequence[str]) -> Iterator[Part]:
    for index, value in enumerate(args):
        if index < len(parameters):
            yield f"`{parameters[index]}` in the call of `{name}`", parameters[index], value
        else:
            yield f"argument {index + 1} of `{name}`", f"args[{index}]", value
    for keyword, value in kwargs.items():
        yield f"`{keyword}` in the call of `{name}`", keyword, value


def pack_result(endpoint: Endpoint, to: str, function: Any, value: Any) -> Any:
    if is_plain(value) or type(value) is Parcel:
        return value
    try:
        return Packer(endpoint, value, to=to).pack()
    except Exception as error:
        part = (f"the result of `{name_of(function)}` on `{endpoint.locus}`", "result", value)
        raise cannot_pack([part], partial(try_packing, endpoint), error) from None


def pack_error(endpoint: Endpoint, to: str, error: BaseException) -> Parcel | str:
    """The exception, whole if it can be; else with text for what cannot cross; else why not."""
    for lenient in (False, True):
        try:
            return Packer(endpoint, error, to=to, lenient=lenient).pack()
        except Exception as failed:
            why = f"{type(failed).__name__}: {failed}"
    return why


def unpack_error(endpoint: Endpoint, failure: Failure, packed: Parcel | str) -> BaseException:
    try:
        error = unpack(endpoint, packed) if type(packed) is Parcel else stand_in(failure, packed)
    except Exception as why:
        error = stand_in(failure, f"{type(why).__name__}: {why}")
    if not isinstance(error, BaseException):
        error = stand_in(failure, "its __reduce__ gave no exception")
    return BaseException.with_traceback(error, tracebacks.rebuild(failure.frames))


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", "a function"))
