"""The settings that PyTorch keeps for each thread, which each call must have to itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from dcesh_ray.integrations.torch import internals

_DEVICES = ("cpu", "cuda", "mps", "xpu")
#: The devices whose autocast `is_any_autocast_enabled` leaves out.
_UNCOUNTED = ("mps",) if torch.backends.mps.is_built() else ()
_DTYPES = {"cpu": torch.bfloat16}
_MAY_HAVE_CUDA = torch.backends.cuda.is_built()


class TorchMode:
    def read(self) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        if not torch.is_grad_enabled():
            found["no grad"] = True
        if torch.is_inference_mode_enabled():
            found["inference"] = True
        if not internals.is_forward_grad_enabled():
            found["no forward grad"] = True
        torch.autocast_increment_nesting()  # as in `_autocast_nesting`, but with one call fewer
        if nesting := torch.autocast_decrement_nesting():
            found["autocast nesting"] = nesting
        if nesting or internals.is_any_autocast_enabled():
            found["autocast cache"] = torch.is_autocast_cache_enabled()
            for device in _DEVICES:
                state = torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)
                found["autocast", device] = state
        if depth := internals.count_function_modes():  # `with torch.device(...)` is one
            found["function modes"] = tuple(map(internals.function_mode_at, range(depth)))
        if internals.top_hooks(True) is not None:
            found["saved tensor hooks"] = hooks = _take_hooks()
            _put_hooks(hooks)
        if _MAY_HAVE_CUDA and torch.cuda.is_initialized():
            found["cuda"] = torch.cuda.current_stream()
        return found

    def write(self, settings: dict[Any, Any]) -> None:
        if torch.is_inference_mode_enabled() != ("inference" in settings):
            internals.set_inference_mode("inference" in settings)
        internals.set_grad_enabled("no grad" not in settings)
        internals.set_forward_grad_enabled("no forward grad" not in settings)
        # Every backward pass switches modes, and few of them have autocast, which is slow to set.
        had_autocast = internals.is_any_autocast_enabled() or _autocast_nesting()
        if had_autocast or "autocast cache" in settings:
            _set_autocast(settings)
        while internals.count_function_modes():
            internals.pop_function_mode()
        for mode in settings.get("function modes", ()):
            internals.push_function_mode(mode)
        _take_hooks()
        _put_hooks(settings.get("saved tensor hooks", ()))
        if _MAY_HAVE_CUDA and torch.cuda.is_initialized():  # setting a stream also sets its device
            torch.cuda.set_stream(settings.get("cuda") or torch.cuda.default_stream(0))


class PassedTorchMode:
    """The modes that change what code computes. A device or a stream belongs to its machine."""

    def read(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if not torch.is_grad_enabled():
            found["no grad"] = True
        if torch.is_inference_mode_enabled():
            found["inference"] = True
        for device in _DEVICES if internals.is_any_autocast_enabled() else _UNCOUNTED:
            if torch.is_autocast_enabled(device):
                found[device] = str(torch.get_autocast_dtype(device)).removeprefix("torch.")
        return found

    def write(self, settings: dict[str, Any]) -> Callable[[], object]:
        before = self.read()
        _switch(before, settings)
        return lambda: _switch(self.read(), before)


def _switch(old: dict[str, Any], new: dict[str, Any]) -> None:
    if old.get("inference") != new.get("inference"):
        internals.set_inference_mode("inference" in new)
    internals.set_grad_enabled("no grad" not in new)
    for device in _DEVICES:
        if old.get(device) != (name := new.get(device)):
            torch.set_autocast_enabled(device, name is not None)
            dtype = _DTYPES.get(device, torch.half) if name is None else getattr(torch, name)
            torch.set_autocast_dtype(device, dtype)
            torch.clear_autocast_cache()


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


def _take_hooks() -> Hooks:
    """Remove this thread's hooks for saved tensors, and return them, outermost first."""
    taken: Hooks = ()
    while (top := internals.top_hooks(True)) is not None:
        taken = (top, *taken)
        internals.pop_hooks()
    return taken


def _put_hooks(hooks: Hooks) -> None:
    for pack, unpack in hooks:
        internals.push_hooks(pack, unpack)
