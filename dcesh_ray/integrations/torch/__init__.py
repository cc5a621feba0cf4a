"""PyTorch: tensors, gradients, modes, and the parts of it that keep state in their thread.

It may import PyTorch and `integrations/`. Only `internals.py` may touch PyTorch's private parts.
"""

from __future__ import annotations

from types import CodeType
from typing import Any

import torch
from torch.utils.hooks import RemovableHandle

from dcesh_ray._frames import is_within
from dcesh_ray.integrations import Integration
from dcesh_ray.integrations.torch import internals, submodules, tensors  # noqa: F401 (a hook)
from dcesh_ray.integrations.torch.elements import TensorElements
from dcesh_ray.integrations.torch.gradients import TorchGradients
from dcesh_ray.integrations.torch.modes import PassedTorchMode, TorchMode


def _is_solver(code: CodeType, space: dict[str, Any]) -> bool:
    module = str(space.get("__name__"))
    return code.co_name in internals.SOLVER_FUNCTIONS or is_within(module, internals.SOLVER_MODULES)


_STORAGES = dict.fromkeys((torch.TypedStorage, torch.UntypedStorage), tensors.reduce_storage)

INTEGRATION = Integration(
    is_solver=_is_solver,
    modes=(TorchMode(),),
    passed_mode=PassedTorchMode(),
    immutable_types=(torch.dtype, torch.device, torch.layout),
    data_types=(torch.Tensor,),
    handle_types=(RemovableHandle,),
    reducers=dict.fromkeys(tensors.PLAIN, tensors.reduce) | _STORAGES,
    savers=dict.fromkeys(tensors.PLAIN, tensors.save) | _STORAGES,
    spans=dict.fromkeys(tensors.PLAIN, tensors.span_of),
    elements={torch.Tensor: TensorElements()},
    pure_modules=(
        r"torch(\.(functional|_tensor|linalg|special|fft|_C\._(nn|linalg|special|fft)))?",
        r"torch\.(nn|optim|distributions|utils\.data)\b.*",
    ),
    effects=r"\.(_|set_|get_|use_|is_\w+_(enabled|available)|save|load|rand|normal$|bernoulli$)\w*$"
    r"|seed|rng|register_|\.(multinomial|poisson|compile|from_file)$",
    gradients=TorchGradients(),
)
