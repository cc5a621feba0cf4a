"""Finds the tensors of a call that gradients must pass through. An integration joins them."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Sequence
from itertools import chain
from types import AsyncGeneratorType, GeneratorType, ModuleType
from typing import Any, NamedTuple

from dcesh_ray.integrations import Arrived, Gradients, Graph, loaded_integrations
from dcesh_ray.serialize.heap_graph import closure
from dcesh_ray.serialize.kinds import FUNCTIONS
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import (
    ByReference,
    Export,
    FunctionInfo,
    Proxy,
    StandIn,
    Sturdy,
    homebound_objects,
    is_homebound,
)
from dcesh_ray.serialize.walk import LEAF, REFERENTS, SKIP, Budget, Way, walk

#: The keyword under which a call carries its `Inputs`.
INPUTS = "dcesh inputs"

_MOST_OBJECTS = 100_000
_NOT_COPIED = (type, ModuleType, GeneratorType, Proxy, ByReference, StandIn, Sturdy, *FUNCTIONS)


class Inputs:
    """Goes last among a call's arguments, and arrives as `Arrived`, or as [] with no tensors."""

    def __init__(self, autograd: Gradients, tensors: list[Any]) -> None:
        self._gradients = autograd
        #: The tensors that need gradients. The packer adds them as it meets them.
        self.tensors = tensors

    def __reduce__(self) -> tuple[Any, ...]:
        if not (tensors := self.tensors):
            return list, ()
        return Arrived, (tensors, _pointer_to(self._gradients.origin_of(tensors)))


def _pointer_to(function: Any) -> Any:
    """Have one of an integration's functions cross as a pointer, unless it is one already."""
    if issubclass(type(function), Proxy):
        return function
    info = FunctionInfo(function.__name__, function.__qualname__, None, False)
    return ByReference(Export(function, info))


def open_inputs(kwargs: dict[str, Any]) -> Arrived | None:
    """Take the `Inputs` out of a call's keywords, as the call starts."""
    arrived: Arrived | None = kwargs.pop(INPUTS, None) or None
    if arrived is not None and (autograd := loaded_integrations().gradients) is not None:
        autograd.note_start(arrived)
    return arrived


def close_inputs(arrived: Arrived, result: Any, error: BaseException | None) -> None:
    """Tell the integration that a call with `Inputs` has ended. `result` is already packed."""
    if (autograd := loaded_integrations().gradients) is None:
        return
    if error is not None:
        autograd.explain(error)
    has_pointers = type(result) is Parcel and result.has_pointers
    kinds = set(map(type, result.come_home())) if has_pointers else set()
    autograd.note_end(arrived, bool(kinds & {GeneratorType, AsyncGeneratorType}))


class Joined(NamedTuple):
    """Holds a result, and the tensors inside it that an autograd graph leads to."""

    value: Any
    outputs: list[Any]
    #: It is None if the caller wants no gradients.
    graph: Graph | None
    #: The parameters inside it that its sender keeps.
    kept: Sequence[Any] = ()

    def open(self, autograd: Gradients, inputs: Sequence[Any], sender: str, receiver: str) -> Any:
        """Return the result. `inputs` are the tensors that went into the call."""
        graph = self.graph and self.graph._replace(behind=self.graph.behind | {sender})
        is_circular = graph is not None and receiver in graph.behind
        autograd.join(list(inputs), self.outputs, graph, is_circular)
        for parameter in self.kept:
            autograd.seal(parameter)
        return self.value


def _parts_of(box: list[Any], autograd: Gradients) -> list[Any]:
    """List all that will be copied with the result, down to tensors, models and optimisers."""
    if type(box[0]) is autograd.tensor and id(box[0]) not in homebound_objects:
        return box.copy()
    leaves = (autograd.tensor, autograd.model, autograd.optimiser)

    def rule(kind: type) -> Way:
        if issubclass(kind, _NOT_COPIED):
            return SKIP
        return LEAF if issubclass(kind, leaves) else REFERENTS

    return list(walk(box, rule, Budget(_MOST_OBJECTS), _may_hold_copies).values())


def _may_hold_copies(value: Any) -> bool:
    # The collector does not track a named tuple that C code made, such as `max` gives.
    kind = type(value)
    is_a_holder = gc.is_tracked(value) or (kind is not tuple and issubclass(kind, tuple))
    return is_a_holder and not is_homebound(value)


def _kept(box: list[Any], parts: list[Any], autograd: Gradients) -> set[int]:
    """Return the ids of the parts that something beside the result holds."""
    unexplained = dict(zip(map(id, parts), map(sys.getrefcount, parts), strict=True))
    edges = {}
    for part in parts:
        edges[id(part)] = list(map(id, gc.get_referents(part)))
        if issubclass(type(part), autograd.tensor):
            unexplained[id(part)] -= autograd.hidden_references(part)
    for key in chain([id(box[0])], *edges.values()):
        if key in unexplained:
            unexplained[key] -= 1
    held = [key for key, count in unexplained.items() if count > _OVERHEAD]
    return closure(held, edges) if held else set()


#: What a list, and the call that counts, add to an object's count.
_OVERHEAD = next(map(sys.getrefcount, [[]]))


def join_result(
    box: list[Any],
    autograd: Gradients,
    inputs: list[Any] | None,
    since: int,
    is_closure: bool,
    is_lent: Callable[[Any], bool],
) -> Any:
    """Return what to send for the result in `box`, which nothing else of ours may hold.

    `inputs` is None if the caller wants no gradients. `since` is what `Gradients.arrivals` gave at
    the call's start.
    """
    parts = _parts_of(box, autograd)
    if optimisers := [part for part in parts if issubclass(type(part), autograd.optimiser)]:
        others = [
            part for part in parts if issubclass(type(part), (autograd.tensor, autograd.model))
        ]
        autograd.check_result(optimisers, others, since, is_lent)
        del others
    kept = _kept_parameters(box, parts, autograd, is_lent)
    tensors = (part for part in parts if issubclass(type(part), autograd.tensor))
    outputs = [each for each in tensors if autograd.is_computed(each) and not is_lent(each)]
    if not (outputs or kept):
        return box[0]
    is_wanted = outputs and inputs is not None
    graph = _keep(autograd, inputs or [], outputs, is_closure, is_lent) if is_wanted else None
    return Joined(box[0], outputs, graph, kept)


def _kept_parameters(
    box: list[Any], parts: list[Any], autograd: Gradients, is_lent: Callable[[Any], bool]
) -> list[Any]:
    """List the parameters of a result that belong to something which stays here."""
    kinds = set(map(type, parts))
    if autograd.parameter not in kinds:
        return []
    if any(issubclass(kind, (autograd.model, autograd.optimiser)) for kind in kinds):
        return []  # Their holder may be copied with them.
    kept = _kept(box, parts, autograd)
    return [p for p in parts if type(p) is autograd.parameter and id(p) in kept and not is_lent(p)]


def join_shared(value: Any) -> Any:
    """Return what to send for a job's result, which is joined although the job keeps it."""
    if (autograd := loaded_integrations().gradients) is None:
        return value
    tensors = (p for p in _parts_of([value], autograd) if issubclass(type(p), autograd.tensor))
    outputs = list(filter(autograd.is_computed, tensors))
    if not outputs:
        return value
    return Joined(value, outputs, _keep(autograd, [], outputs, True, lambda _: False))


def _keep(autograd: Gradients, *call: Any) -> Graph:
    backward, earlier, behind = autograd.keep(*call)
    earlier = [each._replace(origin=_pointer_to(each.origin)) for each in earlier]
    return Graph(_pointer_to(backward), earlier, behind)
