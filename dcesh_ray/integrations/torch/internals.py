"""All that we use of PyTorch's private parts, so that a new version breaks one file at most.

Most are bare aliases, as every call reads the modes and a wrapper would slow it.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter, methodcaller
from typing import Any

import torch
from torch.autograd import forward_ad

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code

if torch.__version__ < "2.5":  # PyTorch's version is a string that compares as a version.
    raise DceshError(f"dcesh-ray needs PyTorch 2.5 or later, and this is {torch.__version__}")

_C: Any = torch._C

#: The functions and modules that are not re-entrant: autograd, `vmap`, compiling and tracing.
SOLVER_FUNCTIONS = ("_engine_run_backward",)
SOLVER_MODULES = ("torch._functorch", "torch._dynamo.eval_frame", "torch.jit._trace")

# Tensors and models

#: Return a number that grows whenever a tensor is changed in place.
version_of: Callable[[Any], int] = attrgetter("_version")
#: Return the tensor of which a tensor is a view, or None.
base_of: Callable[[Any], Any] = attrgetter("_base")
#: Return how many holders a tensor has in compiled code. Its Python object is one of them.
use_count: Callable[[Any], int] = methodcaller("_use_count")
#: Inside the first context manager, no `__torch_function__` of a subclass or a mode runs. In the
#: second, those of modes do.
no_overrides: Callable[[], Any] = _C.DisableTorchFunction


no_subclass_overrides: Callable[[], Any] = _C.DisableTorchFunctionSubclass


def accumulation_hooks(tensor: Any) -> Any:
    return (tensor._post_accumulate_grad_hooks or {}).values()


def has_tangent(tensor: Any) -> bool:
    """Tell whether `tensor` carries a forward-mode derivative."""
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None


def forget_loaded_sparse_tensors() -> None:
    """Release the sparse tensors that unpickling keeps until the next `torch.load` checks them."""
    if check_and_forget := getattr(torch._utils, "_validate_loaded_sparse_tensors", None):
        check_and_forget()


def untyped(storage: Any) -> Any:
    """Return a storage's bytes. The public way warns that typed storages are deprecated."""
    return getattr(storage, "_untyped_storage", storage)


def typed(storage: Any, dtype: Any) -> Any:
    return torch.TypedStorage(wrap_storage=storage, dtype=dtype, _internal=True)


def has_part(model: Any, name: str) -> bool:
    return vars(model)["_modules"].get(name) is not None


class LoadsItsOwnState(torch.nn.Module):  # type: ignore[misc]
    """A part of a model whose `_load_part` is called when the whole model loads a state."""

    def _load_part(
        self, state: Any, prefix: str, missing: list[str], unexpected: list[str]
    ) -> None:
        raise NotImplementedError

    def _load_from_state_dict(self, state: Any, prefix: str, *details: Any) -> None:
        *_, missing, unexpected, _ = details
        self._load_part(state, prefix, missing, unexpected)


# The backward pass that is under way

will_execute: Callable[[Any], bool] = _C._will_engine_execute_node
keeps_graph: Callable[[], bool] = _C._autograd._get_current_graph_task_keep_graph


def before_partial_passes(check: Callable[[Any, Any], None]) -> None:
    """Have `check` see the outputs and targets of each pass that names its targets.

    PyTorch has no hook for that, so this wraps the function through which all its passes start.
    """
    autograd: Any = torch.autograd
    run = autograd._engine_run_backward

    @calls_user_code
    def run_backward(outputs: Any, *args: Any, **options: Any) -> Any:
        if targets := args[3] if len(args) > 3 else options.get("inputs"):
            check(outputs, targets)
        return run(outputs, *args, **options)

    autograd._engine_run_backward = run_backward


# The modes of a thread

set_grad_enabled: Callable[[bool], None] = _C._set_grad_enabled
is_forward_grad_enabled: Callable[[], bool] = _C._is_fwd_grad_enabled
set_forward_grad_enabled: Callable[[bool], None] = _C._set_fwd_grad_enabled
is_any_autocast_enabled: Callable[[], bool] = _C._is_any_autocast_enabled

count_function_modes: Callable[[], int] = _C._len_torch_function_stack
function_mode_at: Callable[[int], Any] = _C._get_function_stack_at
push_function_mode: Callable[[Any], None] = _C._push_on_torch_function_stack
pop_function_mode: Callable[[], Any] = _C._pop_torch_function_stack

#: Given True, return the innermost pair of hooks for saved tensors. Older versions cannot tell.
top_hooks: Callable[[bool], Any] = getattr(
    _C._autograd, "_top_saved_tensors_default_hooks", lambda _: None
)
push_hooks: Callable[[Any, Any], None] = _C._autograd._push_saved_tensors_default_hooks
pop_hooks: Callable[[], None] = _C._autograd._pop_saved_tensors_default_hooks


def set_inference_mode(is_on: bool) -> None:
    # There is no setter, only a guard that restores what it found. The second guard finds what the
    # first has set, and so restores that when it leaves last.
    first, second = _C._InferenceMode(is_on), _C._InferenceMode(is_on)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
