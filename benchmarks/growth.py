"""python -m benchmarks.growth: time and memory at the usual size and at ten times that."""

from __future__ import annotations

import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import ray

import dcesh_ray as dc
from benchmarks import pools
from benchmarks.calls import TURNS, Plain, bouncer, count_up, successor, successor_on_b, touch_on_a
from benchmarks.harness import duration, resident_bytes, seconds
from dcesh_ray.language.compiler import compile_program

Job = Callable[[int], Callable[[], object]]


def compiling(size: int) -> Callable[[], object]:
    lets = "".join(f"let x{n + 1} = if x{n} > 5 then 0 else x{n} + 1 in\n" for n in range(size))
    return partial(compile_program, f"let x0 = 0 in {lets} x{size}", "<growth>")


def nesting(size: int) -> Callable[[], object]:
    return partial(dc.at("A")(bouncer)(), size, dc.at("B")(bouncer)())


def fanning_out(size: int) -> Callable[[], object]:
    return partial(dc.parmap, successor_on_b, range(size))


def pointing(size: int) -> Callable[[], object]:
    make = dc.at("A")(lambda count: [lambda n=n: n for n in range(count)])
    return lambda: make(size)[-1]()


def carrying(size: int) -> Callable[[], object]:
    return partial(touch_on_a, np.ones(size // 8))


JOBS: list[tuple[str, Job, int, str]] = [
    ("compiling, `let`s", compiling, 1000, "driver"),
    ("nesting across nodes", nesting, 1000, "A"),
    ("fan-out", fanning_out, 3000, "driver"),
    ("live pointers", pointing, 100_000, "driver"),
    ("payload, bytes", carrying, 100_000_000, "A"),
]


def peak_bytes(work: Callable[[], object], locus: str) -> int:
    """The most that Python allocates on `locus` while `work` runs."""
    dc.at(locus)(tracemalloc.start)()
    work()
    peak: int = dc.at(locus)(tracemalloc.get_traced_memory)()[1]
    dc.at(locus)(tracemalloc.stop)()
    return peak


def settled(net: dc.Network, work: Callable[[], object]) -> float:
    taken = seconds(work)
    while any(counts["closures"] > 10 for counts in net.stats().values()):
        time.sleep(0.1)
    return taken


@dc.at("C")
def there(n: int) -> int:
    return resident_bytes() if n == 0 else back(n - 1)


@dc.at("D")
def back(n: int) -> int:
    return there(n)


def parked_bytes(depth: int = 5000) -> float:
    before = there(1)
    return (there(depth) - before) / depth


def call_ratio() -> float:
    """Over a Ray actor call, as two networks cannot be timed turn by turn."""
    actor = Plain.remote()
    ours = partial(count_up, successor_on_b)
    peer = partial(count_up, lambda n: ray.get(actor.successor.remote(n)))
    assert ours() == peer()
    return statistics.median(seconds(ours) / seconds(peer) for _ in range(TURNS))


def main() -> None:
    names = [chr(ord("A") + n) for n in range(16)]
    print("| job | size | time | memory | at ten times: time | memory |\n|---|--:|--:|--:|--:|--:|")
    with dc.connect(names[:2], local=True) as net:
        with_two = call_ratio()
        for name, job, size, locus in JOBS:
            times, peaks = [], []
            for work in map(job, (size, 10 * size)):
                times.append(statistics.median(settled(net, work) for _ in range(3)))
                peaks.append(peak_bytes(work, locus))
            small = f"{size:,} | {duration(times[0])} | {peaks[0] / 1e6:.1f} MB"
            growth = f"×{times[1] / times[0]:.1f} | ×{peaks[1] / peaks[0]:.1f}"
            print(f"| {name} | {small} | {growth} |", flush=True)
    with dc.connect(names, local=True):
        assert [dc.at(name)(successor)(1) for name in names] == [2] * 16
        print(f"\nOne call over Ray's: {with_two:.2f} with 2 loci, {call_ratio():.2f} with 16.")
        clocks = [dc.at(name)(time.process_time) for name in names]
        before = sum(clock() for clock in clocks)
        time.sleep(10)
        idle = (sum(clock() for clock in clocks) - before) / 10 / len(names)
        memory = dc.at("P")(resident_bytes)() / 1e6
        print(f"An idle node: {memory:.0f} MB resident, {idle:.2%} of a core.")
        print(f"A parked continuation: {parked_bytes() / 1e3:.1f} kB resident.\n")
    pools.main()


if __name__ == "__main__":
    main()
