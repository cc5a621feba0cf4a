"""A copy of a parameter that its locus keeps, as from a ref's `parameters()`, can only be read."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch

from dcesh_ray._errors import TransferError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.integrations.torch import internals

WHY = (
    "it is a copy of a parameter that another locus keeps, and that one would stay as it is. "
    "Train, freeze, clip or initialise it in a method there; for one of your own, take its .clone()"
)
#: These change a tensor and leave its version as it was.
_SETTERS = ("__set__", "__delete__", "requires_grad_", "detach_", "register_hook")


class Sealed(torch.Tensor):  # type: ignore[misc]
    @classmethod
    @calls_user_code
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with internals.no_subclass_overrides():
            own = list(_sealed_in((*args, *(kwargs or {}).values())))
            is_setter = getattr(function, "__name__", "") in _SETTERS
            if is_setter and isinstance(args[0], Sealed):
                raise _refusal()
            before = list(map(_version, own))
            result = function(*args, **kwargs or {})
            if before != list(map(_version, own)):
                raise _refusal()
            is_plain = type(result) is torch.Tensor and result.layout is torch.strided
            if is_plain and (function == torch.Tensor.grad.__get__ or _is_over(result, own)):
                result.__class__ = Sealed
            return result

    def _unsealed(self) -> Any:
        with internals.no_overrides():
            is_parameter = isinstance(self, torch.nn.Parameter)
            return torch.nn.Parameter(self.data, self.requires_grad) if is_parameter else self.data

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._unsealed().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self._unsealed(), memo)

    def __repr__(self, *, tensor_contents: Any = None) -> str:
        return repr(self._unsealed())


class SealedParameter(Sealed, torch.nn.Parameter):  # type: ignore[misc]
    pass


def seal(parameter: Any) -> None:
    if parameter.requires_grad:
        parameter.register_post_accumulate_grad_hook(_refuse_gradient)
    parameter.__class__ = SealedParameter


def _refusal() -> Exception:
    return TransferError(f"this tensor cannot be changed: {WHY}")


def _refuse_gradient(_: Any) -> None:
    raise TransferError(f"a gradient cannot end at this tensor: {WHY}")


def _sealed_in(values: Any) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Sealed):
            yield value
        elif type(value) in (list, tuple):
            yield from _sealed_in(value)


def _version(tensor: Any) -> int:
    return 0 if tensor.is_inference() else internals.version_of(tensor)


def _is_over(result: Any, tensors: list[Any]) -> bool:
    """Tell whether a result shares its memory with one of these."""
    memories = (t.untyped_storage().data_ptr() for t in tensors if t.layout is torch.strided)
    return bool(result.numel()) and result.untyped_storage().data_ptr() in memories
