"""Refuses `autograd.grad` and `backward(inputs=...)` where they would miss a part of a gradient.

Such a pass runs only the steps of this node's graph that lead to its targets. It cannot see a path
that leaves for another node and comes back, as through a callback that captures a target.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from dcesh_ray._errors import DceshError
from dcesh_ray.integrations.torch import internals

#: Among the nodes that are behind a result, this stands for a copy of a lent variable's tensor.
LENT = ""
#: The tensors that need gradients, and that other nodes have on loan and not as arguments.
lent: Any = WeakIdKeyDictionary()


class Seen:
    #: Whether a graph in this process can lead to another node's, or to a lent tensor's copy.
    has_far_graphs = False


def steps_under(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield these steps of a graph, and all that they lead to."""
    seen, waiting = {None}, list(roots)
    while waiting:
        if (step := waiting.pop()) not in seen:
            seen.add(step)
            yield step
            waiting += [each for each, _ in step.next_functions]


@functools.cache
def start_checking(served: Callable[[], list[Any]]) -> None:
    """Check each pass from now on. `served` lists the tensors that other nodes' graphs lead to."""
    internals.before_partial_passes(functools.partial(_check, served))


def _step_of(tensor: Any) -> Any:
    if not isinstance(tensor, torch.Tensor):  # It is an edge of the graph.
        return tensor.node
    if not tensor.requires_grad:
        return None
    with torch.inference_mode(False):
        return torch.autograd.graph.get_gradient_edge(tensor).node


def _check(served: Callable[[], list[Any]], outputs: Iterable[Any], targets: Iterable[Any]) -> None:
    steps = list(steps_under(map(_step_of, outputs)))
    hidden = served() if any(getattr(step, "is_circular", False) for step in steps) else []
    if any(LENT in getattr(step, "behind", ()) for step in steps):
        hidden += lent.keys()
    if not set(steps_under(map(_step_of, hidden))).isdisjoint(map(_step_of, targets)):
        raise DceshError(
            "a tensor whose gradient is asked for reaches another locus by way of a callback, a "
            "job or a global, and autograd.grad and backward(inputs=...) would miss that part. "
            "Pass it to the call as an argument, or use a plain backward() and read its .grad"
        )
