"""What a call carries: arguments out, and a result or an exception back.

A payload is the value itself if that is plain, and otherwise a `Parcel`. The functions at the end
run only after a value has failed to cross, and say which part of it is to blame.
"""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

from dcesh_ray._cpython import slot_names
from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.crossing import Packer, pack_simple
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, StashLost, locus_in
from dcesh_ray.serialize.exceptions import Failure, rebuild_traceback, revive, stand_in
from dcesh_ray.serialize.gradients import INPUTS, Inputs, Joined
from dcesh_ray.serialize.kinds import ATOMS, inside, is_plain
from dcesh_ray.serialize.parcels import Parcel, unpack
from dcesh_ray.serialize.segments import note_broadcast

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


class Fetched(NamedTuple):
    """Marks a result that is to be copied, even if its class would keep it home."""

    value: Any


def try_packing(endpoint: Endpoint, value: Any, make_packer: Any = Packer) -> None:
    """Raise what packing `value` would raise, and stash nothing."""
    make_packer(endpoint, value).dump(value)


def pack_arguments(
    endpoint: Endpoint,
    to: NodeId | None,
    function: str,
    args: Args,
    kwargs: Kwargs,
    parameters: Sequence[str] = (),
    by_reference: Any = None,
    tensors: list[Any] | None = None,
    lent: tuple[Callable[..., Packer] | None, Kwargs] | None = None,
) -> Args | Parcel:
    """Pack a call's arguments. `function` and `parameters` are names for an error message.

    The objects inside `by_reference` stay here, as for a `live` call. If `tensors` is a list, it
    gets the tensors that need gradients, and the callee is told of them. `lent` has what makes the
    packer, and more keywords for the callee's node.
    """
    if not (kwargs or lent) and ATOMS.issuperset(map(type, args)):
        return args
    if not (kwargs or lent) and (simple := pack_simple(endpoint, args)) is not None:
        return simple
    autograd = None if tensors is None else loaded_integrations().gradients
    make_packer, extra = (lent[0] or Packer, lent[1]) if lent else (Packer, None)
    with_inputs = kwargs | extra if extra else kwargs
    if autograd is not None and tensors is not None:
        with_inputs = {**with_inputs, INPUTS: Inputs(autograd, tensors)}
    try:
        packer = make_packer(endpoint, (args, with_inputs), to=to)
        packer.inputs = tensors
        if by_reference is not None:
            packer.by_reference = inside(by_reference)
        return packer.pack()
    except Exception as error:
        parts = _arguments(function, args, kwargs, parameters)
        raise cannot_pack(
            parts, partial(try_packing, endpoint, make_packer=make_packer), error
        ) from None


def _arguments(name: str, args: Args, kwargs: Kwargs, parameters: Sequence[str]) -> Iterator[Part]:
    for index, value in enumerate(args):
        if index < len(parameters):
            yield f"`{parameters[index]}` in the call of `{name}`", parameters[index], value
        else:
            yield f"argument {index + 1} of `{name}`", f"args[{index}]", value
    for keyword, value in kwargs.items():
        yield f"`{keyword}` in the call of `{name}`", keyword, value


def pack_result(
    endpoint: Endpoint,
    to: NodeId,
    function: Any,
    value: Any,
    most_carried: int = 0,
    make_packer: Any = None,
) -> Any:
    """Pack what `function` has returned, for the node `to`."""
    if is_plain(value) or type(value) is Parcel:
        return value
    is_fetched = type(value) is Fetched
    value = value.value if is_fetched else value
    try:
        packer = (make_packer or Packer)(endpoint, value, to=to)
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


def pack_error(
    endpoint: Endpoint, to: NodeId, error: BaseException, make_packer: Any = None
) -> Parcel | str:
    """Pack an exception, whole if possible, and else with text for the parts that cannot cross.

    If that fails too, return the reason as a string.
    """
    note_broadcast(error)
    for lenient in (False, True):
        try:
            packer: Packer = (make_packer or Packer)(endpoint, error, to=to, lenient=lenient)
            return packer.pack()
        except Exception as failed:
            why = f"{type(failed).__name__}: {failed}"
    return why


def unpack_error(endpoint: Endpoint, failure: Failure, packed: Parcel | str) -> BaseException:
    if type(packed) is Parcel:
        return revive(lambda _: unpack(endpoint, packed), b"", failure)
    return stand_in(failure, packed).with_traceback(rebuild_traceback(failure.frames))


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", "a function"))


def open_result(
    endpoint: Endpoint,
    payload: Any,
    what: str,
    sender: NodeId,
    inputs: Sequence[Any] = (),
    *,
    is_code: bool = False,
) -> Any:
    """Unpack a result, and join its tensors to `inputs`, the tensors that went into the call.

    `what` names the result in an error message.
    """
    try:
        value = unpack(endpoint, payload, is_code=is_code) if type(payload) is Parcel else payload
    except Exception as error:
        raise cannot_load(what, sender, endpoint.locus, error)  # noqa: B904
    if type(value) is Joined and (autograd := loaded_integrations().gradients) is not None:
        return value.open(autograd, inputs, sender, endpoint.node_id)
    return value


def size_of(payload: Any) -> int:
    return int(payload.size) if type(payload) is Parcel else 0


_DEEPEST = 30
_KEEP = "Keep it where it is with dc.ref(...)"

#: A value that may be to blame: its name in prose, its name as an expression, and the value.
Part = tuple[str, str, Any]


def cannot_pack(
    parts: Iterable[Part], pack: Callable[[Any], object], error: Exception
) -> Exception:
    """Make the error that names whichever of `parts` makes `pack` fail, and the place inside it."""
    if isinstance(error, DceshError):
        return error
    for what, path, value in parts:
        if not _fails(pack, value):
            continue
        if isinstance(error.__cause__, RecursionError):
            return TransferError(f"{what} cannot cross: it is nested too deeply to copy. {_KEEP}")
        path, value = find_culprit(path, value, pack)
        return TransferError(
            f"{what} cannot cross: `{path}` is a {type(value).__qualname__}, which cannot be "
            f"copied ({error}). {_KEEP}, or make it on the locus that uses it"
        )
    return TransferError(f"a value cannot cross ({error}). {_KEEP}")


def find_culprit(path: str, value: Any, pack: Callable[[Any], object]) -> tuple[str, Any]:
    """Return the deepest part of `value` that makes `pack` fail, and the path to that part."""
    seen = {id(value)}
    for _ in range(_DEEPEST):
        steps = (s for s in _steps(value) if id(s[1]) not in seen and _fails(pack, s[1]))
        if (step := next(steps, None)) is None:
            break
        path, value = path + step[0], step[1]
        seen.add(id(value))
    return path, value


def cannot_fetch(value: object, locus: str, error: Exception) -> Exception:
    return TransferError(
        f"the {type(value).__qualname__} on `{locus}` cannot be fetched, as it cannot be copied "
        f"({error}). Use it through its ref, or fetch the attributes that you need"
    )


def _fails(pack: Callable[[Any], object], value: Any) -> bool:
    try:
        if not is_plain(value):
            pack(value)
    except Exception:
        return True
    return False


def _steps(value: Any) -> Iterable[tuple[str, Any]]:
    """List the parts of `value`, each with the Python text that leads to it."""
    # The inside of our own objects means nothing to users. A node's locks pose as another class.
    kind = type(value)
    if kind.__module__.partition(".")[0] == "dcesh_ray" or value.__class__ is not kind:
        return ()
    if isinstance(value, Mapping):
        return ((f"[{key!r}]", item) for key, item in value.items())
    if isinstance(value, list | tuple | deque | set | frozenset):
        return ((f"[{index}]", item) for index, item in enumerate(value))
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(value)]
        return ((f".{name}", getattr(value, name, None)) for name in names)
    slots = {name: getattr(value, name, None) for name in slot_names(kind)}
    attributes = {**getattr(value, "__dict__", {}), **slots}
    return ((f".{name}", item) for name, item in attributes.items())


def cannot_load(what: str, sender: NodeId, locus: str, error: Exception) -> Exception:
    if isinstance(error, DceshError | TimeoutError):
        return error
    if isinstance(error, StashLost):
        return NodeLostError(locus_in(sender), "a large value went with it")
    fix = f". {_KEEP}" if what.startswith(("the arguments", "the result")) else ""
    if isinstance(error, ModuleNotFoundError):
        fix = f". Install `{error.name}` there, or list it under runtime_env in the topology{fix}"
    failed = TransferError(
        f"{what} could not be loaded on locus `{locus}`: {type(error).__name__}: {error}{fix}"
    )
    failed.__cause__ = error
    return failed
