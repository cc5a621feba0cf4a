"""What `Network.status()` gives, and how a terminal and a notebook show it."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from typing import Any

from dcesh_ray.node import DRIVER, Node, housekeeping

_ANSWER_SECONDS = 2.0
_MOST_SHOWN = 10

Row = Sequence[str]


class Status(dict[str, dict[str, Any]]):
    """A plain dict that shows as a table."""

    def rows(self) -> Iterator[Row]:
        yield "locus", "state", "host", "pid", "memory", "call", "line", "for", "waits for"
        for name, locus in self.items():
            memory = locus["memory"] and f"{locus['memory'] / 2**20:,.0f} MiB"
            first = [name, locus["state"], locus["host"], locus["pid"], memory]
            calls = [
                [call["function"], call["line"], age(call["seconds"]), call["waits_for"]]
                for call in locus["calls"]
            ]
            if len(calls) > _MOST_SHOWN:
                calls[_MOST_SHOWN:] = [["and more", None, None, None]]
            for call in calls or [[None] * 4]:
                yield ["" if cell is None else str(cell) for cell in (*first, *call)]
                first = [None] * 5

    def __repr__(self) -> str:
        return as_text(list(self.rows()))

    def _repr_html_(self) -> str:
        return as_html(list(self.rows()))


def status_of(node: Node) -> Status:
    roster = node.roster
    node_ids = [node_id for node_id in roster.loci() if node_id in roster.places]
    answers = housekeeping.ask_all(node, node_ids, housekeeping.describe, _ANSWER_SECONDS)
    roster, found = node.roster, Status()
    for name, node_id in roster.nodes.items():
        if node_id == DRIVER:
            continue
        place = roster.places.get(node_id)
        if node_id in roster.dead:
            state = "restarting" if name in roster.returning else "lost"
        else:
            state = "unreachable" if node_id in node_ids else "restarting"
        where = {"host": place and place.host, "pid": place and place.pid}
        found[name] = {"state": state, **where, "memory": None, "calls": []} | answers.get(
            node_id, {}
        )
    return found


def age(seconds: float) -> str:
    minutes, hours = int(seconds // 60), int(seconds // 3600)
    if hours:
        return f"{hours} h {minutes % 60} min"
    return f"{minutes} min {seconds % 60:.0f} s" if minutes else f"{seconds:.1f} s"


def as_text(rows: list[Row]) -> str:
    """Lay out a table, escaping whatever in a user's name could steer the terminal."""
    safe = [[c if c.isprintable() else ascii(c)[1:-1] for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*safe, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in safe)


def as_html(rows: list[Row]) -> str:
    def cells(tag: str, texts: Row) -> str:
        return "".join(f'<{tag} style="text-align:left">{html.escape(t)}</{tag}>' for t in texts)

    lines = [cells("th", rows[0]), *(cells("td", row) for row in rows[1:])]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
