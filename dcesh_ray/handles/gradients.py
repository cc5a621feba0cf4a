"""The steps that let gradients flow back through a call, once a library for them is imported."""

from __future__ import annotations

from typing import Any

from dcesh_ray.integrations import Gradients, loaded_integrations
from dcesh_ray.node.messages import DETACHED, JOINED, Appl
from dcesh_ray.node.steps import CallIn, CallOut, Step, Steps
from dcesh_ray.serialize.gradients import close_inputs, join_result, open_inputs
from dcesh_ray.serialize.operations import FETCH

#: A call's note is `Gradients.arrivals()` at its start, and its arguments' tensors. This is the
#: note of a call during which the library was first seen.
_NO_NOTE = -1, None


class GradientStep(Step):
    def __init__(self, steps: Steps) -> None:
        self._steps = steps

    def _begin(self, autograd: Gradients) -> None:
        if GradientNotes not in self._steps.by_type:
            self._steps.add(GradientNotes(autograd))

    def set_flags(self, call: CallOut) -> None:
        """Have a call that leaves say whether its caller wants gradients."""
        if (autograd := loaded_integrations().gradients) is None:
            return
        self._begin(autograd)
        call.flags |= JOINED if autograd.are_on() and not call.flags & DETACHED else DETACHED

    def after_unpacking(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if (autograd := loaded_integrations().gradients) is not None:
            self._begin(autograd)
        if kwargs and (inputs := open_inputs(kwargs)) is not None:
            call.notes[GradientStep] = call.notes.get(GradientStep, _NO_NOTE)[0], inputs

    def before_packing(self, call: CallIn, box: list[Any]) -> None:
        if (autograd := loaded_integrations().gradients) is None or call.method == FETCH:
            return
        arrivals, inputs = call.notes.get(GradientStep, _NO_NOTE)
        wanted = None if call.flags & DETACHED else list(inputs.tensors if inputs else ())
        is_closure = call.kind is Appl and call.method is None
        is_lent = call.frame.is_lent if call.frame is not None else lambda _: False
        box[0] = join_result(box, autograd, wanted, arrivals, is_closure, is_lent)


class GradientNotes(Step):
    """What every call must do once tensors can have come to this node, and need not do before."""

    def __init__(self, autograd: Gradients) -> None:
        self._gradients = autograd

    def before_unpacking(self, call: CallIn) -> None:
        call.notes[GradientStep] = self._gradients.arrivals(), None

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        if (inputs := call.notes.pop(GradientStep, _NO_NOTE)[1]) is not None:
            close_inputs(inputs, payload, error)
