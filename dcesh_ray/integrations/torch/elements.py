"""Compares and writes a tensor's elements. A GPU's are compared on the GPU.

A tensor's version is no help: fused optimisers, `.data` and batch norm all change it unseen.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch

from dcesh_ray._cpython import is_same_memory
from dcesh_ray.integrations.torch import cuts, internals, partial_passes, sealed
from dcesh_ray.integrations.torch.tensors import PLAIN, is_dense, memory_of

_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def _bare(tensor: Any) -> Any:
    """Return a plain tensor over the same memory, which autograd knows nothing of."""
    with internals.no_overrides():
        return tensor.data


def _bits(tensor: Any) -> Any:
    """Return a row of bits for each element, so that a NaN equals itself."""
    flat = tensor.resolve_conj().resolve_neg().contiguous().view(-1)
    size = flat.element_size()
    return flat.view(_BITS[min(size, 8)]).view(-1, max(size // 8, 1))


def _layout(tensor: Any) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.layout


def _pieces(tensor: Any) -> list[Any]:
    """List the dense tensors that make up a sparse, quantized or nested one."""
    if tensor.is_meta:
        return []
    if tensor.is_nested:
        return list(tensor.unbind())
    if tensor.is_quantized:
        return [tensor.dequantize()]
    sparse = tensor.to_sparse().coalesce()
    return [sparse.indices(), sparse.values()]


def _indexes(tensor: Any, places: Any) -> Any:
    places = places.to(tensor.device)
    if places.dtype is torch.bool:
        return places.view(tensor.shape)
    return torch.unravel_index(places, tensor.shape)


class TensorElements:
    plain: type = torch.Tensor

    def copy(self, array: Any) -> Any:
        return _bare(array).clone()

    def over(self, array: Any, buffers: dict[int, Any]) -> Any:
        return None  # A tensor is copied out of its buffer, into memory that can be resized.

    def size(self, array: Any) -> int:
        return int(array.numel() * array.element_size())

    def on_host(self, array: Any) -> Any:
        array, numpy = _bare(array), sys.modules.get("numpy")
        if numpy is None or not (is_dense(array) and array.is_cpu and array.numel()):
            return None
        # PyTorch's own `numpy()` would leave the tensor unable to be resized.
        size = array.element_size()
        layout = {
            "version": 3,
            "data": (array.data_ptr(), True),
            "typestr": f"|V{size}",
            "shape": tuple(array.shape),
            "strides": tuple(step * size for step in array.stride()),
        }
        return numpy.asarray(SimpleNamespace(__array_interface__=layout, tensor=array))

    def is_bare(self, array: Any) -> bool:
        is_plain = type(array) is torch.Tensor and not vars(array)
        return is_plain and not (array.is_leaf and array.grad is not None)

    def objects_in(self, array: Any) -> Sequence[Any]:
        return ()

    def are_same(self, old: Any, new: Any, places: Any = None) -> bool:
        new = _bare(new)
        if not (is_dense(old) and is_dense(new)):
            ours, theirs = (([each] if is_dense(each) else _pieces(each)) for each in (old, new))
            return len(ours) == len(theirs) and all(map(self.are_same, ours, theirs))
        if _layout(old) != _layout(new):
            return False
        if places is not None:
            old, new = self.take(old, places), self.take(new, places)
        if old.is_cpu and old.is_contiguous() and new.is_contiguous() and not new.is_conj():
            # PyTorch's own comparison would wake threads that go on spinning.
            return is_same_memory(old.data_ptr(), new.data_ptr(), old.nbytes)
        return bool(torch.equal(_bits(old), _bits(new)))

    def places(self, old: Any, new: Any) -> Any:
        if not (is_dense(old) and is_dense(new) and old.ndim) or _layout(old) != _layout(new):
            return None
        changed = (_bits(old) != _bits(new)).any(1)
        if (count := int(changed.sum())) == len(changed):
            return None
        # A mask is smaller than the indexes once a good part of the tensor has changed.
        return (changed if 8 * count > len(changed) else changed.nonzero().view(-1)).cpu()

    def take(self, array: Any, places: Any) -> Any:
        return array if places is None else array[_indexes(array, places)]

    def digest(self, array: Any, places: Any) -> bytes:
        array, digest = _bare(array), hashlib.sha256()
        try:
            for piece in [self.take(array, places)] if is_dense(array) else _pieces(array):
                digest.update(memory_of(_bits(piece.cpu())))
        except (IndexError, RuntimeError):  # Its shape has changed.
            return b""
        return digest.digest()

    def refusal(self, array: Any, places: Any, values: Any) -> str | None:
        if isinstance(array, sealed.Sealed):
            return sealed.WHY
        if array.requires_grad and not array.is_leaf:
            return "it is the result of an operation that needs gradients; change its .clone()"
        return None

    def put(self, array: Any, places: Any, values: Any) -> None:
        with torch.inference_mode(array.is_inference()), torch.no_grad(), internals.no_overrides():
            values = values.to(array.device)
            if places is not None:
                array[_indexes(array, places)] = values
            elif _layout(array) == _layout(values):
                array.copy_(values)
            else:
                array.grad, array.data = None, values.clone()  # A look may keep `values`.

    def edited(self, copy: Any, places: Any, values: Any) -> Any:
        if places is None:
            return values.to(copy.device)
        self.put(copy := copy.clone(), places, values)
        return copy

    def attributes(self, array: Any) -> dict[str, Any]:
        with internals.no_overrides():
            if not array.is_leaf:  # Its copy is a leaf, which may gain a gradient.
                return {"__class__": type(array), "requires_grad": True, "grad": None}
            own: dict[str, Any] = {"__class__": type(array), "requires_grad": array.requires_grad}
            return own | {"grad": array.grad, **vars(array)}

    def assign(self, array: Any, attributes: dict[str, Any], gone: Sequence[str] = ()) -> None:
        _assign(array, attributes, gone)

    def reduce(self, array: Any, copy: Any, attributes: dict[str, Any]) -> Any:
        if type(array) not in PLAIN or copy is None:
            return None
        if needs_gradients := attributes["requires_grad"]:
            partial_passes.lent[array] = True
        is_cut = needs_gradients and cuts.is_computed(array)
        fields = copy, type(array) is not torch.Tensor, needs_gradients, is_cut
        return _from_copy, fields, attributes, None, None, _assign


def _from_copy(copy: Any, is_parameter: bool, needs_gradients: bool, is_cut: bool) -> Any:
    partial_passes.Seen.has_far_graphs |= needs_gradients
    with torch.inference_mode(False):
        if is_cut:
            return cuts.cut(copy.requires_grad_())
        return torch.nn.Parameter(copy, False) if is_parameter else copy


def _assign(tensor: Any, attributes: dict[str, Any], gone: Sequence[str] = ()) -> None:
    for name in gone:
        vars(tensor).pop(name, None)
    with internals.no_overrides():
        for name, value in attributes.items():
            if name == "grad" and value is not None and value.device != tensor.device:
                value.data = value.data.to(tensor.device)
            if (
                name == "grad"
                or name == "__class__"
                or (name == "requires_grad" and tensor.is_leaf)
            ):
                setattr(tensor, name, value)
            elif name != "requires_grad":
                vars(tensor)[name] = value
