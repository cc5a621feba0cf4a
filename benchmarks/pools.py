"""What a pool costs at several sizes. `benchmarks.growth` prints this too."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import dcesh_ray as dc
from benchmarks.harness import duration, seconds
from dcesh_ray.node import Node
from dcesh_ray.node.wire import DECODERS

SIZES_IN_ONE_PROCESS, SIZE_ON_RAY = (10, 100, 1000), 24
_POLL_SECONDS, _QUIET_SECONDS = 0.005, 0.1


@dc.at("pool")
def double(n: int) -> int:
    return 2 * n


@contextmanager
def counting_messages() -> Iterator[list[int]]:
    """Give a list that gains the number of messages in each batch that this process receives."""
    counts, receive = list[int](), Node.receive

    def count(node: Node, sender: Any, batch: Any, *more: Any) -> None:
        counts.append(len(DECODERS[batch[0][0]](batch[0])))
        receive(node, sender, batch, *more)

    with mock.patch.object(Node, "receive", count):
        yield counts


def wait_until(is_done: Callable[[], object]) -> None:
    while not is_done():
        time.sleep(_POLL_SECONDS)


def works_on(net: dc.Network, size: int) -> dict[str, Callable[[], object]]:
    node = net._node

    def lose_one() -> None:
        assert node.keeper is not None
        node.keeper.lose(node_id := node.roster.nodes["pool/0"], "a benchmark has ended it")
        wait_until(lambda: node_id in node.roster.dead and node.closures.has_forgotten_the_dead)

    def halve() -> None:
        net.resize("pool", size // 2)
        wait_until(lambda: len(node.roster.loci()) == size // 2)
        wait_until(lambda: node.closures.has_forgotten_the_dead)

    return {"parmap": lambda: dc.parmap(double, range(size)), "death": lose_one, "halving": halve}


def print_row(size: int, is_in_process: bool) -> None:
    with counting_messages() as counts:

        def cell(taken: float) -> str:
            time.sleep(_QUIET_SECONDS)
            messages, counts[:] = sum(counts), []
            return f"{duration(taken)}, {messages:,}" if is_in_process else duration(taken)

        began = time.perf_counter()
        topology = {"loci": {"pool": {"replicas": size}}}
        with dc.connect(topology, local=not is_in_process, in_process=is_in_process) as net:
            cells = [cell(time.perf_counter() - began)]
            works = works_on(net, size)
            works["parmap"]()  # Each replica loads the code.
            one_call = statistics.median(seconds(lambda: double(1), int) for _ in range(200))
            cell(0)
            cells += [cell(seconds(work, int)) for work in works.values()]
    where = "one process" if is_in_process else "Ray"
    print(f"| {size:,}, {where} | {duration(one_call)} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    print("A cell has the time and, in one process, the number of messages.\n")
    print("| replicas | one call | start | parmap | one death | halving |\n|---|" + "--:|" * 5)
    for size in SIZES_IN_ONE_PROCESS:
        print_row(size, is_in_process=True)
    print_row(SIZE_ON_RAY, is_in_process=False)


if __name__ == "__main__":
    main()
