"""`breakpoint()` on a locus: pdb runs there, and its prompt is in the driver."""

from __future__ import annotations

import os
import pdb
import sys
from types import FrameType
from typing import Any

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import is_ours
from dcesh_ray.handles import current_node, here
from dcesh_ray.scheduler import current_task
from dcesh_ray.shipping import pin
from dcesh_ray.shipping.edits import ipython


def _can_prompt() -> bool | None:
    """Say whether the driver can prompt, or return None if breakpoints are turned off."""
    if os.environ.get("PYTHONBREAKPOINT") == "0":
        return None
    if (kernel := getattr(ipython(), "kernel", None)) is not None:
        return bool(getattr(kernel, "_allow_stdin", True))
    return sys.stdin is not None and sys.stdin.isatty()


def _read_line(prompt: str) -> str:
    try:
        return input(prompt) + "\n"
    except EOFError:
        return ""


def _in_the_driver(function: Any, *args: Any) -> Any:
    # Other calls use this thread meanwhile, and are not being debugged.
    tracer = sys.gettrace()
    sys.settrace(None)
    try:
        return pin(function, "driver", sys._getframe(), current_node)(*args)
    finally:
        sys.settrace(tracer)


class _Debugger(pdb.Pdb):
    def __init__(self) -> None:
        own: Any = self
        super().__init__(stdin=own, stdout=sys.stdout, skip=["dcesh_ray.*"], nosigint=True)
        self.prompt, self.use_rawinput = "", False
        self._task = current_task()

    def readline(self) -> str:
        return str(_in_the_driver(_read_line, f"(Pdb @ {here()}) "))

    def trace_dispatch(self, frame: FrameType, event: str, arg: Any) -> Any:
        if self._task is not None and self._task.ended:
            sys.settrace(None)
            return None
        is_mine = current_task() is self._task and not is_ours(frame.f_code)
        return super().trace_dispatch(frame, event, arg) if is_mine else None

    def user_return(self, frame: FrameType, value: Any) -> None:
        super().user_return(frame, value)
        if frame.f_back is not None and is_ours(frame.f_back.f_code) and not self.quitting:
            self.set_continue()  # The call is over, and what follows is not the user's code.


def break_here(frame: FrameType) -> None:
    can_prompt = _in_the_driver(_can_prompt)
    if can_prompt is False:
        raise DceshError(
            f"breakpoint() on `{here()}` needs a prompt, and the driver has no terminal or "
            "notebook. Run it in one, or set PYTHONBREAKPOINT=0 to pass over breakpoints"
        )
    if can_prompt:
        _Debugger().set_trace(frame)
