"""Gradients across calls.

A call keeps its autograd graph at home, behind a pointer. The caller hangs the results on a node of
its own graph, which calls that pointer on the way back.

An argument arrives as a leaf. A hidden state, a generator or a closure can keep that leaf, and then
a later call's result depends on it too. So each leaf remembers a pointer to its original, and the
later caller joins that original beside its own arguments.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch.utils.weak import WeakIdKeyDictionary

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.integrations import Arrived, Earlier, Graph, Unlent
from dcesh_ray.integrations.torch import cuts, internals, optimisers, partial_passes, sealed

Tensors = list[Any]

#: The graphs here that a backward pass may still reach.
_unspent: weakref.WeakSet[_Graph] = weakref.WeakSet()
#: The ids of the leaves whose gradients an outer part of this backward pass will send back.
_collected: ContextVar[frozenset[int]] = ContextVar("collected", default=frozenset())


class _Graph:
    """Holds one call's part of a backward pass, on the callee's node."""

    def __init__(self, inputs: Tensors, outputs: Tensors, is_shared: bool) -> None:
        """Keep a graph. It `is_shared` if this node may itself go backward through a part of it."""
        self._inputs, self.outputs, self._is_shared = inputs, outputs, is_shared
        self._sources = [output.grad_fn for output in outputs]
        self.is_running = False
        _unspent.add(self)

    @calls_user_code
    def backward(self, grads: Tensors, fills_leaves: bool, keeps_graph: bool) -> Any:
        """Return the inputs' gradients, made `_short`.

        `fills_leaves` is False under `torch.autograd.grad`.
        """
        inputs, outer = self._inputs, _collected.get()
        outputs, grads = self._started_by(grads)
        if not keeps_graph:
            self._inputs, self.outputs, self._sources = [], [], []
            _unspent.discard(self)
        wanted = [t for t in inputs if t.requires_grad and t.is_leaf and id(t) not in outer]
        before, ids = [tensor.grad for tensor in wanted], frozenset(map(id, wanted))
        for tensor in wanted:
            tensor.grad = None
        token = _collected.set(outer | ids) if fills_leaves and wanted else None
        cuts.collecting.append(ids)
        self.is_running = True
        try:
            # On a GPU, PyTorch's own threads would make the calls that this part leads to.
            with torch.autograd.set_multithreading_enabled(False):
                if outputs and (fills_leaves or wanted):
                    # Another call may share a part. The rest goes when `outputs` do.
                    retain = keeps_graph or self._is_shared or bool(_unspent)
                    only = None if fills_leaves else wanted
                    torch.autograd.backward(outputs, grads, retain, inputs=only)
            found = {id(tensor): tensor.grad for tensor in wanted}
        finally:
            self.is_running = False
            cuts.collecting.remove(ids)
            if token is not None:
                _collected.reset(token)
            for tensor, old in zip(wanted, before, strict=True):
                if old is not None or not fills_leaves:
                    new = tensor.grad if fills_leaves else None
                    tensor.grad = old if new is None else old + new
        return _short([found.get(id(tensor)) for tensor in inputs])

    def _started_by(self, grads: Tensors) -> tuple[Tensors, Tensors]:
        """Return the outputs that have gradients, and those gradients on their devices."""
        rows = [
            row
            for row in zip(self.outputs, grads, self._sources, strict=True)
            if row[1] is not None
        ]
        if any(output.grad_fn is not source for output, _, source in rows):
            raise DceshError(
                "a tensor that a call has returned and kept has since been changed in place on its "
                "locus, so gradients cannot go through it. Return its .clone()"
            )
        return [output for output, _, _ in rows], [g.to(output.device) for output, g, _ in rows]


def _served() -> Tensors:
    return [t for graph in list(_unspent) if not graph.is_running for t in graph.outputs]


def _short(grads: Tensors) -> Any:
    """Return a lone gradient bare, and no gradients as None, as those are quicker to send."""
    if len(grads) > 1 or (grads and grads[0] is None):
        return grads
    return grads[0] if grads else None


def _in_full(short: Any) -> Tensors:
    if type(short) is list:
        return short
    return [] if short is None else [short]


class _Remote(torch.autograd.Function):  # type: ignore[misc]
    """Stands for a call in the caller's graph. Its anchor stands for the callee's parameters."""

    @staticmethod
    def forward(ctx: Any, far: tuple[Any, ...], anchor: Any, *inputs: Any) -> Any:
        ctx.backward_there, ctx.behind, ctx.is_circular, outputs = far
        ctx.devices = [tensor.device for tensor in inputs]
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        if torch.is_grad_enabled():
            raise DceshError(
                "second derivatives (create_graph=True) do not cross loci. Compute them on one "
                "locus, or make the function dc.anywhere(...)"
            )
        if (there := ctx.backward_there) is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time, after another locus has "
                "freed its part. Specify retain_graph=True the first time"
            )
        fills_leaves = internals.will_execute(ctx.next_functions[0][0])
        if not (keeps_graph := internals.keeps_graph()):
            ctx.backward_there = None
        # The engine has turned gradients off, and the callee's will too. That need not cross.
        internals.set_grad_enabled(True)
        try:
            found = _in_full(there(Unlent(grads), fills_leaves, keeps_graph))
        finally:
            internals.set_grad_enabled(False)
        moved = (g if g is None else g.to(d) for g, d in zip(found, ctx.devices, strict=True))
        return None, None, *moved


def _failing_with(error: DceshError) -> Callable[..., Any]:
    def backward(*_: object) -> None:
        raise error

    return backward


def _count_for_compiled_holders() -> int:
    """Measure how many references this version of PyTorch adds while a graph has saved a tensor."""
    with torch.inference_mode(False), torch.enable_grad():
        tensor = torch.ones(1, requires_grad=True, device="cpu") + 1
        before = sys.getrefcount(tensor)
        user = tensor.sin()
        return sys.getrefcount(tensor) - before if user.requires_grad else 0


class LeafOrigin(NamedTuple):
    """Leads from a leaf back to the argument of which it is a copy."""

    #: A pointer to the function that gives the original.
    origin: Any
    place: int


_leaf_origins: Any = WeakIdKeyDictionary()


def origin_of(tensors: list[Any]) -> Callable[[list[int]], list[Any]]:
    """Make the function that gives these arguments again, to any node. This runs at the caller."""
    sent = [(tensor, _state_of(tensor)) for tensor in map(_safe_to_hold, tensors)]

    def originals(places: list[int]) -> list[Any]:
        wanted = [sent[place] for place in places]
        if any(_state_of(tensor) != state for tensor, state in wanted):
            raise DceshError(
                "this result depends on an argument of an earlier call, and that tensor has been "
                "changed in place since. Change its .clone()"
            )
        # These are new tensors, as a leaf would cross as a plain copy.
        return [t.view_as(t) if t.layout is torch.strided else t.clone() for t, _ in wanted]

    return originals


def _state_of(tensor: Any) -> Any:
    """Return something that differs once the tensor has been changed in place."""
    return tensor.grad_fn or (tensor.is_inference() or internals.version_of(tensor))


def _safe_to_hold(tensor: Any) -> Any:
    """Return `tensor`, or a clone if it retains its gradient.

    Another thread will let go of the tensor, and that can crash the hook of `retain_grad`.
    """
    base = internals.base_of(tensor)
    is_retained = tensor.retains_grad or (base is not None and base.retains_grad)
    return tensor.clone() if is_retained else tensor


def note_start(arrived: Arrived) -> None:
    for place, tensor in enumerate(arrived.tensors):
        _leaf_origins[tensor] = LeafOrigin(arrived.origin, place)


def note_end(arrived: Arrived, is_generator: bool) -> None:
    for tensor in () if is_generator else arrived.tensors:
        if isinstance(tensor, torch.nn.Parameter):
            _leaf_origins.pop(tensor, None)  # A model that is kept now belongs to the locus.


def _beyond(
    outputs: Tensors, inputs: Tensors, is_lent: Callable[[Any], bool]
) -> tuple[Tensors, list[Earlier], frozenset[str]]:
    """Find what else `outputs` depend on, beside `inputs` and this node's own tensors.

    Return other calls' arguments, their origins in the same order, and `Graph.behind`.
    """
    groups: dict[int, list[tuple[Any, LeafOrigin]]] = {}
    own, behind = set(map(id, inputs)), set[str]()
    for step in partial_passes.steps_under(output.grad_fn for output in outputs):
        if (leaf := getattr(step, "variable", None)) is None:
            behind.update(getattr(step, "behind", ()))
        elif id(leaf) in own:
            continue
        elif (found := _leaf_origins.get(leaf)) is not None:
            groups.setdefault(id(found.origin), []).append((leaf, found))
        elif is_lent(leaf):
            behind.add(partial_passes.LENT)
    leaves = [leaf for group in groups.values() for leaf, _ in group]
    earlier = [Earlier(g[0][1].origin, [found.place for _, found in g]) for g in groups.values()]
    return leaves, earlier, frozenset(behind)


class TorchGradients:
    tensor: type = torch.Tensor
    parameter: type = torch.nn.Parameter
    model: type = torch.nn.Module
    optimiser: type = torch.optim.Optimizer

    def __init__(self) -> None:
        self.are_on: Callable[[], bool] = torch.is_grad_enabled
        self._held_count = _count_for_compiled_holders()
        with torch.inference_mode(False), internals.no_overrides():
            self._anchor = torch.empty(0, requires_grad=True, device="cpu")

    def is_computed(self, tensor: Any) -> bool:
        return tensor.grad_fn is not None

    def hidden_references(self, tensor: Any) -> int:
        return self._held_count if internals.use_count(tensor) > 1 else 0

    def keep(
        self, inputs: Tensors, outputs: Tensors, is_shared: bool, is_lent: Callable[[Any], bool]
    ) -> Graph:
        if not (partial_passes.Seen.has_far_graphs or len(_leaf_origins) > len(inputs)):
            return Graph(_Graph(inputs, outputs, is_shared).backward, (), frozenset())
        leaves, earlier, behind = _beyond(outputs, inputs, is_lent)
        return Graph(_Graph(inputs + leaves, outputs, is_shared).backward, earlier, behind)

    def join(
        self, inputs: Tensors, outputs: Tensors, graph: Graph | None, is_circular: bool
    ) -> None:
        if torch.is_inference_mode_enabled() or not torch.is_grad_enabled():
            with torch.inference_mode(False), torch.enable_grad():
                return self.join(inputs, outputs, graph, is_circular)
        for output in outputs:
            output.requires_grad_(False)
        if graph is not None:
            backward, earlier, behind = graph
            partial_passes.Seen.has_far_graphs = True
            if is_circular or partial_passes.LENT in behind:
                partial_passes.start_checking(_served)
            try:
                inputs = inputs + [t for origin, places in earlier for t in origin(places)]
            except DceshError as error:  # the result itself is good
                backward = _failing_with(error.with_traceback(None))
            if not all(output.is_cpu for output in outputs):
                # A GPU's own thread would make the backward call, out of reach of cancellation and
                # with this node blocked. The setting is this thread's, and it stays.
                torch.autograd.set_multithreading_enabled(False)
            # The outputs are no inputs of `_Remote`, so it makes these very tensors its own.
            _Remote.apply((backward, behind, is_circular, outputs), self._anchor, *inputs)

    def explain(self, error: BaseException) -> None:
        if isinstance(error, RuntimeError) and "leaf Variable that requires grad" in str(error):
            error.add_note(
                "An argument that needs gradients arrives on another locus as a leaf. Call its "
                ".clone() first, or turn `inplace` off in the first layer there"
            )

    def arrivals(self) -> int:
        return next(optimisers.arrivals)

    check_result = staticmethod(optimisers.check_result)
    seal = staticmethod(sealed.seal)
    origin_of = staticmethod(origin_of)
    note_start = staticmethod(note_start)
    note_end = staticmethod(note_end)
