"""The folding of a long sequence of rows into a bounded one that still shows its shape.

Rows are compared by key. There are three steps: fold exact repeats, sum up stretches with nothing
new, and cut out the middle. The last two are taken only while the result is too tall.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

MOST_ROWS = 240
_COMFORTABLE = 80
_LONGEST_PERIOD = 32
_FEWEST_SAVED = 8
_DEEPEST = 3
_MOST_IN_MIX = 12


@dataclass(slots=True)
class Row:
    start: int

    @property
    def stop(self) -> int:
        return self.start + 1


@dataclass(slots=True)
class Repeat:
    """Rows `start:stop` are `body`, repeated `times` times."""

    start: int
    stop: int
    body: list[Part]
    times: int


@dataclass(slots=True)
class Mix:
    """Rows `start:stop` have no regular order. `counts` has a sample row and a count for each key.

    Only the most common keys are counted.
    """

    start: int
    stop: int
    counts: list[tuple[int, int]]


@dataclass(slots=True)
class Gap:
    """Rows `start:stop` are left out."""

    start: int
    stop: int


Part = Row | Repeat | Mix | Gap


def fold(keys: Sequence[Hashable], failures: Sequence[int]) -> list[Part]:
    """Fold the rows, given by their keys, into parts that cover them in order.

    `failures` are the indices of failed rows. The first failure of each kind is spared by a cut.
    """
    numbers: dict[Hashable, int] = {}
    tokens = [numbers.setdefault(key, len(numbers)) for key in keys]
    parts = _repeats([Row(i) for i in range(len(tokens))], tokens, _DEEPEST)
    if _height(parts) > _COMFORTABLE:
        parts = list(_mixes(parts, tokens))
    if _height(parts) > MOST_ROWS:
        firsts = {tokens[i]: i for i in reversed(failures)}
        parts = _cut(parts, sorted(firsts.values()))
    return parts


def _repeats(parts: list[Part], tokens: list[int], depth: int) -> list[Part]:
    """Fold loops, in up to `depth` passes. Each pass finds the loops around those found before."""
    for _ in range(depth):
        shapes: dict[Hashable, int] = {}
        marks = [shapes.setdefault(_shape(part, tokens), len(shapes)) for part in parts]
        folded: list[Part] = []
        i = 0
        while i < len(parts):
            period, times = _loop_at(parts, marks, i)
            stop = i + period * times
            if times == 1:
                folded.append(parts[i])
            else:
                body = _repeats(parts[i : i + period], tokens, depth - 1)
                folded.append(Repeat(parts[i].start, parts[stop - 1].stop, body, times))
            i = stop
        if len(folded) == len(parts):
            break
        parts = folded
    return parts


def _shape(part: Part, tokens: list[int]) -> Hashable:
    if isinstance(part, Repeat):
        return part.times, *(_shape(inner, tokens) for inner in part.body)
    return tokens[part.start]


def _loop_at(parts: list[Part], marks: list[int], i: int) -> tuple[int, int]:
    """Find the shortest loop at `i` that is worth folding, as (period, times); else (1, 1)."""
    for period, mark in enumerate(marks[i + 1 : i + 1 + _LONGEST_PERIOD], 1):
        if mark == marks[i]:
            body, times = marks[i : i + period], 1
            while marks[i + period * times : i + period * (times + 1)] == body:
                times += 1
            if (
                times >= 3
                and (parts[i + period].start - parts[i].start) * (times - 1) >= _FEWEST_SAVED
            ):
                return period, times
    return 1, 1


def _mixes(parts: list[Part], tokens: list[int]) -> Iterator[Part]:
    """Replace each long stretch that has no new kind of row by a `Mix`.

    Concurrent calls interleave differently each time round, so they never repeat exactly.
    """
    seen: set[int] = set()

    def is_familiar(part: Part) -> bool:
        before = len(seen)
        seen.update(tokens[part.start : part.stop])
        return len(seen) == before

    for familiar, group in groupby(parts, is_familiar):
        stretch = list(group)
        start, stop = stretch[0].start, stretch[-1].stop
        counts = Counter(tokens[start:stop]).most_common(_MOST_IN_MIX)
        if familiar and len(stretch) > 1 and _height(stretch) >= len(counts) + _FEWEST_SAVED:
            yield Mix(start, stop, sorted((tokens.index(t, start), n) for t, n in counts))
        else:
            yield from stretch


def _cut(parts: list[Part], failures: list[int]) -> list[Part]:
    head = _fitting(parts, MOST_ROWS // 2)
    tail = _fitting(parts[::-1], MOST_ROWS // 4)[::-1]
    start = head[-1].stop if head else 0
    stop = tail[0].start if tail else parts[-1].stop
    middle: list[Part] = []
    for i in [i for i in failures if start <= i < stop][: MOST_ROWS // 8 - 1]:
        middle += [Gap(start, i), Row(i)]
        start = i + 1
    middle.append(Gap(start, stop))
    return head + [part for part in middle if part.start < part.stop] + tail


def _fitting(parts: list[Part], room: int) -> list[Part]:
    for i, part in enumerate(parts):
        room -= _height([part])
        if room < 0:
            return parts[:i]
    return parts


def _height(parts: list[Part]) -> int:
    height = len(parts)
    for part in parts:
        if isinstance(part, Repeat):
            height += _height(part.body)
        elif isinstance(part, Mix):
            height += len(part.counts)
    return height
