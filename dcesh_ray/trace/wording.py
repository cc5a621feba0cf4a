"""How the page writes numbers, and users' names and text."""

from __future__ import annotations

import html
import unicodedata

from dcesh_ray.trace.timeline import Call


def text(raw: str, width: int = 400) -> str:
    """`raw` as HTML text or an attribute's value, cut to `width` columns."""
    shown = ""
    for character in raw:
        width -= 2 if unicodedata.east_asian_width(character) in "WF" else 1
        if width < 0:
            return html.escape(shown[:-1] + "…")
        shown += character if character.isprintable() else " " if character.isspace() else "�"
    return html.escape(shown)


def place(call: Call) -> str:
    """The call site, without the folders."""
    return call.site.replace("\\", "/").rpartition("/")[2]


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def size(n: float) -> str:
    return _scaled(n, ["B", "kB", "MB", "GB"]) if n >= 1000 else f"{n:.0f} B"


def duration(nanoseconds: float) -> str:
    return _scaled(nanoseconds / 1000, ["µs", "ms", "s"]) if nanoseconds >= 50 else "0"


def instant(nanoseconds: int) -> str:
    """A time into the trace, fine enough to tell neighbouring messages apart."""
    return f"{nanoseconds / 1e6:.1f} ms" if nanoseconds < 10**10 else f"{nanoseconds / 1e9:.2f} s"


def _scaled(n: float, units: list[str]) -> str:
    while n >= 999.5 and len(units) > 1:
        n, units = n / 1000, units[1:]
    return f"{n:,.{1 if n < 99.95 else 0}f} {units[0]}"
