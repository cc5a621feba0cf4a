"""The errors that users catch, and the two aids that make them readable."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable

_SHOWN_WIDTH = 96


class DceshError(Exception):
    """The base of every error that dcesh-ray itself raises."""

    __module__ = "dcesh_ray"


class SourceError(DceshError):
    """A program has a mistake, found before it runs."""

    __module__ = "dcesh_ray"


class TopologyError(DceshError):
    """A topology has a mistake, or a locus is not in it."""

    __module__ = "dcesh_ray"


class PlacementError(DceshError):
    """The cluster cannot be reached, or cannot give a locus what it asks for."""

    __module__ = "dcesh_ray"


class ProgramError(DceshError):
    """A `.dcesh` program failed: `fail` was called, or no arm of a `match` fits."""

    __module__ = "dcesh_ray"


class TransferError(DceshError):
    """A value cannot cross to another node."""

    __module__ = "dcesh_ray"


class ConflictError(DceshError):
    """Calls on two nodes have changed the same thing at once."""

    __module__ = "dcesh_ray"


class NodeLostError(DceshError):
    """The node that served `locus` is gone. The call ran once, in part, or not at all."""

    __module__ = "dcesh_ray"

    def __init__(self, locus: str, reason: str = "its node is gone") -> None:
        super().__init__(locus, reason)
        self.locus = locus

    def __str__(self) -> str:
        return f"locus `{self.locus}` was lost: {self.args[1]}"


class LostChangeWarning(UserWarning):
    """A durable object with a `checkpoint_interval` has changes that are not saved."""

    __module__ = "dcesh_ray"


def located(message: str, filename: str, text: str, line: int, column: int) -> str:
    """Format `FILE:LINE:COLUMN: message`, followed by that line of `text` with a caret.

    Lines and columns count from 1.
    """
    lines = text.split("\n")
    source = lines[line - 1].rstrip("\r") if line <= len(lines) else ""
    start = max(0, column - 1 - _SHOWN_WIDTH // 2) if len(source) > _SHOWN_WIDTH else 0
    shown = "".join(c if c.isprintable() else " " for c in source[start : start + _SHOWN_WIDTH])
    indent = sum(map(_width, shown[: column - 1 - start]))
    return f"{filename}:{line}:{column}: {message}\n    {shown}\n    {' ' * indent}^"


def _width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a suggestion to append to a message, or "" if no known name is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"; did you mean `{folded[near[0]]}`?" if near else ""


#: The advice in the error of a call through a pointer whose node has been replaced.
OUTLIVE_A_NODE = (
    "a plain pointer ends with its node, and `retries` covers only the call that made it. For an "
    "object that outlives its node, pin its class with `rebuild=True`, or make it with "
    "dc.durable(...)"
)
