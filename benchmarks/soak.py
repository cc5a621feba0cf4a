"""python -m benchmarks.soak: resident memory must grow by less than 10% after the warm-up."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import dcesh_ray as dc
from benchmarks.harness import resident_bytes

CLOSURES, RUNS, BATCH = 1_000_000, 10_000, 500
NODES = ["driver", "A", "B", "C"]

NOTEBOOK: dict[str, Any] = {"dc": dc}
CELL = """
offset = {n}

@dc.at("A")
def redefined(depth):
    return redefined(depth - 1) if depth else on_c(offset)

@dc.at("C")
def on_c(x):
    return x + offset

result = redefined(1)
"""


@dc.at("A")
def make_and_pass(count: int) -> int:
    return pass_on([lambda n=n: n for n in range(count)])[-1]()


@dc.at("B")
def pass_on(closures: list[Any]) -> list[Any]:
    return use_one(closures)


@dc.at("C")
def use_one(closures: list[Any]) -> list[Any]:
    return closures[closures[0]() :]


def closures_go_round(count: int) -> None:
    for _ in range(count // BATCH):
        assert make_and_pass(BATCH) == BATCH - 1


def runs_and_redefinitions(count: int) -> None:
    net = dc.connect(NODES[1:], local=True)
    for n in range(count):
        assert net.run(f"let f = {{λx. x + {n}}} @ B in f(1) @ C") == n + 1
        exec(CELL.format(n=n), NOTEBOOK)
        assert NOTEBOOK["result"] == 2 * n


def soak(name: str, work: Callable[[int], None], count: int) -> bool:
    def measure() -> list[int]:
        time.sleep(0.5)
        return [dc.at(node)(resident_bytes)() for node in NODES]

    work(count // 5)
    before = measure()
    work(count)
    growth = [after / start - 1 for start, after in zip(before, measure(), strict=True)]
    print(f"{count:,} {name}:", ", ".join(map("{} {:+.1%}".format, NODES, growth)), flush=True)
    return max(growth) < 0.1


if __name__ == "__main__":
    with dc.connect(NODES[1:], local=True):
        held = [
            soak("closures round three loci", closures_go_round, CLOSURES),
            soak("runs and redefinitions", runs_and_redefinitions, RUNS),
        ]
    sys.exit(0 if all(held) else "memory grew by 10% or more")
