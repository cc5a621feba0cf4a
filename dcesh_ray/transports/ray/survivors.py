"""Reads what named networks have left on the cluster's head. It is pickled by value."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path


def read_locators(folder: str) -> dict[str, bytes]:
    """Return the text of each network's locator, by the network's name."""
    found = {}
    for path in Path(folder).expanduser().glob("*.json"):
        with suppress(FileNotFoundError):  # The network has just been stopped.
            found[path.stem] = path.read_bytes()
    return found
