"""Timing two ways to do one job, turn by turn."""

from __future__ import annotations

import gc
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

ROUNDS = 15
# On a slow machine a row gets fewer.
_MOST_SECONDS, _FEWEST_ROUNDS = 6, 3


@dataclass
class Row:
    name: str
    ours: Callable[[], object]
    peer: Callable[[], object]
    target: float | None
    #: How many operations one call of `ours` or `peer` makes, to print the time of one.
    count: int = 1
    rounds: int = ROUNDS
    #: Runs, untimed, before each timing.
    rest: Callable[[], object] = gc.collect
    #: A target for the time of `ours`, in place of one for the ratio.
    most_seconds: float | None = None


@dataclass
class Seconds:
    """The result of work that has timed a part of itself. Any two count as the same answer."""

    value: float = field(compare=False)


def seconds(work: Callable[[], object], rest: Callable[[], object] = gc.collect) -> float:
    rest()
    start = time.perf_counter()
    result = work()
    return result.value if isinstance(result, Seconds) else time.perf_counter() - start


def heading() -> None:
    print("| work | ours | peer | ratio (quartiles) | target |\n|---|--:|--:|--:|--:|")


def compare(row: Row) -> None:
    ours, peer = row.ours(), row.peer()  # also the warm-up
    if ours != peer:
        raise AssertionError(f"{row.name}: we give {ours!r:.200}, and the peer {peer!r:.200}")
    del ours, peer
    pairs = []
    give_up = time.perf_counter() + _MOST_SECONDS
    for turn in range(row.rounds):
        if turn >= _FEWEST_ROUNDS and time.perf_counter() > give_up:
            break
        order = (row.ours, row.peer) if turn % 2 else (row.peer, row.ours)
        times = {work: seconds(work, row.rest) for work in order}
        pairs.append((times[row.ours], times[row.peer]))
    low, ratio, high = statistics.quantiles([a / b for a, b in pairs], n=4)
    each = [statistics.median(side) / row.count for side in zip(*pairs, strict=True)]
    target = "" if row.target is None else f"{row.target}{' MISSED' * (ratio > row.target)}"
    if row.most_seconds is not None:
        target = f"{duration(row.most_seconds)}{' MISSED' * (each[0] > row.most_seconds)}"
    cells = [row.name, *map(duration, each), f"{ratio:.2f} ({low:.2f}–{high:.2f})", target]
    print("|", " | ".join(cells), "|", flush=True)


def duration(time_taken: float) -> str:
    if time_taken < 1e-3:
        return f"{time_taken * 1e6:.0f} µs"
    return f"{time_taken * 1e3:.3g} ms" if time_taken < 1 else f"{time_taken:.2f} s"


def resident_bytes() -> int:
    """This process's resident memory, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmRSS")) * 1024
