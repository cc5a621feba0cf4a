"""Gradients across calls.

A call keeps its autograd graph at home, behind a pointer. The caller hangs the results on a node of
its own graph, which calls that pointer on the way back.

An argument arrives as a leaf. A hidden state, a generator or a closure can keep that leaf, and then
a later call's result depends on it too. So each leaf remembers a pointer to its original, and the
later caller joins that original beside its own arguments.
"""

from __future__ import annotations

import re
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch.utils.weak import WeakIdKeyDictionary

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray._frames import calls_user_code, is_installed, is_ours
from dcesh_ray.integrations import Arrived, Earlier
from dcesh_ray.integrations.torch import internals, optimisers

Tensors = list[Any]

_IGNORE_OURS = ("ignore", None, UserWarning, re.compile(re.escape(__name__)), 0)

#: The graphs here that a backward pass may still reach.
_unspent: weakref.WeakSet[_Graph] = weakref.WeakSet()
#: The ids of the leaves whose gradients an outer part of this backward pass will send back.
_collected: ContextVar[frozenset[int]] = ContextVar("collected", default=frozenset())


class _Graph:
    """Holds one call's part of a backward pass, on the callee's node."""

    def __init__(self, inputs: Tensors, outputs: Tensors, is_shared: bool, is_cut: bool) -> None:
        """Keep a graph. It `is_shared` if this node may itself go backward through a part of it.

        It `is_cut` if it depends on an earlier call's argument whose gradients cannot go back.
        """
        self._inputs, self._outputs = inputs, outputs
        self._is_shared, self._is_cut = is_shared, is_cut
        _unspent.add(self)

    @calls_user_code
    def backward(self, grads: Tensors, fills_leaves: bool, keeps_graph: bool) -> Any:
        """Return the inputs' gradients and whether other gradients are lost, made `_short`.

        `fills_leaves` is False under `torch.autograd.grad`.
        """
        inputs, outer = self._inputs, _collected.get()
        pairs = [(out, g) for out, g in zip(self._outputs, grads, strict=True) if g is not None]
        outputs, grads = [out for out, _ in pairs], [g.to(out.device) for out, g in pairs]
        if not keeps_graph:
            self._inputs, self._outputs = [], []
            _unspent.discard(self)
        wanted = [t for t in inputs if t.requires_grad and t.is_leaf and id(t) not in outer]
        before = [tensor.grad for tensor in wanted]
        for tensor in wanted:
            tensor.grad = None
        token = _collected.set(outer.union(map(id, wanted))) if fills_leaves and wanted else None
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
            if token is not None:
                _collected.reset(token)
            for tensor, old in zip(wanted, before, strict=True):
                if old is not None or not fills_leaves:
                    new = tensor.grad if fills_leaves else None
                    tensor.grad = old if new is None else old + new
        return _short([found.get(id(tensor)) for tensor in inputs], self._is_cut)


def _short(grads: Tensors, is_cut: bool) -> Any:
    """Return a lone gradient bare, and no gradients as None, as those are quicker to send."""
    if is_cut or len(grads) > 1 or (grads and grads[0] is None):
        return grads, is_cut
    return grads[0] if grads else None


def _in_full(short: Any) -> tuple[Tensors, bool]:
    if type(short) is tuple:
        return short
    return [] if short is None else [short], False


class _Remote(torch.autograd.Function):  # type: ignore[misc]
    """Stands for a call in the caller's graph. Its anchor stands for the callee's parameters."""

    @staticmethod
    def forward(ctx: Any, far: tuple[Any, Tensors], anchor: Any, *inputs: Any) -> Any:
        ctx.backward_there, outputs = far
        ctx.devices = [tensor.device for tensor in inputs]
        ctx.results = list(map(weakref.ref, outputs))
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
        _fill_results(ctx, grads)
        fills_leaves = internals.will_execute(ctx.next_functions[0][0])
        if not (keeps_graph := internals.keeps_graph()):
            ctx.backward_there = None
        found, is_cut = _in_full(there(list(grads), fills_leaves, keeps_graph))
        if is_cut:
            warn_of_cut()
        moved = (g if g is None else g.to(d) for g, d in zip(found, ctx.devices, strict=True))
        return None, None, *moved


def _fill_results(ctx: Any, grads: Sequence[Any]) -> None:
    """Set each result's `.grad`, which training that is split by hand reads.

    `retain_grad` would do this, but its hook crashes the process if another thread frees the tensor
    just as it runs. A node's threads do that when a release arrives.
    """
    for held, grad in zip(ctx.results, grads, strict=True):
        result = held()
        if grad is None or result is None or result.retains_grad or result.grad_fn is not ctx:
            continue
        before = _grad_of(result)
        result.grad = grad.clone() if before is None else before + grad


def _grad_of(result: Any) -> Any:
    """Read `result.grad` without the warning that PyTorch gives if it is None.

    `catch_warnings` would make warnings that have been shown show again.
    """
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_OURS)
    try:
        return result.grad
    finally:
        with suppress(ValueError):  # another thread has reset the filters
            filters.remove(_IGNORE_OURS)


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

    #: A pointer to the function that gives the original, or None if the caller no longer keeps it.
    origin: Any
    place: int


_leaf_origins: Any = WeakIdKeyDictionary()


def origin_of(tensors: list[Any]) -> Callable[[list[int]], list[Any]]:
    """Make the function that gives these arguments again, to any node. This runs at the caller."""
    sent = [(tensor, tensor.grad_fn) for tensor in map(_safe_to_hold, tensors)]

    def originals(places: list[int]) -> list[Any]:
        wanted = [sent[place] for place in places]
        if any(tensor.grad_fn is not source for tensor, source in wanted):
            raise DceshError(
                "this result depends on an argument of an earlier call, and that tensor has been "
                "changed in place since. Change its .clone()"
            )
        # These are new tensors, as a tensor that is kept here would cross as a plain copy.
        return [t.view_as(t) if t.layout is torch.strided else t.clone() for t, _ in wanted]

    return originals


def _safe_to_hold(tensor: Any) -> Any:
    """Return `tensor` or a view of it, or a clone if it retains its gradient.

    Another thread will let go of the tensor, and that can crash the hook of `retain_grad`.
    """
    base = internals.base_of(tensor)
    is_retained = tensor.retains_grad or (base is not None and base.retains_grad)
    if is_retained:
        return tensor.clone()
    # A computed tensor that is held here would count as one that the user's code keeps.
    return (
        tensor if tensor.is_leaf or tensor.layout is not torch.strided else tensor.view_as(tensor)
    )


def note_start(arrived: Arrived) -> None:
    for place, tensor in enumerate(arrived.tensors):
        _leaf_origins[tensor] = LeafOrigin(arrived.origin, place)


def note_end(arrived: Arrived, has_pointers: bool, is_generator: bool) -> None:
    if is_generator:  # the call has only begun
        return
    for place, tensor in enumerate(arrived.tensors):
        if not has_pointers and arrived.are_computed[place]:
            _leaf_origins[tensor] = LeafOrigin(None, place)
        elif not has_pointers or isinstance(tensor, torch.nn.Parameter):
            _leaf_origins.pop(tensor, None)  # a leaf that is kept now belongs to the locus


def reached_from(outputs: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Earlier], bool]:
    """Find other calls' arguments that `outputs` depend on, and their origins in the same order.

    The last value tells whether there are also some whose gradients cannot go back.
    """
    groups: dict[int, list[tuple[Any, LeafOrigin]]] = {}
    own = set(map(id, inputs))
    for leaf in _leaves_under(outputs) if len(_leaf_origins) > len(own) else ():
        if id(leaf) not in own and (found := _leaf_origins.get(leaf)) is not None:
            groups.setdefault(id(found.origin), []).append((leaf, found))
    is_cut = groups.pop(id(None), None) is not None
    leaves = [leaf for group in groups.values() for leaf, _ in group]
    earlier = [Earlier(g[0][1].origin, [found.place for _, found in g]) for g in groups.values()]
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


class TorchGradients:
    tensor: type = torch.Tensor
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
        self, inputs: Tensors, outputs: Tensors, is_shared: bool
    ) -> tuple[Callable[..., Any], list[Earlier]]:
        leaves, earlier, is_cut = reached_from(outputs, inputs)
        return _Graph(inputs + leaves, outputs, is_shared, is_cut).backward, earlier

    def join(
        self, inputs: Tensors, outputs: Tensors, backward: Any, earlier: Sequence[Earlier]
    ) -> None:
        if torch.is_inference_mode_enabled() or not torch.is_grad_enabled():
            with torch.inference_mode(False), torch.enable_grad():
                return self.join(inputs, outputs, backward, earlier)
        for output in outputs:
            output.requires_grad_(False)
        if backward is not None:
            try:
                inputs = inputs + [t for origin, places in earlier for t in origin(places)]
            except DceshError as error:  # the result itself is good
                backward = _failing_with(error.with_traceback(None))
            if not all(output.is_cpu for output in outputs):
                # A GPU's own thread would make the backward call, out of reach of cancellation and
                # with this node blocked. The setting is this thread's, and it stays.
                torch.autograd.set_multithreading_enabled(False)
            # The outputs are no inputs of `_Remote`, so it makes these very tensors its own.
            _Remote.apply((backward, outputs), self._anchor, *inputs)

    def explain(self, error: BaseException) -> None:
        if isinstance(error, RuntimeError) and "leaf Variable that requires grad" in str(error):
            error.add_note(
                "An argument that needs gradients arrives on another locus as a leaf. Call its "
                ".clone() first, or turn `inplace` off in the first layer there"
            )

    def arrivals(self) -> int:
        return next(optimisers.arrivals)

    check_result = staticmethod(optimisers.check_result)
    origin_of = staticmethod(origin_of)
    note_start = staticmethod(note_start)
    note_end = staticmethod(note_end)
