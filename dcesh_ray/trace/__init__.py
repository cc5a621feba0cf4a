"""Traces: the nodes' logs of messages, made into a page or a file for Perfetto.

logs -> timeline -> folding -> diagram -> page      (.html, and notebooks)
                 -> chrome                          (.json)

`node/` records the logs as plain tuples, so this folder may import only the package's errors.
"""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path

from dcesh_ray._errors import DceshError
from dcesh_ray.trace import chrome, page
from dcesh_ray.trace.diagram import counted
from dcesh_ray.trace.timeline import Logs, Timeline, merge


def check_path(path: str | os.PathLike[str]) -> None:
    """Raise `ValueError` if a trace cannot be saved at `path`, so that no run is wasted."""
    target = Path(path)
    if target.suffix.lower() not in (".html", ".json"):
        reason = "end the name in .html for a page, or in .json for Perfetto"
    elif not os.path.isdir(target.parent):
        reason = f"there is no folder `{target.parent}`"
    elif os.path.isdir(target):
        reason = "it is a folder"
    elif not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        reason = "there is no permission to write there"
    else:
        return
    raise ValueError(f"cannot save a trace as `{target}`: {reason}")


class Trace:
    """The messages that were sent during a `with net.trace()` block."""

    def __init__(self) -> None:
        self._recorded: tuple[Logs, int | None] | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page (`.html`), or Chrome's trace format (`.json`)."""
        check_path(path)
        timeline = self._timeline
        with open(path, "w", encoding="utf-8") as file:
            if Path(path).suffix.lower() == ".json":
                chrome.write(timeline, file)
            else:
                file.write(page.document(timeline))

    def _repr_html_(self) -> str:
        return page.fragment(self._timeline)

    def __repr__(self) -> str:
        if self._recorded is None:
            return "<Trace: still recording>"
        return f"<Trace: {counted(self._timeline.messages, 'message')}>"

    @cached_property
    def _timeline(self) -> Timeline:
        if self._recorded is None:
            raise DceshError("this trace is still recording: use it after its `with` block ends")
        return merge(*self._recorded)


def finish(trace: Trace, logs: Logs, truncated: int | None) -> None:
    """End the recording. `truncated` is the limit on a node's events, if a node reached it."""
    trace._recorded = logs, truncated
