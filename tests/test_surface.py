"""The public names are a promise."""

import inspect
import sys
from pathlib import Path

import dcesh_ray as dc
from tests import processes

PACKAGE = Path(dc.__file__).parent

ERRORS = ["SourceError", "TopologyError", "PlacementError", "ProgramError", "TransferError"]
SIGNATURES = {
    "connect": "(topology=None, *, address=None, local=False, name=None, in_process=False)",
    "stream": "(iterable, *, ahead=64)",
    "at": "(locus, *, retries=0, rebuild=False)",
    "durable": "(name, make, /, *args, **kwargs)",
    "checkpoint": "()",
    "timeout": "(seconds)",
    "ref": "(obj)",
    "fetch": "(r)",
    "live": "(obj)",
    "anywhere": "(f)",
    "here": "()",
    "loci": "(pool)",
    "submit": "(f, /, *args, **kwargs)",
    "parmap": "(f, items, *, progress=False, return_exceptions=False)",
    "batch": "(max_batch_size=10, batch_wait_timeout_s=0, *, split_on_error=False)",
    "broadcast": "(value)",
    "each": "(f, *, keep=False)",
}


def test_the_public_names_and_signatures_are_these():
    classes = [
        "ConflictError",
        "DceshError",
        "NodeLostError",
        *ERRORS,
        "Executor",
        "Job",
        "Network",
        "LostChangeWarning",
    ]
    assert sorted(dc.__all__) == sorted([*classes, *SIGNATURES])
    for name, expected in SIGNATURES.items():
        parameters = inspect.signature(getattr(dc, name)).parameters.values()
        assert (
            str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])) == expected
        )
    methods = [name for name in dir(dc.Network) if not name.startswith("_")]
    assert methods == [
        "apply",
        "close",
        "resize",
        "run",
        "saved",
        "shared",
        "start",
        "stats",
        "status",
        "stop",
        "trace",
    ]
    assert all(issubclass(getattr(dc, name), dc.DceshError) for name in [*ERRORS, "NodeLostError"])


TYPED = """
from collections.abc import Iterator
from concurrent import futures
from typing import Any, assert_type

import dcesh_ray as dc

@dc.at("A")
def double(n: int) -> int: return 2 * n

@dc.at("A")
async def spell(n: int) -> str: return str(n)

@dc.at("A")
def count(n: int) -> Iterator[int]: yield from range(n)

@dc.at("A")
def untyped(n: int) -> Any: return n

@dc.at("A")
class Model:
    def predict(self, x: float) -> float: return x

async def main() -> None:
    assert_type(await spell(1), str)
    assert_type(await dc.submit(spell, 1), str)

with dc.connect(in_process=True) as network, dc.Executor("A") as executor, dc.timeout(60):
    usual: futures.Executor = executor
    assert_type(network, dc.Network)
    results = [
        (assert_type(dc.submit(double, 1), dc.Job[int]).result(), 2),
        (assert_type(dc.submit(spell, 1), dc.Job[str]).result(), "1"),
        (assert_type(dc.submit(untyped, 1), dc.Job[Any]).result(), 1),
        (assert_type(dc.parmap(double, [1]), list[int]), [2]),
        (assert_type(dc.parmap(spell, [1]), list[str]), ["1"]),
        (assert_type(network.start("double", double, 1), dc.Job[int]).result(), 2),
        (assert_type(network.start("spell", spell, 1), dc.Job[str]).result(), "1"),
        (assert_type(executor.submit(double, 1), dc.Job[int]).result(), 2),
        (assert_type(executor.submit(spell, 1), dc.Job[str]).result(), "1"),
        (assert_type(list(executor.map(double, [1])), list[int]), [2]),
        (assert_type(list(executor.map(spell, [1])), list[str]), ["1"]),
        (assert_type(list(dc.stream(count(2))), list[int]), [0, 1]),
        (assert_type(Model().predict(0.5), float), 0.5),
        (assert_type(dc.fetch(dc.ref([1])), list[int]), [1]),
        (assert_type(dc.anywhere(abs)(-1), int), 1),
        (assert_type(dc.loci("A"), list[str]), ["A"]),
        (assert_type(dc.here(), str), "driver"),
    ]
    assert all(found == expected for found, expected in results), results

def mistakes() -> None:
    double("two")  # wrong
    text: str = dc.submit(double, 2).result()  # wrong
    dc.submit(spell, "two")  # wrong
    dc.parmap(spell, ["two"])  # wrong
    network.start("spell", spell)  # wrong
"""


def test_a_type_checker_knows_the_types_that_calls_really_give(tmp_path):
    (tmp_path / "user.py").write_text(TYPED)
    assert (PACKAGE / "py.typed").exists()
    ran = processes.run([sys.executable, tmp_path / "user.py"])
    assert ran.returncode == 0, ran.stderr
    done = processes.run([sys.executable, "-m", "mypy", tmp_path / "user.py"], cwd=PACKAGE.parent)
    errors = {int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error:" in line}
    wrong = {n for n, line in enumerate(TYPED.splitlines(), 1) if line.endswith("# wrong")}
    assert errors == wrong, done.stdout
