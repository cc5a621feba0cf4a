"""The step that lets gradients flow back through a call, once a library for them is imported."""

from __future__ import annotations

from typing import Any

from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.node.messages import NO_GRADIENTS, Appl
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.serialize.gradients import close_inputs, join_result, open_inputs
from dcesh_ray.serialize.operations import FETCH


class GradientStep(Step):
    """Its note on a call is `Gradients.arrivals()` at the start, and the arguments' tensors."""

    def before_unpacking(self, call: CallIn) -> None:
        if (autograd := loaded_integrations().gradients) is not None:
            call.notes[self] = autograd.arrivals(), None

    def before_running(self, call: CallIn, args: Any, kwargs: dict[str, Any]) -> None:
        if kwargs and (inputs := open_inputs(kwargs)) is not None:
            call.notes[self] = call.notes.get(self, _NO_NOTE)[0], inputs

    def before_packing(self, call: CallIn, box: list[Any]) -> None:
        if (autograd := loaded_integrations().gradients) is None or call.method == FETCH:
            return
        arrivals, inputs = call.notes.get(self, _NO_NOTE)
        wanted = None if call.flags & NO_GRADIENTS else list(inputs.tensors if inputs else ())
        is_closure = call.kind is Appl and call.method is None
        box[0] = join_result(box, autograd, wanted, arrivals, is_closure)

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        if (inputs := call.notes.pop(self, _NO_NOTE)[1]) is not None:
            close_inputs(inputs, payload, error)


#: The note of a call during which the library was first imported.
_NO_NOTE = -1, None
