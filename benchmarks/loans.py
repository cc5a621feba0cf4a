"""What it costs that a call works on its caller's data."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ray

import dcesh_ray as dc
from benchmarks.calls import CALLS, FAN_OUT, TURNS
from benchmarks.harness import Row, Seconds

CALLBACKS = 300
ELEMENTS = 100 * 10**6 // 8

CONFIG = {f"key {n}": n for n in range(20)}
TABLE: Any = None
LARGE: Any = None

plain = dc.at("A")(lambda n: n + 1)
reads_config = dc.at("A")(lambda n: n + CONFIG["key 1"])
reads_table = dc.at("A")(lambda n: n + int(TABLE["rows"][0]))
reads_large = dc.at("A")(lambda n: n + int(LARGE[0]))
plain_on_pool = dc.at("pool")(lambda n: n + 1)
reads_large_on_pool = dc.at("pool")(lambda n: n + int(LARGE[0]))
size = dc.at("A")(len)


@dc.at("A")
def report(held: Any, on_step: Callable[[int], object]) -> float:
    on_step(0)
    started = time.perf_counter()
    for step in range(CALLBACKS):
        on_step(step)
    return time.perf_counter() - started


@dc.at("A")
def bump(array: Any) -> None:
    array[5] += 1


@ray.remote(num_cpus=0)
class Plain:
    def successor(self, n: int) -> int:
        return n + 1

    def size(self, value: Any) -> int:
        return len(value)

    def size_of_copy(self, array: Any) -> int:
        return len(array.copy())

    def bump(self, array: Any) -> Any:
        array = array.copy()
        array[5] += 1
        return array


def many(call: Callable[[int], int]) -> int:
    return sum(map(call, range(CALLS)))


def rows(net: dc.Network) -> Iterator[Row]:
    global TABLE, LARGE
    peer: Any = Plain.remote()  # type: ignore[attr-defined]
    none = partial(many, plain)
    yield Row(
        "a call that reads a global dict of 20",
        partial(many, reads_config),
        none,
        1.1,
        CALLS,
        TURNS,
    )
    TABLE = dc.broadcast({"rows": [1] * 10**6, "array": np.ones(ELEMENTS)})
    yield Row(
        "a call that reads a `broadcast` of 100 MB",
        partial(many, reads_table),
        none,
        1.1,
        CALLS,
        TURNS,
    )
    TABLE, LARGE = None, np.ones(10 * ELEMENTS)
    reads_large(0)
    by_hand = partial(many, lambda n: ray.get(peer.successor.remote(n)))
    yield Row("one call, while 1 GB is on loan for others", none, by_hand, None, CALLS, TURNS)
    LARGE = np.ones(ELEMENTS)
    reads_large(0)
    yield Row(
        "`parmap` of 3,000 that read a 100 MB global",
        partial(dc.parmap, reads_large_on_pool, range(FAN_OUT)),
        partial(dc.parmap, plain_on_pool, range(FAN_OUT)),
        2,
        FAN_OUT,
    )
    for times in (1, 10):
        yield from _payload_rows(peer, times)
    steps: list[int] = []

    def reporting(held: Any) -> Seconds:
        steps.clear()
        return Seconds(report(held, steps.append))

    yield Row(
        "300 callbacks from a call that holds 100 MB",
        partial(reporting, LARGE),
        partial(reporting, None),
        1.1,
        CALLBACKS,
    )

    def bump_by_hand() -> None:
        LARGE[:] = ray.get(peer.bump.remote(LARGE))

    yield Row("one item changed in a 100 MB array", partial(bump, LARGE), bump_by_hand, None)
    LARGE = None


def _payload_rows(peer: Any, times: int) -> Iterator[Row]:
    """At a tenth of the size, and then at the whole, to show how the cost grows."""
    records = [{"id": n, "name": f"row {n}", "score": n / 2} for n in range(10_000 * times)]
    values = {
        f"{100_000 * times:,} numbers, only read": (list(range(100_000 * times)), peer.size, 1.25),
        f"{len(records):,} records, only read": (records, peer.size, 1.25),
        f"a {10 * times} MB array, only read": (
            np.ones(ELEMENTS // 10 * times),
            peer.size_of_copy,
            1.1,
        ),
    }
    for name, (value, method, target) in values.items():
        by_hand = partial(lambda m, v: ray.get(m.remote(v)), method, value)
        yield Row(name, partial(size, value), by_hand, target if times == 10 else None)
