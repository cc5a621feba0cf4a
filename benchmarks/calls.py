"""Calls, callbacks, payloads and streams, beside hand-written Ray."""

from __future__ import annotations

import importlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import ray

import dcesh_ray as dc
from benchmarks.harness import Row
from benchmarks.local_code import CASES

CALLS, DEPTH, FAN_OUT, ITEMS = 100, 200, 3000, 10_000
MODULES, GLOBALS = 200, 50
# A shared machine changes speed from second to second, so short rows take many short turns.
TURNS = 60


def successor(n: int) -> int:
    return n + 1


def count_up(step: Callable[[int], int]) -> int:
    n = 0
    for _ in range(CALLS):
        n = step(n)
    return n


def touch(array: Any) -> float:
    array[0] += 0  # This needs a writable array, and leaves the caller's as the peer does.
    return float(array[0] + array[-1])


def burn(n: int) -> int:
    return sum(i * i % 7 for i in range(n))


@ray.remote(num_cpus=0)
class Plain:
    def successor(self, n: int) -> int:
        return n + 1

    def count_up(self, other: Any) -> int:
        return count_up(lambda n: ray.get(other.successor.remote(n)))

    def touch(self, array: Any) -> float:
        return touch(array.copy())

    def stream(self, count: int) -> Iterator[int]:
        for n in range(count):  # noqa: UP028  (Ray calls `send`, which a range lacks)
            yield n

    def burn(self, n: int) -> int:
        return burn(n)


@ray.remote(num_cpus=0)
class Bouncer:
    """It must be async, or the first call back would hang."""

    async def meet(self, other: Any) -> None:
        self.other = other

    async def bounce(self, n: int) -> int:
        return 0 if n == 0 else 1 + await self.other.bounce.remote(n - 1)


successor_on_b = dc.at("B")(successor)
count_up_on_a = dc.at("A")(lambda: count_up(successor_on_b))
touch_on_a = dc.at("A")(touch)


@dc.at("A")
def count_on_a(count: int) -> Iterator[int]:
    yield from range(count)


def bouncer() -> Callable[[int, Any], int]:
    def bounce(n: int, back: Any) -> int:
        return 0 if n == 0 else 1 + back(n - 1, bounce)

    return bounce


def nested_callbacks() -> Callable[[], int]:
    return partial(dc.at("A")(bouncer)(), DEPTH, dc.at("B")(bouncer)())


def _nested_row(label: str, target: float) -> Row:
    ping, pong = Bouncer.remote(), Bouncer.remote()
    ray.get([ping.meet.remote(pong), pong.meet.remote(ping)])
    return Row(
        f"{label}callbacks nested {DEPTH} deep",
        nested_callbacks(),
        lambda: ray.get(ping.bounce.remote(DEPTH)),
        target,
        DEPTH,
        TURNS // 2,
    )


def local_rows(net: dc.Network) -> Iterator[Row]:
    for name, (source, peer) in CASES.items():
        # The peer runs in the same process as the program. Ours includes compiling and loading.
        yield Row(f"local code: {name}", partial(net.run, source), dc.at("A")(peer), 1.15)


def call_rows(net: dc.Network) -> Iterator[Row]:
    a, b = Plain.remote(), Plain.remote()

    def from_actor() -> int:
        return ray.get(a.count_up.remote(b))

    def from_driver() -> int:
        return count_up(lambda n: ray.get(b.successor.remote(n)))

    closure = net.run("{λn. n + 1} @ B")
    loop = net.run(f"let rec up n = if n == {CALLS} then n else up({{n + 1}} @ B) in up")
    for name, ours, peer, target in [
        ("locus to locus, Python", count_up_on_a, from_actor, 1.13),
        ("locus to locus, `.dcesh`", partial(loop, 0), from_actor, 1.13),
        ("driver to locus, Python", partial(count_up, successor_on_b), from_driver, 1.05),
        ("driver to locus, `.dcesh`", partial(count_up, closure), from_driver, 1.05),
    ]:
        yield Row(f"one call, {name}", ours, peer, target, CALLS, TURNS)

    yield _nested_row("", 0.6)

    def pipelined() -> list[int]:
        return ray.get([b.successor.remote(n) for n in range(FAN_OUT)])

    def submitted() -> list[int]:
        return [job.result() for job in [dc.submit(successor_on_b, n) for n in range(FAN_OUT)]]

    mapped = partial(dc.parmap, successor_on_b, range(FAN_OUT))
    yield Row(f"fan-out of {FAN_OUT:,}, `parmap`", mapped, pipelined, 0.08, FAN_OUT)
    yield Row(f"fan-out of {FAN_OUT:,}, `submit`", submitted, pipelined, 0.08, FAN_OUT)
    yield Row(
        f"{ITEMS:,} items from a generator",
        lambda: sum(count_on_a(ITEMS)),
        lambda: sum(ray.get(item) for item in a.stream.remote(ITEMS)),
        None,
        ITEMS,
        rounds=3,
    )


def direct_rows(net: dc.Network) -> Iterator[Row]:
    actor = Plain.remote()
    yield Row(
        "direct links: one call",
        partial(count_up, successor_on_b),
        lambda: count_up(lambda n: ray.get(actor.successor.remote(n))),
        0.17,
        CALLS,
        TURNS,
    )
    yield _nested_row("direct links: ", 0.2)


def module_rows(net: dc.Network, label: str) -> Iterator[Row]:
    """Time one call while the user has many modules, each with many globals."""
    actor, names = Plain.remote(), [f"bench_module_{n}" for n in range(MODULES)]
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            Path(folder, f"{name}.py").write_text("".join(f"G{n} = {n}\n" for n in range(GLOBALS)))
        sys.path.insert(0, folder)
        try:
            for name in names:
                importlib.import_module(name)
            yield Row(
                f"{label}one call, with {MODULES} modules of {GLOBALS} globals",
                partial(count_up, successor_on_b),
                lambda: count_up(lambda n: ray.get(actor.successor.remote(n))),
                0.17 if label else 1.05,
                CALLS,
                TURNS,
            )
        finally:
            sys.path.remove(folder)
            for name in names:
                sys.modules.pop(name, None)


def pool_rows(net: dc.Network) -> Iterator[Row]:
    # Both do the same work in one process in the same time, so this is the inverse of the ratio
    # of their speed-ups, and 0.9 of the peer's speed-up is 1.11.
    pool = ray.util.ActorPool([Plain.remote(), Plain.remote()])
    items = [400_000] * 24
    yield Row(
        "CPU-bound work on two replicas",
        partial(dc.parmap, dc.at("pool")(burn), items),
        lambda: list(pool.map(lambda actor, n: actor.burn.remote(n), items)),
        1.11,
    )
