"""Copying a tensor: its own elements only, beside the pickle, and onto a device that is there."""

from __future__ import annotations

import ctypes
import itertools
import sys
from pickle import PickleBuffer
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

_SAMPLE = 1024

#: The parameters that have come here as copies, each with its number among them.
arrived: Any = WeakIdKeyDictionary()
arrivals = itertools.count()


def reduce(tensor: Any) -> Any:
    is_usual = tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_nested)
    if not (is_usual and tensor.device.type in ("cpu", "cuda") and "numpy" in sys.modules):
        return NotImplemented
    with torch._C.DisableTorchFunction():
        # The dimensions go in the order that they have in memory, as in `channels_last`.
        order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
        packed = tensor.detach().permute(order).resolve_conj().resolve_neg().cpu().contiguous()
        flat = packed.as_strided([packed.numel()], [1])
        data = PickleBuffer(flat.view(torch.uint8).numpy())
    details = str(tensor.dtype)[6:], tuple(tensor.shape), order, str(tensor.device)
    is_parameter = type(tensor) is torch.nn.Parameter
    return (
        _rebuild,
        (data, *details, tensor.requires_grad, is_parameter),
        vars(tensor) or None,
        None,
        None,
        _fill,
    )


def _rebuild(
    data: Any,
    dtype: str,
    shape: tuple[int, ...],
    order: list[int],
    device: str,
    requires_grad: bool,
    is_parameter: bool,
) -> Any:
    # It is data, whatever modes the code that receives it has set.
    with torch._C.DisableTorchFunction(), torch.inference_mode(False):
        tensor = torch.empty_permuted(shape, order, dtype=getattr(torch, dtype), device="cpu")
        # Not by `copy_`: the threads that it wakes go on spinning, and take the callee's cores.
        if size := tensor.numel() * tensor.element_size():
            memory = (ctypes.c_char * size).from_address(tensor.data_ptr())
            memoryview(memory).cast("B")[:] = data
        if device != "cpu":
            tensor = tensor.to(nearest_device(device, torch.cuda.device_count()))
        if not is_parameter:
            return tensor.requires_grad_() if requires_grad else tensor
        parameter = torch.nn.Parameter(tensor, requires_grad)
    arrived[parameter] = next(arrivals)
    return parameter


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
    own = [p for p in model.parameters() if type(p) is torch.nn.Parameter and not p.is_meta]
    samples = (p.detach().flatten()[:_SAMPLE].cpu().contiguous() for p in own)
    contents = tuple(sample.view(torch.uint8).numpy().tobytes() for sample in samples)
    return contents, tuple(p.requires_grad for p in own)
