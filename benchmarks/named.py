"""A named network: its calls, its writes to `shared`, and its return from its record."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import ray

import dcesh_ray as dc
from benchmarks.harness import Row, duration
from benchmarks.sturdy import Counter
from dcesh_ray._network import node_of

NAME, CALLS, ENTRIES, JOBS = f"benchmark-{os.getpid()}", 200, 10_000, 100
TOPOLOGY = {"loci": {"A": {}, "jobs": {"max_concurrency": JOBS}}}


@ray.remote(num_cpus=0)
class Echo:
    def echo(self, value: int) -> int:
        return value


def idle() -> None:
    while True:
        time.sleep(1)


def repeated(action: Callable[[int], object]) -> Callable[[], None]:
    def run() -> None:
        for number in range(CALLS):
            action(number)

    return run


def seconds_to_come_back(net: Any) -> float:
    """Time from the keeper's death until this driver's next call has returned."""
    keeper = ray.get_actor(NAME, namespace="dcesh")
    first, pid = node_of(net), ray.get(keeper.__ray_call__.remote(lambda _: os.getpid()))
    started = time.perf_counter()
    os.kill(pid, signal.SIGKILL)
    while node_of(net) is first:
        time.sleep(0.01)
    dc.at("A")(int)()
    return time.perf_counter() - started


def rows() -> Iterator[Row]:
    net = dc.connect(TOPOLOGY, local=True, name=NAME)
    try:
        yield from _rows(net)
    finally:
        dc.connect(name=NAME).stop()


def _rows(net: Any) -> Iterator[Row]:
    echo, actor = dc.at("A")(lambda value: value), Echo.remote()
    peer = repeated(lambda number: ray.get(actor.echo.remote(number)))
    yield Row("named: one call", repeated(echo), peer, None, CALLS)
    shared, counter = net.shared, dc.durable("counter", dc.at("A")(Counter))
    durable, names = repeated(lambda _: counter.bump()), map(str, count())
    assign = repeated(lambda number: shared.__setitem__("entry", number))
    add = repeated(lambda number: shared.__setitem__(next(names), number))
    yield Row("a write to `shared`, beside a durable call", assign, durable, 1, CALLS)
    yield Row("the same, for a new name", add, durable, 1, CALLS, rounds=5)
    while len(shared) < ENTRIES:
        add()
    yield Row(f"a write among {ENTRIES:,} entries", assign, durable, 1, CALLS)
    del net.saved["counter"]
    for number in range(JOBS):
        net.start(f"job-{number}", dc.at("jobs", retries=1)(idle))
    full = seconds_to_come_back(net)
    for number in range(JOBS):
        shared[f"job-{number}"].cancel()
    shared.clear()
    empty = seconds_to_come_back(net)
    more = f"{duration(full)} | {duration(empty)} | {duration(full - empty)} more | 5 s more"
    print(f"| back with {ENTRIES:,} entries and {JOBS} jobs, beside an empty network | {more} |")
