"""Copies a tensor: only its own elements, beside the pickle, and onto a device that exists."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from pickle import PickleBuffer
from typing import Any

import torch

from dcesh_ray.integrations import Span, ThisProcess
from dcesh_ray.integrations.torch import cuts, internals, optimisers

_CPU = torch.device("cpu")
PLAIN = (torch.Tensor, torch.nn.Parameter)


def reduce(tensor: Any, is_leaving: bool = True) -> Any:
    """Tell pickle how to copy a tensor or a parameter."""
    with internals.no_overrides():
        is_cpu, requires_grad = tensor.is_cpu, tensor.requires_grad
        if not (is_dense(tensor) and (is_cpu or tensor.is_cuda or tensor.is_mps)):
            if tensor.layout is torch.strided:
                return NotImplemented
            is_cut = requires_grad and is_leaving and cuts.is_computed(tensor)
            return _rebuild_sparse, (*tensor.__reduce_ex__(5), requires_grad, is_cut)
        if internals.has_tangent(tensor):
            raise TypeError("forward-mode derivatives do not cross loci")
        is_cut = requires_grad and is_leaving and cuts.is_computed(tensor)
        if requires_grad and is_leaving and not is_cut:
            optimisers.note_departure(tensor)
        # The usual tensor is sent as it lies, as each operation on it would cost microseconds.
        is_ready = is_cpu and tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
        packed, order = (tensor, None) if is_ready else _packed(tensor)
        data = PickleBuffer(memory_of(packed))
        device = "cpu" if is_cpu else str(tensor.device)
        details = _name_of_dtype(tensor.dtype), tuple(tensor.shape), order, device, requires_grad
    reduced = (
        _rebuild_cut if is_cut else _rebuild,
        (data, *details, type(tensor) is torch.nn.Parameter),
    )
    if is_leaving and tensor.is_leaf and tensor.grad is not None:
        return *reduced, (tensor.grad, vars(tensor)), None, None, _fill_with_grad
    return (*reduced, vars(tensor), None, None, _fill) if vars(tensor) else reduced


def save(tensor: Any) -> Any:
    """Tell pickle how to save a tensor, with the gradient that it has gathered so far."""
    reduced = reduce(tensor, is_leaving=False)
    if reduced is NotImplemented or reduced[0] is not _rebuild:
        return NotImplemented
    return restore, (*reduced[1], tensor.grad if tensor.is_leaf else None, vars(tensor))


def restore(*fields: Any) -> Any:
    """Rebuild a saved tensor. Saves name this function, so it must keep its name and fields."""
    data, dtype, shape, order, device, requires_grad, is_parameter, grad, attributes = fields
    tensor = _rebuild(data, dtype, shape, order, device, requires_grad and not is_parameter, False)
    if is_parameter:
        tensor = torch.nn.Parameter(tensor, requires_grad)
    tensor.grad = grad
    _fill(tensor, attributes)
    return tensor


def span_of(tensor: Any, may_copy: bool) -> Span | None:
    with internals.no_overrides():
        if not (is_dense(tensor) and tensor.is_cpu and tensor.is_leaf and tensor.nbytes):
            return None
        is_ready = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
        if not (is_ready or may_copy):
            return None
        whole = tensor if is_ready else tensor.detach().resolve_conj().resolve_neg().contiguous()
        kind = _name_of_dtype(tensor.dtype), tuple(tensor.shape), tensor.requires_grad
        fields = *kind, type(tensor) is torch.nn.Parameter, vars(tensor)
        return Span(whole.data_ptr(), whole.nbytes, whole, _over, fields, is_writable=True)


def _over(memory: memoryview, dtype: str, shape: Any, requires_grad: bool, *rest: Any) -> Any:
    is_parameter, attributes = rest
    with torch.inference_mode(False), internals.no_overrides():
        tensor = torch.frombuffer(memory, dtype=getattr(torch, dtype)).view(shape).detach()
        if is_parameter:
            tensor = torch.nn.Parameter(tensor, requires_grad)
            optimisers.note_arrival(tensor)
        _fill(tensor, attributes)
        return tensor.requires_grad_(requires_grad)


@functools.cache
def _name_of_dtype(dtype: Any) -> str:
    return str(dtype).removeprefix("torch.")


def _rebuild_sparse(
    make: Callable[..., Any], args: tuple[Any, ...], requires_grad: bool, is_cut: bool
) -> Any:
    """Rebuild a sparse tensor by PyTorch's own pickle, and restore the flag that this drops."""
    tensor = make(*args)
    internals.forget_loaded_sparse_tensors()
    tensor.requires_grad_(requires_grad)
    return cuts.cut(tensor) if is_cut else tensor


def is_dense(tensor: Any) -> bool:
    is_usual = tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_nested)
    return bool(is_usual and not tensor.is_meta)


def _packed(tensor: Any) -> tuple[Any, list[int]]:
    """Return a contiguous copy on the CPU, and the order that the dimensions had in memory."""
    order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
    return tensor.detach().permute(order).resolve_conj().resolve_neg().cpu().contiguous(), order


def memory_of(tensor: Any) -> memoryview:
    """Return the bytes of a dense tensor on the CPU, without copying them.

    `numpy()` would do this too, but the tensor's storage could then never be resized.
    """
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
    # The tensor is plain data, whatever modes the code that receives it has set.
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False):
            return _rebuild(data, dtype, shape, order, device, requires_grad, is_parameter)
    with internals.no_overrides():
        if order is None:
            tensor = torch.empty(shape, dtype=getattr(torch, dtype), device=_CPU)
        else:
            tensor = torch.empty_permuted(shape, order, dtype=getattr(torch, dtype), device=_CPU)
        # `copy_` would wake threads that go on spinning, and take the callee's cores.
        if size := tensor.nbytes:
            memoryview(_array_type(size).from_address(tensor.data_ptr())).cast("B")[:] = data
        if device != "cpu":
            tensor = tensor.to(_device_for(device))
        if not is_parameter:
            return tensor.requires_grad_() if requires_grad else tensor
        parameter = torch.nn.Parameter(tensor, requires_grad)
    optimisers.note_arrival(parameter)
    return parameter


def _rebuild_cut(*fields: Any) -> Any:
    return cuts.cut(_rebuild(*fields))


def _fill(tensor: Any, attributes: dict[str, Any]) -> None:
    vars(tensor).update(attributes)


def _fill_with_grad(tensor: Any, state: tuple[Any, dict[str, Any]]) -> None:
    tensor.grad = state[0]
    _fill(tensor, state[1])


def reduce_storage(storage: Any) -> Any:
    """Send a GPU's storage by way of the CPU. A subclass of tensor is pickled with its storage."""
    raw = internals.untyped(storage)
    if raw.device.type not in ("cuda", "mps"):
        return NotImplemented
    data = torch.empty(0, dtype=torch.uint8).set_(raw.cpu())
    return restore_storage, (data, str(raw.device), getattr(storage, "dtype", None))


def restore_storage(data: Any, device: str, dtype: Any) -> Any:
    """Saves name this function too, so it must keep its name and parameters."""
    raw = data.to(_device_for(device)).untyped_storage()
    return raw if dtype is None else internals.typed(raw, dtype)


def _device_for(device: str) -> str:
    if not ThisProcess.may_use_gpus:
        return "cpu"
    if device.startswith("mps"):
        return device if torch.backends.mps.is_available() else "cpu"
    return nearest_device(device, torch.cuda.device_count())


def nearest_device(device: str, gpus: int) -> str:
    """Choose where a tensor from the CUDA `device` arrives, in a process with `gpus` GPUs."""
    if not gpus:
        return "cpu"
    return device if int(device.partition(":")[2] or 0) < gpus else "cuda"
