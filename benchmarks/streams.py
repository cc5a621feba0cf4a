"""Streams, jobs that are passed on, and `Executor`."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import ray

import dcesh_ray as dc
from benchmarks.calls import ITEMS, Plain, count_on_a, touch
from benchmarks.harness import Row

FRAMES, FRAME_BYTES, PASSED_BYTES = 200, 10**6, 50 * 10**6


def frames() -> Iterator[Any]:
    for n in range(FRAMES):
        yield np.full(FRAME_BYTES, n, "uint8")


def large() -> Any:
    return np.ones(PASSED_BYTES // 8)


@ray.remote(num_cpus=0)
class Maker:
    def frames(self) -> Iterator[Any]:
        yield from frames()

    def large(self) -> Any:
        return large()


frames_on_a, large_on_a = dc.at("A")(frames), dc.at("A")(large)
use_on_b = dc.at("B")(lambda job: touch(job.result()))


def rows(net: dc.Network) -> Iterator[Row]:
    plain, maker = Plain.remote(), Maker.remote()
    yield Row(
        f"{ITEMS:,} small items through `stream`",
        lambda: sum(dc.stream(count_on_a(ITEMS))),
        lambda: sum(ray.get(item) for item in plain.stream.remote(ITEMS)),
        0.2,
        ITEMS,
        rounds=5,
    )
    yield Row(
        f"{FRAMES} frames of 1 MB through `stream`",
        lambda: sum(int(frame[-1]) for frame in dc.stream(frames_on_a())),
        lambda: sum(int(ray.get(frame)[-1]) for frame in maker.frames.remote()),
        1.1,
        FRAMES,
    )
    yield Row(
        "50 MB from locus to locus, as a `Job`",
        lambda: use_on_b(dc.submit(large_on_a)),
        lambda: ray.get(plain.touch.remote(maker.large.remote())),
        1.1,
        rounds=30,
    )
    spawning = multiprocessing.get_context("spawn")
    with dc.Executor("pool") as ours, ProcessPoolExecutor(2, spawning) as peer:
        yield Row(
            f"`Executor.map`, {ITEMS:,} small items",
            lambda: list(ours.map(abs, range(ITEMS))),
            lambda: list(peer.map(abs, range(ITEMS))),
            0.5,
            ITEMS,
            rounds=7,
        )
