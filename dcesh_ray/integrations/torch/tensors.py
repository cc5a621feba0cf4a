"""Copying a tensor: its own elements only, beside the pickle, and onto a device that is there."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pickle import PickleBuffer
from typing import Any

import torch
from torch.autograd import forward_ad

from dcesh_ray.integrations.torch import optimisers

_SAMPLE, _MOST_GLANCED = 1024, 32
_CPU = torch.device("cpu")
PLAIN = (torch.Tensor, torch.nn.Parameter)


def reduce(tensor: Any) -> Any:
    with torch._C.DisableTorchFunction():
        if not (_is_dense(tensor) and (tensor.is_cpu or tensor.is_cuda)):
            if tensor.layout is torch.strided:
                return NotImplemented
            return _rebuild_sparse, (*tensor.__reduce_ex__(5), tensor.requires_grad)
        if forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None:
            raise TypeError("forward-mode derivatives do not cross loci")
        if tensor.requires_grad:
            optimisers.note_departure(tensor)
        data, order = _elements(tensor)
        device = "cpu" if tensor.is_cpu else str(tensor.device)
        details = str(tensor.dtype)[6:], tuple(tensor.shape), order, device, tensor.requires_grad
    reduced = _rebuild, (data, *details, type(tensor) is torch.nn.Parameter)
    return (*reduced, vars(tensor), None, None, _fill) if vars(tensor) else reduced


def _rebuild_sparse(make: Callable[..., Any], args: tuple[Any, ...], requires_grad: bool) -> Any:
    """PyTorch's own pickle drops `requires_grad`, and keeps each copy until a `torch.load`."""
    tensor = make(*args)
    if check_and_forget := getattr(torch._utils, "_validate_loaded_sparse_tensors", None):
        check_and_forget()
    return tensor.requires_grad_(requires_grad)


def _is_dense(tensor: Any) -> bool:
    is_usual = tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_nested)
    return bool(is_usual and not tensor.is_meta)


def _elements(tensor: Any) -> tuple[PickleBuffer, list[int] | None]:
    """Its bytes, and the order that its dimensions have in memory, if that is not the usual one."""
    if tensor.is_cpu and tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg()):
        return PickleBuffer(_memory_of(tensor)), None  # each operation would cost microseconds
    order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
    packed = tensor.detach().permute(order).resolve_conj().resolve_neg().cpu().contiguous()
    return PickleBuffer(_memory_of(packed)), order


def _memory_of(tensor: Any) -> memoryview:
    """Of a dense tensor on the CPU. After `numpy()`, its storage could never be resized again."""
    if not (size := tensor.nbytes):
        return memoryview(bytearray())
    if tensor.untyped_storage().nbytes() < size or not tensor.data_ptr():
        raise ValueError("the tensor's memory has been freed")
    memory = _array_type(size).from_address(tensor.data_ptr())
    memory.owner = tensor
    return memoryview(memory).cast("B")


@functools.lru_cache(maxsize=256)
def _array_type(size: int) -> Any:
    return ctypes.c_char * size


def _rebuild(
    data: Any,
    dtype: str,
    shape: tuple[int, ...],
    order: list[int] | None,
    device: str,
    requires_grad: bool,
    is_parameter: bool,
) -> Any:
    # It is data, whatever modes the code that receives it has set.
    with torch._C.DisableTorchFunction(), outside_inference():
        if order is None:
            tensor = torch.empty(shape, dtype=getattr(torch, dtype), device=_CPU)
        else:
            tensor = torch.empty_permuted(shape, order, dtype=getattr(torch, dtype), device=_CPU)
        # Not by `copy_`: the threads that it wakes go on spinning, and take the callee's cores.
        if tensor.nbytes:
            _memory_of(tensor)[:] = data
        if device != "cpu":
            tensor = tensor.to(nearest_device(device, torch.cuda.device_count()))
        if not is_parameter:
            return tensor.requires_grad_() if requires_grad else tensor
        parameter = torch.nn.Parameter(tensor, requires_grad)
    optimisers.note_arrival(parameter)
    return parameter


def outside_inference() -> AbstractContextManager[Any]:
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


def _fill(tensor: Any, attributes: dict[str, Any]) -> None:
    vars(tensor).update(attributes)


def nearest_device(device: str, gpus: int) -> str:
    """Where a tensor from the CUDA `device` arrives, in a process that has so many GPUs."""
    if not gpus:
        return "cpu"
    return device if int(device.partition(":")[2] or 0) < gpus else "cuda"


def fingerprint(tensor: Any) -> object:
    return None if tensor.is_inference() else tensor._version


def model_fingerprint(model: Any) -> object:
    """A sample of the values themselves, as a change through `.data` leaves no other mark."""
    saved = (
        buffer
        for part in model.modules()
        for name, buffer in part._buffers.items()
        if name not in part._non_persistent_buffers_set  # those are caches
    )
    own = [
        tensor
        for tensor in (*model.parameters(), *saved)
        if type(tensor) in PLAIN and _is_dense(tensor)
    ]
    samples = (p.detach().flatten()[:_SAMPLE].cpu().contiguous() for p in own)
    contents = tuple(bytes(_memory_of(sample)) for sample in samples)
    return contents, tuple(p.requires_grad for p in own)


def glance_at_model(model: Any) -> Callable[[], object]:
    """At its last parameters, as the first are the ones that get frozen."""
    last = list(model.parameters())[-_MOST_GLANCED:]
    return lambda: list(map(fingerprint, last))
