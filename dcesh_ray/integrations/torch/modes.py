"""What PyTorch keeps for each thread."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

_C: Any = torch._C
_DEVICES = ("cpu", "cuda", "mps", "xpu")
_DTYPES = {"cpu": torch.bfloat16}
_TOP_HOOKS = getattr(_C._autograd, "_top_saved_tensors_default_hooks", None)


class TorchMode:
    def read(self) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        if not torch.is_grad_enabled():
            found["no grad"] = True
        if torch.is_inference_mode_enabled():
            found["inference"] = True
        if not _C._is_fwd_grad_enabled():
            found["no forward grad"] = True
        if nesting := _autocast_nesting():
            found["autocast nesting"] = nesting
        if nesting or _C._is_any_autocast_enabled():
            found["autocast cache"] = torch.is_autocast_cache_enabled()
            for device in _DEVICES:
                state = torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)
                found["autocast", device] = state
        if depth := _C._len_torch_function_stack():  # `with torch.device(...)` is one
            found["function modes"] = tuple(map(_C._get_function_stack_at, range(depth)))
        if _top_hooks() is not None:
            found["saved tensor hooks"] = hooks = _take_hooks()
            _put_hooks(hooks)
        if torch.cuda.is_initialized():
            found["cuda"] = torch.cuda.current_stream()
        return found

    def write(self, settings: dict[Any, Any]) -> None:
        _set_inference("inference" in settings)
        _C._set_grad_enabled("no grad" not in settings)
        _C._set_fwd_grad_enabled("no forward grad" not in settings)
        _set_autocast(settings)
        while _C._len_torch_function_stack():
            _C._pop_torch_function_stack()
        for mode in settings.get("function modes", ()):
            _C._push_on_torch_function_stack(mode)
        _take_hooks()
        _put_hooks(settings.get("saved tensor hooks", ()))
        if torch.cuda.is_initialized():  # setting a stream also sets its device
            torch.cuda.set_stream(settings.get("cuda") or torch.cuda.default_stream(0))


def _set_inference(is_on: bool) -> None:
    # There is no setter, only a guard that restores what it found. The second finds the first's.
    if torch.is_inference_mode_enabled() != is_on:
        first, second = _C._InferenceMode(is_on), _C._InferenceMode(is_on)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)


def _autocast_nesting() -> int:
    torch.autocast_increment_nesting()
    return int(torch.autocast_decrement_nesting())


def _set_autocast(settings: dict[Any, Any]) -> None:
    change = settings.get("autocast nesting", 0) - _autocast_nesting()
    for _ in range(abs(change)):
        (torch.autocast_increment_nesting if change > 0 else torch.autocast_decrement_nesting)()
    torch.set_autocast_cache_enabled(settings.get("autocast cache", True))
    for device in _DEVICES:
        is_on, dtype = settings.get(("autocast", device), (False, _DTYPES.get(device, torch.half)))
        torch.set_autocast_enabled(device, is_on)
        torch.set_autocast_dtype(device, dtype)
    # The cached casts belong to the block that made them, and to its weights as they were then.
    torch.clear_autocast_cache()


Hooks = tuple[tuple[Callable[..., Any], Callable[..., Any]], ...]


def _top_hooks() -> Any:
    return None if _TOP_HOOKS is None else _TOP_HOOKS(True)


def _take_hooks() -> Hooks:
    taken: Hooks = ()
    while (top := _top_hooks()) is not None:
        taken = (top, *taken)
        _C._autograd._pop_saved_tensors_default_hooks()
    return taken


def _put_hooks(hooks: Hooks) -> None:
    for pack, unpack in hooks:
        _C._autograd._push_saved_tensors_default_hooks(pack, unpack)
