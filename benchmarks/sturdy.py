"""Calls through rebuilt and durable handles, and saving a large model."""

from __future__ import annotations

import importlib
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray

import dcesh_ray as dc
from benchmarks.harness import Row

CALLS, AT_ONCE, WEIGHT_BYTES = 200, 2000, 500 * 10**6


class Counter:
    count = 0

    def bump(self) -> int:
        self.count += 1
        return self.count


def write_and_sync(path: Path, write: Any) -> None:
    """Replace a file so that a crash leaves the old one or, once this returns, the new one."""
    with open(draft := path.with_suffix(".draft"), "wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)
    # Until the folder is synced, a power cut can undo the rename.
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@ray.remote(num_cpus=0)
class SyncingCounter(Counter):
    def __init__(self, path: Path) -> None:
        self.path = path

    def bump(self) -> int:
        self.count += 1
        write_and_sync(self.path, lambda file: pickle.dump(self.count, file))
        return self.count


class Model:
    def __init__(self) -> None:
        self.weights = [
            importlib.import_module("torch").rand(WEIGHT_BYTES // 40) for _ in range(10)
        ]

    def step(self, path: Path | None = None) -> None:
        self.weights[0][0] += 1
        if path is not None:
            write_and_sync(
                path, lambda file: importlib.import_module("torch").save(self.weights, file)
            )


def workflow_row(folder: Path, ours: Any) -> Iterator[Row]:
    """DBOS is no dependency of ours, so its row appears only if it is installed."""
    try:
        dbos = importlib.import_module("dbos").DBOS
    except ImportError:
        return
    url = f"sqlite:///{folder}/dbos.sqlite"
    dbos(
        config={
            "name": "bench",
            "system_database_url": url,
            "log_level": "ERROR",
            "run_admin_server": False,
        }
    )
    counter = Counter()
    step = dbos.step(name="bump")(lambda: counter.bump())
    bump = dbos.workflow(name="call")(lambda: step())
    dbos.launch()
    yield Row("a durable call, beside DBOS", repeated(ours.bump), repeated(bump), 0.25, CALLS)
    dbos.destroy()


def repeated(call: Any) -> Any:
    return lambda: [call() for _ in range(CALLS)]


def rows(folder: Path) -> Iterator[Row]:
    pinned = dc.at("A")(Counter)
    rebuilt, plain = dc.at("A", rebuild=True)(Counter)(), pinned()
    name = "a call through a rebuilt handle"
    yield Row(name, repeated(rebuilt.bump), repeated(plain.bump), 1.05, CALLS)
    ours, peer = dc.durable("one", pinned), SyncingCounter.remote(folder / "one")
    yield Row(
        "a durable call",
        repeated(ours.bump),
        repeated(lambda: ray.get(peer.bump.remote())),
        1.3,
        CALLS,
    )
    many, its_peer = dc.durable("many", pinned), SyncingCounter.remote(folder / "many")
    yield Row(
        f"{AT_ONCE:,} durable calls at once",
        lambda: [job.result() for job in [dc.submit(many.bump) for _ in range(AT_ONCE)]],
        lambda: ray.get([its_peer.bump.remote() for _ in range(AT_ONCE)]),
        0.1,
        AT_ONCE,
    )
    yield from workflow_row(folder, dc.durable("workflow", pinned))
    saved, kept = dc.durable("model", dc.at("B")(Model)), dc.at("B")(Model)()
    yield Row("saving 500 MB of weights", saved.step, lambda: kept.step(folder / "model"), 1.2)
