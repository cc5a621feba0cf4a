"""A network in one process, beside what a test costs with Ray actors."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from functools import partial

import ray

import dcesh_ray as dc
from benchmarks.calls import CALLS, TURNS, Plain, count_up, successor_on_b
from benchmarks.harness import Row
from dcesh_ray.transports.ray.session import open_session

LOCI = ["A", "B", "C"]


def fresh_network() -> None:
    dc.connect(LOCI, in_process=True).close()


def fresh_actors() -> None:
    actors = [Plain.remote() for _ in LOCI]
    ray.get([actor.successor.remote(0) for actor in actors])
    for actor in actors:
        ray.kill(actor)


def rows() -> Iterator[Row]:
    with closing(open_session(local=True)):
        name = "one process: start and close three loci"
        yield Row(name, fresh_network, fresh_actors, None, rounds=5, most_seconds=0.02)
        actor = Plain.remote()
        with dc.connect(LOCI, in_process=True):
            yield Row(
                "one process: one call",
                partial(count_up, successor_on_b),
                lambda: count_up(lambda n: ray.get(actor.successor.remote(n))),
                0.1,
                CALLS,
                TURNS,
            )
