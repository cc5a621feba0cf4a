"""What `Network.status()` gives, and how a terminal and a notebook show it."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from typing import Any

from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.membership import State
from dcesh_ray.scheduler import wait_until
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.transports.channels import command_for

_ANSWER_SECONDS, _POLL_SECONDS = 2.0, 0.01
_MOST_SHOWN = 10

Row = Sequence[str]


class Status(dict[str, dict[str, Any]]):
    """A plain dict that shows as a table."""

    def rows(self) -> Iterator[Row]:
        # These columns are shown only if some locus has something in them.
        more = [k for k in ("queued", "restarts", "note") if any(own[k] for own in self.values())]
        yield "locus", "state", "host", "pid", "memory", *more, "call", "line", "for", "waits for"
        for name, locus in self.items():
            memory = locus["memory"] and f"{locus['memory'] / 2**20:,.0f} MiB"
            first = [name, locus["state"], locus["host"], locus["pid"], memory]
            first += [locus[key] for key in more]
            calls = [
                [call["function"], call["line"], age(call["seconds"]), call["waits_for"]]
                for call in locus["calls"]
            ]
            if len(calls) > _MOST_SHOWN:
                calls[_MOST_SHOWN:] = [["and more", None, None, None]]
            for call in calls or [[None] * 4]:
                yield ["" if cell is None else str(cell) for cell in (*first, *call)]
                first = [None] * len(first)

    def __repr__(self) -> str:
        return as_text(list(self.rows()))

    def _repr_html_(self) -> str:
        return as_html(list(self.rows()))


def status_of(node: Node) -> Status:
    roster = node.roster
    node_ids = [node_id for node_id in roster.loci() if node_id in roster.places]
    answers = housekeeping.ask_all(node, node_ids, housekeeping.describe, _ANSWER_SECONDS)
    silent = [each for each in node_ids if roster.is_guest(each) and each not in answers]
    away = node.ask(roster.keeper, _seconds_away, silent) if silent else {}
    roster, asked, found = node.roster, set(node_ids), Status()
    blank: dict[str, Any] = {
        "host": None,
        "pid": None,
        "memory": None,
        "calls": [],
        "queued": 0,
        "note": None,
    }
    for name, node_id in roster.listed().items():
        if node_id in roster.dead:
            state = "restarting" if name in roster.returning else "lost"
        else:
            state = "unreachable" if node_id in asked else "restarting"
        own = found[name] = {"state": state, **blank} | answers.get(node_id, {})
        if (place := roster.places.get(node_id)) is not None:
            own.update(host=place.host, pid=place.pid)
        row = roster.members[name]
        if row.state is State.RETURNING:
            own["note"] = " ".join(row.failure.split()) or None
        pointers = own.pop("pointers", 0)
        if roster.is_guest(node_id):
            own["away"] = seconds = round(away.get(node_id, 0), 1)
            if node_id in roster.starting:
                command = command_for(roster, name)[1]
                own.update(state="starting", note=f"it waits for a device to run `{command}`")
            elif seconds:
                own["note"] = f"its device has been away for {age(seconds)}"
        if row.state is State.RETIRING:
            own.update(state="retiring", note=_why_it_stays(own["state"], pointers))
    for name, row in roster.members.items():
        if row.state is State.PENDING:
            found[name] = {"state": "starting", **blank}
    for name, own in found.items():
        own["restarts"] = roster.members[name].restarts
    return found


def _seconds_away(node: Node, node_ids: list[NodeId]) -> dict[NodeId, float]:
    """On the keeper: say for how long each of these devices has been away, or 0 if it is there."""
    from dcesh_ray.transports.ray.mailbox import silences_of

    known = {n: address for n, address in node.roster.addresses.items() if n in node_ids}
    away = dict(zip(known, silences_of(known.values(), _ANSWER_SECONDS / 2), strict=True))
    # Whoever is shown a device as away must have the roster in which pools avoid it.
    missed = {node_id for node_id, seconds in away.items() if seconds}
    wait_until(lambda: missed <= node.roster.away, _ANSWER_SECONDS / 2, poll=_POLL_SECONDS)
    return away


def _why_it_stays(state: str, pointers: int) -> str:
    if pointers:
        return f"other nodes still point to {pointers} of its values"
    return "it is finishing its calls" if state == "busy" else "its callers have yet to let go"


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
