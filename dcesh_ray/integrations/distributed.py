"""Lets a rank run one `torchrun` function after another. Each of those expects a fresh process."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

from dcesh_ray._frames import calls_user_code

MODULE = "torch.distributed"


def before_each_start(module: Any, prepare: Callable[[], None]) -> None:
    """Have `init_process_group` end the group that an earlier run has left, and then `prepare`."""
    if not module.is_available():
        return
    start = module.init_process_group

    @functools.wraps(start)
    @calls_user_code
    def init_process_group(*args: Any, **kwargs: Any) -> Any:
        if module.is_initialized():
            module.destroy_process_group()
        prepare()
        return start(*args, **kwargs)

    module.init_process_group = module.distributed_c10d.init_process_group = init_process_group


def forget_ended_run() -> None:
    """Have Accelerate start a new process group, if its last run has ended the old one."""
    state: Any = sys.modules.get("accelerate.state")
    if state is not None and not sys.modules[MODULE].is_initialized():
        state.AcceleratorState._reset_state(reset_partial_state=True)
