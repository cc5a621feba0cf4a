"""Batches, a pool that wakes, and a broadcast array. The peer of the first two is Ray Serve."""

from __future__ import annotations

import asyncio
import importlib
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil
import ray

import dcesh_ray as dc
from benchmarks.harness import Row

TOPOLOGY = {
    "loci": {
        "A": None,
        "four": {"replicas": 4},
        "waking": {"min_replicas": 0, "max_replicas": 2, "downscale_delay_s": 0},
    }
}
CALLERS, CALLS, BURST, ARRAY_CALLS = 64, 640, 40, 1000


def model(xs: list[int]) -> list[int]:
    time.sleep(0.002)
    return xs


def nap(x: int) -> int:
    time.sleep(0.05)
    return x


def callers(count: int, calls: int, start: Any) -> Any:
    async def caller() -> int:
        return sum([await start(n) for n in range(calls // count)])

    async def main() -> list[int]:
        return await asyncio.gather(*(caller() for _ in range(count)))

    return lambda: asyncio.run(main())


def serve_rows(net: dc.Network) -> Iterator[Row]:
    """Ray Serve is no dependency of ours, so these rows appear only if it is installed."""
    try:
        serve = importlib.import_module("ray.serve")
    except ImportError:
        return
    quiet = {"logging_config": {"log_level": "ERROR", "enable_access_log": False}}
    shared = quiet | {"ray_actor_options": {"num_cpus": 0}}

    @serve.deployment(max_ongoing_requests=1000, **shared)
    class Batched:
        @serve.batch(max_batch_size=CALLERS, batch_wait_timeout_s=0)
        async def __call__(self, xs: list[int]) -> list[int]:
            time.sleep(0.002)
            return xs

    delays = {"upscale_delay_s": 0, "downscale_delay_s": 0, "metrics_interval_s": 0.2}
    bounds = {"min_replicas": 0, "max_replicas": 2, "look_back_period_s": 0.5}

    @serve.deployment(autoscaling_config=delays | bounds, max_ongoing_requests=2, **shared)
    def waking(x: int) -> int:
        time.sleep(0.05)
        return x

    serve.start(proxy_location="Disabled", **quiet)
    peer = serve.run(Batched.bind(), name="batched", route_prefix=None)
    ours = dc.at("A")(dc.batch(CALLERS)(model))
    for count, calls, target in (CALLERS, CALLS, 0.1), (1, 100, 0.3):
        both = [
            callers(count, calls, start) for start in (lambda n: dc.submit(ours, n), peer.remote)
        ]
        yield Row(f"a batched model of 2 ms, {count} at a time", *both, target, calls)

    def until_both_are_at_zero() -> None:
        def theirs() -> Any:
            return serve.status().applications["waking"].deployments["waking"].replica_states

        while any(theirs().values()) or any("waking" in name for name in net.status()):
            time.sleep(0.2)

    handle = serve.run(waking.bind(), name="waking", route_prefix=None)
    yield Row(
        f"a burst of {BURST} calls on a pool at zero",
        lambda: dc.parmap(dc.at("waking")(nap), range(BURST)),
        lambda: [each.result() for each in [handle.remote(n) for n in range(BURST)]],
        0.7,
        rest=until_both_are_at_zero,
    )
    serve.shutdown()


def peek(array: Any) -> float:
    return float(array[:: len(array) // 1000].sum())


@ray.remote(num_cpus=0)
class Reader:
    def peek(self, array: Any) -> float:
        return float(array[:: len(array) // 1000].sum())

    def read_all(self, array: Any) -> int:
        array.sum()
        return os.getpid()


def memory_of(pids: list[int]) -> int:
    """Add up what these processes use, with each shared page counted once."""
    return sum(psutil.Process(pid).memory_full_info().pss for pid in pids)


def rows(net: dc.Network) -> Iterator[Row]:
    yield from serve_rows(net)
    array, readers = np.ones(25_000_000), [Reader.remote() for _ in range(4)]
    replicas = [dc.at(name)(lambda a: (a.sum(), os.getpid())[1]) for name in dc.loci("four")]
    grown = []
    for share, read in (
        (dc.broadcast, lambda a: [each(a) for each in replicas]),
        (ray.put, lambda a: ray.get([each.read_all.remote(a) for each in readers])),
    ):
        before = memory_of(pids := [os.getpid(), *read(share(np.ones(9)))])
        read(shared := share(array))
        grown.append((memory_of(pids) - before, shared))
    (our_bytes, ours), (their_bytes, theirs) = grown
    cells = f"{our_bytes / 1e6:.0f} MB", f"{their_bytes / 1e6:.0f} MB"
    print("| one 200 MB array on four replicas: memory |", " | ".join(cells), end=" ")
    print(f"| {our_bytes / their_bytes:.2f} | 1.1 |")
    yield Row(
        f"{ARRAY_CALLS:,} calls with that array",
        lambda: dc.parmap(dc.at("four")(peek), [ours] * ARRAY_CALLS),
        lambda: ray.get([readers[n % 4].peek.remote(theirs) for n in range(ARRAY_CALLS)]),
        0.5,
        ARRAY_CALLS,
    )
