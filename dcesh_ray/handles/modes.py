"""The step that has the caller's modes go with each call."""

from __future__ import annotations

from contextvars import copy_context
from sys import modules
from typing import Any

from dcesh_ray.handles.gradients import GradientStep
from dcesh_ray.node.steps import CallOut, Step
from dcesh_ray.scheduler.passed_modes import modes_to_pass


class CallersModes(Step):
    def __init__(self, gradients: GradientStep) -> None:
        self._gradients = gradients

    def before_sending(self, call: CallOut, request: Any) -> None:
        # PyTorch and NumPy 1 keep their modes in the thread. All others are context variables.
        if "torch" in modules or "numpy" in modules or copy_context():
            call.modes = modes_to_pass()
            self._gradients.set_flags(call)
