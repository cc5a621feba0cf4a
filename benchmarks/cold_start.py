"""From a new process to the first result on each of three nodes."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.harness import Row

OURS = """
import dcesh_ray as dc
network = dc.connect(["A", "B", "C"], local=True)
print(network.run("[1 @ A, 1 @ B, 1 @ C]"), flush=True)
"""

PEER = """
import os
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
import ray
ray.init("local", include_dashboard=False, logging_level="ERROR")

@ray.remote(num_cpus=0)
class Actor:
    def one(self):
        return 1

actors = [Actor.remote() for _ in range(3)]
print(ray.get([actor.one.remote() for actor in actors]), flush=True)
"""


def rows() -> Iterator[Row]:
    running: list[subprocess.Popen[str]] = []

    def first_line(script: str) -> str:
        command = [sys.executable, "-c", script]
        running.append(process := subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        assert process.stdout is not None
        return process.stdout.readline()

    def let_end() -> None:
        while running:
            running.pop().communicate()

    name = "cold start to the first result, three loci"
    yield Row(name, lambda: first_line(OURS), lambda: first_line(PEER), 1.15, 1, 5, let_end)
    let_end()
