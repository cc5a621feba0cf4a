"""What a call carries: arguments out, and a result or an exception back.

A payload is the value itself if that is plain, and otherwise a `Parcel`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize import tracebacks
from dcesh_ray.serialize.blame import Part, cannot_fetch, cannot_load, cannot_pack
from dcesh_ray.serialize.crossing import Packer, pack_simple
from dcesh_ray.serialize.endpoint import Endpoint
from dcesh_ray.serialize.exceptions import Failure, revive, stand_in
from dcesh_ray.serialize.gradients import INPUTS, Inputs, Joined
from dcesh_ray.serialize.kinds import inside, is_plain
from dcesh_ray.serialize.parcels import Parcel, unpack

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


class Fetched(NamedTuple):
    """A result that is copied, although its class may keep it home."""

    value: Any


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
    by_reference: Any = None,
    tensors: list[Any] | None = None,
) -> Args | Parcel:
    """Pack a call's arguments. `function` and `parameters` are names, for an error.

    The objects inside `by_reference` stay here, as for a `live` call. If `tensors` is a list, it
    gets the tensors that need gradients, and the callee is told of them.
    """
    if not kwargs and (simple := pack_simple(endpoint, args)) is not None:
        return simple
    autograd = None if tensors is None else loaded_integrations().gradients
    with_inputs = kwargs
    if autograd is not None and tensors is not None:
        with_inputs = {**kwargs, INPUTS: Inputs(autograd, tensors)}
    try:
        packer = Packer(endpoint, (args, with_inputs), to=to)
        packer.inputs = tensors
        if by_reference is not None:
            packer.by_reference = inside(by_reference)
        return packer.pack()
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


def pack_result(
    endpoint: Endpoint, to: str, function: Any, value: Any, most_carried: int = 0
) -> Any:
    if is_plain(value) or type(value) is Parcel:
        return value
    is_fetched = type(value) is Fetched
    value = value.value if is_fetched else value
    try:
        packer = Packer(endpoint, value, to=to)
        packer.fetched, packer.most_carried = value if is_fetched else None, most_carried
        packer.is_of_the_language = (
            type(function) is FunctionType and "__dcesh__" in function.__globals__
        )
        return packer.pack()
    except Exception as error:
        if is_fetched:
            raise cannot_fetch(value, endpoint.locus, error) from None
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
    if type(packed) is Parcel:
        return revive(lambda _: unpack(endpoint, packed), b"", failure)
    return stand_in(failure, packed).with_traceback(tracebacks.rebuild(failure.frames))


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", "a function"))


def open_result(
    endpoint: Endpoint,
    payload: Any,
    what: str,
    sender: str,
    inputs: Sequence[Any] = (),
    *,
    is_code: bool = False,
) -> Any:
    """`what` names it for an error. `inputs` are the tensors that went into its call."""
    try:
        value = unpack(endpoint, payload, is_code=is_code) if type(payload) is Parcel else payload
    except Exception as error:
        raise cannot_load(what, sender, endpoint.locus, error)  # noqa: B904
    if type(value) is Joined and (autograd := loaded_integrations().gradients) is not None:
        autograd.join(list(inputs), value.outputs, value.backward, value.earlier)
        return value.value
    return value


def size_of(payload: Any) -> int:
    return int(payload.size) if type(payload) is Parcel else 0
