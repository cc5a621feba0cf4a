"""Lets a rank run one `torchrun` function after another. Each of those expects a fresh process."""

from __future__ import annotations

import functools
import inspect
import sys
from collections import Counter
from typing import Any

from dcesh_ray._frames import calls_user_code

MODULE = "torch.distributed"


class Meetings:
    """Gives each run its own keys in the store at which the ranks meet.

    The store of an earlier run lives for as long as anything refers to it. A rank would find that
    run's addresses there, and dial a port that is closed.
    """

    def __init__(self) -> None:
        self.begin("")

    def begin(self, name: str) -> None:
        """Count the runs from here. All ranks are given one name, at the same point."""
        self._name = name
        #: By the number of ranks, as a rank may also start a group of its own.
        self._counts: Counter[int] = Counter()
        #: The latest store. It is held so that rank 0 does not close it as another rank dials.
        self._store: Any = None

    def follow(self, module: Any) -> None:
        """Have `init_process_group` end the group that an earlier run has left, and meet anew."""
        if not module.is_available():
            return
        start = module.init_process_group

        @functools.wraps(start)
        @calls_user_code
        def init_process_group(*args: Any, **kwargs: Any) -> Any:
            if module.is_initialized():
                module.destroy_process_group()
            given = inspect.signature(start).bind(*args, **kwargs).arguments
            url = given.get("init_method") or "env://"
            is_by_address = url.startswith(("env:", "tcp:")) and given.get("backend") != "mpi"
            if given.get("store") is None and is_by_address:
                given |= self._meet(module, url, given)
            return start(**given)

        module.init_process_group = module.distributed_c10d.init_process_group = init_process_group

    def _meet(self, module: Any, url: str, given: dict[str, Any]) -> dict[str, Any]:
        place = given.get("rank", -1), given.get("world_size", -1)
        timeout = given.get("timeout") or module.default_pg_timeout
        self._store, rank, size = next(module.rendezvous(url, *place, timeout=timeout))
        self._counts[size] += 1
        store = module.PrefixStore(f"{self._name}/{size}/{self._counts[size]}", self._store)
        return {"init_method": None, "store": store, "rank": rank, "world_size": size}


def forget_ended_run() -> None:
    """Have Accelerate start a new process group, if its last run has ended the old one."""
    state: Any = sys.modules.get("accelerate.state")
    if state is not None and not sys.modules[MODULE].is_initialized():
        state.AcceleratorState._reset_state(reset_partial_state=True)
