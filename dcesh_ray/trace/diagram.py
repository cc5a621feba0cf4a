"""The sequence diagram: a lane for each locus, and a row for each message, in causal order.

The SVG has no ids and no script, so any number of diagrams can share a notebook. The functions at
the end write numbers and users' text, both here and on the rest of the page.
"""

from __future__ import annotations

import html
import unicodedata
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable

from dcesh_ray.trace.folding import Gap, Mix, Part, Repeat, Row, fold
from dcesh_ray.trace.timeline import Call, Event, Timeline, locus_of

_MOST_LANES = 10  # past this, the replicas of a pool share a lane
_LEFT = 160  # the first lane; times stand to its left
_RIGHT = 110
_ROW = 42
_LETTER = 7.3  # the width of a letter of the monospaced labels
_SMALL_LETTER = 6.4


def draw(timeline: Timeline) -> str:
    return _Diagram(timeline).html()


def _lanes(node_ids: list[str]) -> dict[str, str]:
    """Give each node its lane, from left to right. A restarted locus keeps its lane."""
    pools: defaultdict[str, list[str]] = defaultdict(list)
    for node_id in sorted(node_ids, key=lambda node_id: locus_of(node_id) != "driver"):
        pools[locus_of(node_id).partition("/")[0]].append(node_id)
    crowded = len(set(map(locus_of, node_ids))) > _MOST_LANES
    lanes = {}
    for pool, members in pools.items():
        replicas = len(set(map(locus_of, members)))
        for node_id in sorted(members, key=lambda node_id: (len(locus_of(node_id)), node_id)):
            lanes[node_id] = (
                f"{pool} ×{replicas}" if crowded and replicas > 1 else locus_of(node_id)
            )
    return lanes


def _failed(row: Event) -> bool:
    return row.what == "end" or (row.kind == "RET" and bool(row.call.error))


class _Diagram:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.rows = [event for event in timeline.events if event.first]
        self.lane = _lanes(timeline.node_ids)
        names = list(dict.fromkeys(self.lane.values()))
        self.spacing = max(190, min(380, 800 // max(1, len(names) - 1)))
        self.x = {name: _LEFT + i * self.spacing for i, name in enumerate(names)}
        self.width = _LEFT + max(1, len(names) - 1) * self.spacing + _RIGHT
        self.y = 4
        self.frames: list[str] = []
        self.marks: list[str] = []
        self.drawn: dict[Call, None] = {}
        # Each pair (index, y) says that the rows from that index to the next pair's are at
        # height y, whether they are drawn or folded away.
        self.heights: list[tuple[int, int]] = []

    def html(self) -> str:
        failures = [i for i, row in enumerate(self.rows) if _failed(row)]
        self.parts(fold([self.key(row) for row in self.rows], failures), depth=0)
        height = self.y + 20
        lines = [f'<path class="lifeline" d="M{x} 0V{height}"/>' for x in self.x.values()]
        room = self.spacing - 20
        heads = []
        for name, x in self.x.items():
            width = min(room, max(84, 8 * len(name) + 28))
            heads.append(
                f'<g class="lane"><title>{text(name)}</title>'
                f'<rect x="{x - width // 2}" y="12" width="{width}" height="30" rx="6"/>'
                f'<text x="{x}" y="32">{text(name, room // 8 - 1)}</text></g>'
            )
        body = self.frames + lines + self.activations() + self.marks
        # There are two pictures, so that the lanes' names stay in view while the rows scroll.
        return self.svg("lanes", "The loci", 44, heads) + self.svg(
            "rows", "Their messages, in order", height, body
        )

    def svg(self, name: str, label: str, height: int, content: list[str]) -> str:
        return (
            f'<svg class="{name}" role="img" aria-label="{label}" viewBox="0 0 {self.width} '
            f'{height}" style="max-width:{self.width}px;min-width:{self.width * 3 // 4}px">'
            + "\n".join(content)
            + "</svg>"
        )

    def key(self, row: Event) -> Hashable:
        call = row.call
        ends = self.lane[call.caller], self.lane[call.callee]
        return row.kind, ends, call.function, call.filename, call.line, _failed(row) and call.error

    def parts(self, parts: list[Part], depth: int) -> None:
        for part in parts:
            match part:
                case Row(start):
                    self.row(self.rows[start])
                    self.heights.append((start, self.y))
                    self.drawn[self.rows[start].call] = None
                case Gap():
                    self.y += _ROW + 10
                    self.heights.append((part.start, self.y - 10))
                    self.marks.append(
                        f'<g class="gap"><rect y="{self.y - 26}" width="{self.width}" height="28"/>'
                        f'<text x="{self.width // 2}" y="{self.y - 8}">'
                        f"{self.extent(part)} left out</text></g>"
                    )
                case Repeat() | Mix():
                    self.frame(part, depth)

    def frame(self, part: Repeat | Mix, depth: int) -> None:
        top = self.y + 32
        self.y += 28
        behind = len(self.frames)
        if isinstance(part, Repeat):
            self.parts(part.body, depth + 1)
            self.heights.append((part.body[-1].stop, self.y + 14))
            label = f"{part.times:,} times · {self.extent(part)}"
        else:
            self.heights.append((part.start, top))
            for index, count in part.counts:
                self.row(self.rows[index], count)
            rarer = part.stop - part.start - sum(count for _, count in part.counts)
            label = f"interleaved · {self.extent(part)}"
            label += f" · {rarer:,} rarer not drawn" if rarer else ""
        self.y += 22
        left = 76 + 7 * depth
        self.frames.insert(
            behind,
            f'<rect class="frame" x="{left}" y="{top}" width="{self.width - left - 16 - 7 * depth}"'
            f' height="{self.y - top}" rx="6"/>',
        )
        self.marks.append(
            f'<g class="fold"><rect x="{left + 10}" y="{top - 9}" height="18" rx="9" '
            f'width="{len(label) * _SMALL_LETTER + 18:.0f}"/>'
            f'<text x="{left + 19}" y="{top + 4}">{label}</text></g>'
        )

    def extent(self, part: Part) -> str:
        rows = self.rows[part.start : part.stop]
        messages = sum(row.what != "end" for row in rows)
        what = counted(messages, "message") if messages else counted(len(rows), "call")
        return f"{what} in {duration(rows[-1].time - rows[0].time)}"

    def row(self, row: Event, count: int | None = None) -> None:
        """Draw one message, or `count` messages like it."""
        self.y += _ROW
        y, call = self.y, row.call
        source, target = self.x[self.lane[call.caller]], self.x[self.lane[call.callee]]
        if row.kind in ("RET", "lost"):
            source, target = target, source
        way = 1 if target >= source else -1
        start, tip = source + 5 * way, target - 6 * way
        if source == target:
            way, tip = -1, source + 6
            shape = f'<path class="shaft" d="M{start} {y - 2}h18v8H{tip}"/>'
            y += 6
        else:
            shape = f'<path class="shaft" d="M{start} {y}H{tip}"/>'
        if row.what == "end":
            shape += f'<path class="cross" d="M{tip - 5} {y - 5}l10 10m0 -10l-10 10"/>'
        else:
            shape += f'<path class="head" d="M{tip} {y}l{-9 * way} -4v8z"/>'

        name, details = self.words(row)
        if count is not None:
            details = [f"×{count:,}", *([place(call)] if row.kind == call.kind else [])]
        room = max(abs(target - source), self.spacing) - 34
        if source == target:
            room = min(room, self.width - source - 40)
            where = f'x="{source + 30}"'
        else:
            where = f'x="{source + 16 * way}"' + (' text-anchor="end"' if way < 0 else "")
        name = text(name, int(room / _LETTER) - len(row.kind) - 1)
        detail = text(" · ".join(filter(None, details)), int(room / _SMALL_LETTER))
        time = f'<text class="time" x="66" y="{self.y + 4}">{instant(row.time)}</text>'
        style = "error" if row.kind == "RET" and call.error else row.kind.lower()
        self.marks.append(
            f'<g class="row {style}"><title>{self.tooltip(row)}</title>'
            f'<rect y="{self.y - 20}" width="{self.width}" height="{_ROW}"/>{shape}'
            f'<text {where} y="{self.y - 6}"><tspan class="kind">{row.kind}</tspan> {name}</text>'
            f'<text class="detail" {where} y="{self.y + 13}">{detail}</text>'
            f"{time if count is None else ''}</g>"
        )

    def words(self, row: Event) -> tuple[str, list[str]]:
        """Return the name that stands above a row's arrow, and the details that stand below it."""
        call = row.call
        waited = self.timeline.waited(call)
        after = f"after {duration(waited)}" if waited and call.resumed is not None else ""
        if row.what == "end":
            return call.function, [after]
        if row.what == "receive":
            return call.function, ["sending not recorded"]
        if row.kind == "RET":
            late = "too late" if call.ending else after
            return call.error or call.function, [size(call.ret_size or 0), late]
        unanswered = call.resumed is None and call.answered is None
        return call.function, [size(call.size or 0), place(call), "no answer" * unanswered]

    def tooltip(self, row: Event) -> str:
        call = row.call
        name, details = self.words(row)
        ends = [locus_of(call.caller), locus_of(call.callee)]
        lines = [
            f"{row.kind} {name}",
            " → ".join(reversed(ends) if row.kind in ("RET", "lost") else ends),
            call.site,
            " · ".join(filter(None, details)),
            f"at {row.time / 1e6:,.3f} ms",
        ]
        return "\n".join(text(line, 200) for line in lines if line)

    def activations(self) -> list[str]:
        """Draw a bar on the callee's lane for as long as each drawn call is open."""
        first: dict[Call, int] = {}
        last: dict[Call, int] = {}
        for i, row in enumerate(self.rows):
            if row.call in self.drawn:
                first.setdefault(row.call, i)
                last[row.call] = i
        bars = []
        for call in self.drawn:
            top, bottom = self.height_of(first[call]), self.height_of(last[call])
            if call.answered is None and call.resumed is None:
                bottom = self.y + 18
            x = self.x[self.lane[call.callee]]
            bars.append(
                f'<rect class="open" x="{x - 4}" y="{top - 2}" width="8" '
                f'height="{bottom - top + 4}" rx="2"/>'
            )
        return bars

    def height_of(self, index: int) -> int:
        return self.heights[bisect_right(self.heights, index, key=lambda h: h[0]) - 1][1]


def text(raw: str, width: int = 400) -> str:
    """Escape `raw` for HTML text or an attribute's value, and cut it to `width` columns."""
    shown = ""
    for character in raw:
        width -= 2 if unicodedata.east_asian_width(character) in "WF" else 1
        if width < 0:
            return html.escape(shown[:-1] + "…")
        shown += character if character.isprintable() else " " if character.isspace() else "�"
    return html.escape(shown)


def place(call: Call) -> str:
    """Write the call site without its folders."""
    return call.site.replace("\\", "/").rpartition("/")[2]


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def size(n: float) -> str:
    return _scaled(n, ["B", "kB", "MB", "GB"]) if n >= 1000 else f"{n:.0f} B"


def duration(nanoseconds: float) -> str:
    return _scaled(nanoseconds / 1000, ["µs", "ms", "s"]) if nanoseconds >= 50 else "0"


def instant(nanoseconds: int) -> str:
    """Write a time into the trace, finely enough to tell neighbouring messages apart."""
    return f"{nanoseconds / 1e6:.1f} ms" if nanoseconds < 10**10 else f"{nanoseconds / 1e9:.2f} s"


def _scaled(n: float, units: list[str]) -> str:
    while n >= 999.5 and len(units) > 1:
        n, units = n / 1000, units[1:]
    return f"{n:,.{1 if n < 99.95 else 0}f} {units[0]}"
