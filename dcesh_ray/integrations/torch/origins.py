"""Arguments that outlast their call, and where their gradients must go.

An argument arrives as a leaf. A hidden state, a generator or a closure can keep it, and then a
later call's result depends on it too. So each leaf remembers a pointer to its original, and the
later caller joins that original beside its own arguments.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch.utils.weak import WeakIdKeyDictionary

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray._frames import is_installed, is_ours
from dcesh_ray.integrations.interface import Arrived, Earlier


class Link(NamedTuple):
    #: None if the caller was let off keeping the original.
    origin: Any
    place: int


_links: Any = WeakIdKeyDictionary()


def origin_of(tensors: list[Any]) -> Callable[[list[int]], list[Any]]:
    """At the caller: what gives these arguments again, to any node."""
    sent = [(tensor, tensor.grad_fn) for tensor in map(_safe_to_hold, tensors)]

    def originals(places: list[int]) -> list[Any]:
        wanted = [sent[place] for place in places]
        if any(tensor.grad_fn is not source for tensor, source in wanted):
            raise DceshError(
                "this result depends on an argument of an earlier call, and that tensor has been "
                "changed in place since. Change its .clone()"
            )
        # New tensors, as one that is kept here would cross as a plain copy.
        return [t.view_as(t) if t.layout is torch.strided else t.clone() for t, _ in wanted]

    return originals


def _safe_to_hold(tensor: Any) -> Any:
    """Another thread will let go of it, and that can crash the hook of `retain_grad`."""
    base = tensor if tensor._base is None else tensor._base
    return tensor.clone() if tensor.retains_grad or base.retains_grad else tensor


def note_start(arrived: Arrived) -> None:
    for place, tensor in enumerate(arrived.tensors):
        _links[tensor] = Link(arrived.origin, place)


def note_end(arrived: Arrived, has_pointers: bool, is_generator: bool) -> None:
    if is_generator:  # the call has only begun
        return
    for place, tensor in enumerate(arrived.tensors):
        if not has_pointers and arrived.are_computed[place]:
            _links[tensor] = Link(None, place)
        elif not has_pointers or isinstance(tensor, torch.nn.Parameter):
            _links.pop(tensor, None)  # if it is kept, it is the locus's own


def reached_from(outputs: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Earlier], bool]:
    """Other calls' arguments that `outputs` depend on, and their origins in the same order.

    Last, whether there are also some whose gradients cannot go back.
    """
    groups: dict[int, list[tuple[Any, Link]]] = {}
    own = set(map(id, inputs))
    for leaf in _leaves_under(outputs) if len(_links) > len(own) else ():
        if id(leaf) not in own and (link := _links.get(leaf)) is not None:
            groups.setdefault(id(link.origin), []).append((leaf, link))
    is_cut = groups.pop(id(None), None) is not None
    leaves = [leaf for group in groups.values() for leaf, _ in group]
    earlier = [Earlier(g[0][1].origin, [link.place for _, link in g]) for g in groups.values()]
    return leaves, earlier, is_cut


def _leaves_under(outputs: list[Any]) -> Iterator[Any]:
    seen = {None}
    waiting = [output.grad_fn for output in outputs]
    while waiting:
        if (step := waiting.pop()) not in seen:
            seen.add(step)
            if below := step.next_functions:
                waiting += [each for each, _ in below]
            elif (leaf := getattr(step, "variable", None)) is not None:
                yield leaf


def warn_of_cut() -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and (is_ours(frame.f_code) or is_installed(frame.f_code.co_filename)):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        "gradients stop at a tensor that an earlier call left on another locus, as that call gave "
        "back no tensor. Pass it to the call that uses it, or .detach() it",
        LostChangeWarning,
        stacklevel=level,
    )
