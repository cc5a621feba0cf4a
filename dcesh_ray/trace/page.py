"""The page: totals, the diagram, and the call sites that cost the most. It needs no script."""

from __future__ import annotations

import heapq
import linecache
from collections import Counter, defaultdict
from importlib.resources import files
from typing import NamedTuple

from dcesh_ray.trace import diagram
from dcesh_ray.trace.diagram import counted, duration, place, size, text
from dcesh_ray.trace.timeline import Call, Timeline, locus_of

_CHATTY = 50  # calls from one site
_LARGE, _REPEATS = 10**6, 4  # so many arguments of one large size look like one value
_TOP = 10  # call sites listed for each of the three costs

_LEGEND = {
    "remote": "REMOTE runs code there",
    "appl": "APPL calls a pointer",
    "ret": "RET answers",
    "error": "error, or lost node",
    "cancelled": "cancelled",
}


class _Cost(NamedTuple):
    messages: int
    size: int
    waiting: int


def document(timeline: Timeline) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>dcesh trace: {counted(timeline.messages, 'message')}</title></head>\n"
        f'<body style="margin:0">{fragment(timeline, "whole")}</body></html>\n'
    )


def fragment(timeline: Timeline, setting: str = "inline") -> str:
    sections = [_totals(timeline)]
    if timeline.warning:
        sections.append(f'<p class="warning">{timeline.warning}</p>')
    if timeline.silent:
        sections.append(
            f'<p class="warning">The record of {text(", ".join(timeline.silent))} was lost. '
            "What was sent from there shows only as it arrived: no size, call site or error.</p>"
        )
    if timeline.calls:
        legend = "".join(f'<span class="{name}">{what}</span>' for name, what in _LEGEND.items())
        sections += [
            f'<div class="heading"><h2>Messages</h2><div class="legend">{legend}</div></div>',
            f'<div class="diagram" tabindex="0">{diagram.draw(timeline)}</div>',
        ]
        if timeline.idle:
            sections.append(f'<p class="note">No messages: {text(", ".join(timeline.idle))}.</p>')
        sections.append(_table(timeline))
    else:
        sections.append('<p class="note">No call left its node while this was recorded.</p>')
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    # The last two classes keep a notebook from typesetting users' dollar signs as mathematics.
    return (
        f'<div class="dcesh-trace {setting} tex2jax_ignore mathjax_ignore">'
        f"<style>{style}</style>\n" + "\n".join(sections) + "</div>"
    )


def _cost(timeline: Timeline, calls: list[Call]) -> _Cost:
    return _Cost(
        sum(call.messages for call in calls),
        sum((call.size or 0) + (call.ret_size or 0) for call in calls),
        sum(map(timeline.waited, calls)),
    )


def _totals(timeline: Timeline) -> str:
    cost = _cost(timeline, timeline.calls)
    endings = Counter(call.ending or (call.error and "error") for call in timeline.calls)
    loci = len(set(map(locus_of, timeline.node_ids)))
    figures = [
        ("", f"{cost.messages:,}", "message" if cost.messages == 1 else "messages"),
        ("", size(cost.size), "sent"),
        ("", duration(timeline.duration), "first to last"),
        ("", f"{loci:,}", "locus" if loci == 1 else "loci"),
    ]
    for ending, what in ("error", "raised"), ("cancelled", "cancelled"), ("lost", "lost"):
        if endings[ending]:
            figures.append((ending, f"{endings[ending]:,}", what))
    shown = "".join(f'<div class="{style}"><b>{n}</b> {what}</div>' for style, n, what in figures)
    return f'<div class="totals"><h1>dcesh trace</h1>{shown}</div>'


def _table(timeline: Timeline) -> str:
    grouped: defaultdict[tuple[str, int, str], list[Call]] = defaultdict(list)
    for call in timeline.calls:
        grouped[call.filename, call.line, call.function].append(call)
    sites = list(grouped.values())
    costs = [_cost(timeline, calls) for calls in sites]
    listed: set[int] = set()
    for column in zip(*costs, strict=True):
        listed.update(heapq.nlargest(_TOP, range(len(sites)), key=column.__getitem__))
    most = _Cost(*map(max, zip(*costs, strict=True)))
    order = sorted(sorted(listed), key=costs.__getitem__, reverse=True)
    rest = len(sites) - len(listed)
    return (
        '<div class="heading"><h2>Costliest call sites</h2></div><div class="sites"><table><thead>'
        '<tr><th>call site</th><th>calls</th><th class="cost">messages</th>'
        '<th class="cost">bytes</th><th class="cost">waiting</th></tr></thead><tbody>'
        + "\n".join(_site(sites[i], costs[i], most) for i in order)
        + "</tbody></table></div>"
        + (f'<p class="note">And {counted(rest, "cheaper call site")}.</p>' if rest else "")
    )


def _site(calls: list[Call], cost: _Cost, most: _Cost) -> str:
    call = calls[0]
    source = linecache.getline(call.filename, call.line).strip() if call.filename else ""
    callers = ", ".join(dict.fromkeys(_pool(call.caller) for call in calls))
    callees = ", ".join(dict.fromkeys(_pool(call.callee) for call in calls))
    failures = Counter(filter(None, (call.ending or call.error for call in calls)))
    badges = "".join(
        f' <span class="badge {"cancelled" if what == "cancelled" else "error"}">'
        f"{n:,} {text(what, 40)}</span>"
        for what, n in failures.most_common(3)
    )
    figures = f"{cost.messages:,}", size(cost.size), duration(cost.waiting)
    bars = "".join(
        f'<td class="cost">{figure}<i style="width:{n / max(1, top):.0%}"></i></td>'
        for figure, n, top in zip(figures, cost, most, strict=True)
    )
    return (
        f'<tr><td><code>{text(source, 120)}</code><small title="{text(call.site)}">'
        f"{text(place(call), 60) or 'not recorded'}</small></td>"
        f"<td><code>{text(call.function, 48)}</code>"
        f"<small>{text(callers, 40)} → {text(callees, 40)}{badges}</small>"
        f"{_advice(calls)}</td>{bars}</tr>"
    )


def _advice(calls: list[Call]) -> str:
    """Give advice for a call site that repeats a large argument, or makes many round trips."""
    sizes = Counter(call.size for call in calls if (call.size or 0) >= _LARGE)
    if max(sizes.values(), default=0) >= _REPEATS:
        advice = "if that large argument is the same each time, dc.broadcast(...) sends it once"
        return f'<small class="advice">{advice}</small>'
    ends = [call.resumed or 0 for call in calls]
    in_turn = sum((later.sent or 0) >= end for end, later in zip(ends, calls[1:], strict=False))
    if len(calls) < _CHATTY or in_turn < len(calls) / 2:
        return ""
    call = calls[0]
    method = call.function.partition(".")[2]
    if method in ("__next__", "__anext__"):
        advice = "one trip for each item: read it through dc.stream(...)"
    elif method:
        advice = "one trip for each use: dc.fetch(...) a copy, or overlap calls with dc.parmap"
    elif call.kind == "APPL":
        advice = "if it needs nothing from its home, send it as dc.anywhere(...)"
    else:
        advice = "if these calls are independent, make them with dc.parmap"
    return f'<small class="advice">{advice}</small>'


def _pool(node_id: str) -> str:
    return locus_of(node_id).partition("/")[0]
