"""A ref to a model as a part of another model, as in `self.back = Back()` with `Back` pinned.

PyTorch walks a model's parts through their private attributes, which a ref does not have. So it is
given a module that stands for the ref, while the user's attribute stays the ref itself.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from dcesh_ray._errors import TransferError
from dcesh_ray._frames import is_ours
from dcesh_ray.integrations.torch import internals


class RemotePart(internals.LoadsItsOwnState):
    def __init__(self, ref: Any) -> None:
        super().__init__()
        # This bypasses PyTorch's `__setattr__`, which would take the ref for a part again.
        self.__dict__["_target"] = ref

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._target(*args, **kwargs)

    def extra_repr(self) -> str:
        return repr(self._target)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name[0] == "_" else getattr(self._target, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] == "_":
            super().__setattr__(name, value)
        else:
            setattr(self._target, name, value)

    def train(self, mode: bool = True) -> RemotePart:
        self._target.train(mode)
        self.__dict__["training"] = mode
        return self

    def state_dict(self, *, destination: Any = None, **options: Any) -> Any:
        state = self._target.state_dict(**options)
        if destination is None:
            return state
        destination.update(state)
        return destination

    def _load_part(
        self, state: Any, prefix: str, missing: list[str], unexpected: list[str]
    ) -> None:
        own = {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
        found = self._target.load_state_dict(own, strict=False)
        missing += [prefix + key for key in found.missing_keys]
        unexpected += [prefix + key for key in found.unexpected_keys]

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        walk = self._target.named_modules if self._can_walk() else super().named_modules
        return walk(*args, **kwargs)

    def children(self) -> Iterator[nn.Module]:
        return iter([self._target] if self._can_walk() else [])

    def _can_walk(self) -> bool:
        if is_ours(_asker().f_code):  # packing a model looks only at what is copied
            return False
        if issubclass(type(self._target), nn.Module):  # the whole model is on the part's node
            return True
        raise TransferError(
            f"this would leave out the model's part {self._target!r}: `parameters`, `to`, `apply` "
            "and their like cannot reach another locus. Call them on each part that is here, and "
            "give that part an optimiser of its own, and set it up, on its locus"
        )


def _asker() -> FrameType:
    """Return the frame that has called PyTorch."""
    frame = sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(("torch.", __name__)):
        frame = frame.f_back
    return frame


def _on_registration(parent: nn.Module, name: str, part: Any) -> RemotePart | None:
    if part is None or issubclass(type(part), nn.Module):
        return None
    stand_in = RemotePart(part)
    if name.isidentifier():  # a `Sequential` numbers its parts, and renumbers them
        vars(parent)[name] = part
        weakref.finalize(stand_in, _forget, weakref.ref(parent), name).atexit = False
    return stand_in


def _forget(owner: weakref.ref[nn.Module], name: str) -> None:
    """Remove the ref from its parent's attributes once PyTorch has dropped the stand-in.

    PyTorch deletes or clears an attribute only in the table where it has put it.
    """
    if (parent := owner()) is not None and not internals.has_part(parent, name):
        vars(parent).pop(name, None)


register_module_module_registration_hook(_on_registration)
