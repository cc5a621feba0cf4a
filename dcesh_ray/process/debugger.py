"""`breakpoint()` on a locus: pdb runs there, and its prompt is in the driver."""

from __future__ import annotations

import io
import os
import pdb
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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
    with _terminal():
        return sys.stdin is not None and sys.stdin.isatty()


def _is_captured() -> bool:
    """Say whether pytest has taken the driver's terminal, as it does unless it is given `-s`."""
    return type(sys.stdin).__module__ == "_pytest.capture"


@contextmanager
def _terminal(is_debugging: bool = False) -> Iterator[None]:
    """Have pytest give the terminal back during the block, as it does for its own debugger."""
    debugging = sys.modules.get("_pytest.debugging")
    plugins = debugging.pytestPDB._pluginmanager if debugging and _is_captured() else None
    if plugins is None:
        yield
        return
    if is_debugging:  # Plugins then call off their time limits.
        plugins.hook.pytest_enter_pdb(config=plugins.getplugin("pytestconfig"), pdb=pdb.Pdb())
    capture = plugins.getplugin("capturemanager")
    capture.suspend(in_=True)
    try:
        yield
    finally:
        capture.resume()


def _read_line(output: str, prompt: str) -> str:
    try:
        with _terminal(is_debugging=True):
            print(output, end="", flush=True)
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
    def __init__(self, is_captured: bool) -> None:
        own: Any = self
        # While pytest captures prints, what pdb says waits here, and is shown with the next prompt.
        self._unshown = io.StringIO()
        stdout = self._unshown if is_captured else sys.stdout
        super().__init__(stdin=own, stdout=stdout, skip=["dcesh_ray.*"], nosigint=True)
        self.prompt, self.use_rawinput = "", False
        # Under pytest it ends as pytest's own does, for the tools that wait for that text.
        self._prompt = f"[{here()}] (Pdb) " if is_captured else f"(Pdb @ {here()}) "
        self._task = current_task()

    def readline(self) -> str:
        output = self._unshown.getvalue()
        self._unshown.seek(0)
        self._unshown.truncate()
        return str(_in_the_driver(_read_line, output, self._prompt))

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
        _Debugger(_in_the_driver(_is_captured)).set_trace(frame)
