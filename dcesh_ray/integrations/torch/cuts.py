"""A computed tensor's copy is a leaf, cut off from its graph. A gradient must not end there.

Each such copy gets a hook. It raises unless a backward pass of ours is there to send the gradient
on to the original.
"""

from __future__ import annotations

from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray.integrations.torch import internals

#: For each backward pass of ours that is under way: the ids of the leaves that it collects from.
collecting: list[frozenset[int]] = []


def cut(copy: Any) -> Any:
    copy.register_post_accumulate_grad_hook(_refuse)
    return copy


def is_computed(tensor: Any) -> bool:
    """Tell whether a graph leads to a tensor that needs gradients, here or on another node."""
    return not tensor.is_leaf or _refuse in internals.accumulation_hooks(tensor)


def _refuse(leaf: Any) -> None:
    if not any(id(leaf) in ids for ids in list(collecting)):
        raise DceshError(
            "this backward pass has reached a copy of a tensor that another locus has computed, "
            "and cannot go on from there. Gradients cross only through what a call returns: "
            "return the loss or the activation, and call backward in the caller. To stop them "
            "here, as when training is split by hand, send x.detach().requires_grad_()"
        )
