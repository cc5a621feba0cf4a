"""Debuggers, coverage and profilers see a locus's code."""

import gc
import json
import os
import sys
import threading
import traceback
import weakref
from pathlib import Path

import pexpect
import pytest

import dcesh_ray as dc
from tests import processes

ROOT = Path(__file__).parents[1]
IN_PROCESS = {"PYTHONPATH": str(ROOT), "DCESH_IN_PROCESS": "1"}
STEP = """
import dcesh_ray as dc
SCALE = 2

@dc.at("gpu")
def step(n, then):
    doubled = SCALE * n
    {line}
    return doubled

def test_step():
    assert step(21, lambda: "called " + dc.here()) == 42
"""


@pytest.fixture
def network():
    with dc.connect(in_process=True) as network:
        yield network


def converse(folder, line, options, variables, exchanges):
    """Run a test in a terminal, and give each command at its prompt. Return the last output."""
    (folder / "test_step.py").write_text(STEP.format(line=line))
    arguments = ["-m", "pytest", "-q", "--color=no", *options]
    environment = os.environ | variables
    with pexpect.spawn(
        sys.executable, arguments, cwd=folder, env=environment, encoding="utf-8", timeout=90
    ) as terminal:
        for shown, command in exchanges:
            terminal.expect(r"\(Pdb[^)]*\) ")
            assert shown in terminal.before
            terminal.sendline(command)
        terminal.expect(pexpect.EOF)
        return terminal.before


AT_A_BREAKPOINT = [
    ("step()", "p doubled + SCALE, then()"),
    ("(44, 'called driver')", "c"),
]


def test_a_breakpoint_gives_a_prompt_under_pytest_in_one_process(tmp_path):
    assert "1 passed" in converse(tmp_path, "breakpoint()", [], IN_PROCESS, AT_A_BREAKPOINT)


def test_a_breakpoint_gives_a_prompt_under_pytest_on_ray(tmp_path, ray_address):
    on_ray = IN_PROCESS | {"DCESH_IN_PROCESS": "0", "RAY_ADDRESS": ray_address}
    assert "1 passed" in converse(tmp_path, "breakpoint()", [], on_ray, AT_A_BREAKPOINT)


@pytest.mark.heavy
def test_a_rank_of_a_group_stops_at_a_breakpoint(tmp_path, ray_address):
    group = "dc.connect({'loci': {'gpu': {'ranks': 2}}})"
    (tmp_path / "conftest.py").write_text(f"import dcesh_ray as dc; {group}")
    on_ray = IN_PROCESS | {"DCESH_IN_PROCESS": "0", "RAY_ADDRESS": ray_address}
    line = "dc.here() == 'gpu/1' and breakpoint()"
    exchanges = [("step()", "p doubled, dc.here()"), ("(42, 'gpu/1')", "c")]
    assert "1 passed" in converse(tmp_path, line, [], on_ray, exchanges)


def test_pytest_shows_the_variables_of_a_locus_after_a_failure(tmp_path):
    exchanges = [("doubled    = 42", AT_A_BREAKPOINT[0][1]), AT_A_BREAKPOINT[1]]
    assert "1 failed" in converse(tmp_path, "1 / 0", ["--pdb", "-l"], IN_PROCESS, exchanges)


class Thing:
    pass


def test_each_frame_of_a_traceback_and_of_its_cause_has_its_own_variables(network):
    @dc.at("B")
    def descend(depth):
        lock = threading.Lock()  # noqa: F841  (It could never be copied.)
        return descend(depth - 1) if depth else 1 / 0

    @dc.at("A")
    def explain(word):
        try:
            dc.at("C")(lambda: descend(100))()
        except ZeroDivisionError as error:
            raise ValueError(word) from error

    with pytest.raises(ValueError, match="why") as raised:
        explain("why")
    *_, (frame, _) = traceback.walk_tb(raised.tb)
    assert (frame.f_code.co_name, frame.f_locals["word"]) == ("explain @ A", "why")
    frames = [frame for frame, _ in traceback.walk_tb(raised.value.__cause__.__traceback__)]
    assert [frame.f_locals["depth"] for frame in frames[-3:]] == [2, 1, 0]
    assert (frames[-1].f_code.co_name, frames[-1].f_locals["lock"].locked()) == ("descend @ B", 0)


def test_a_locus_variables_live_just_as_long_as_the_exception(network):
    @dc.at("A")
    def fail():
        thing = Thing()
        weakref.finalize(thing, ended.set)
        raise ValueError

    gc.disable()
    try:
        ended.clear()
        try:
            fail()
        except ValueError:
            network.stats()
            assert not ended.is_set()
        assert ended.wait(10)
    finally:
        gc.enable()


ended = threading.Event()


def test_a_callback_that_holds_the_exception_is_still_collected(network):
    @dc.at("A")
    def fail(callback):
        raise ValueError

    def keep_the_error():
        errors = []

        def callback():
            return errors

        try:
            fail(callback)
        except ValueError as error:
            errors.append(error)
        return weakref.ref(callback)

    callback = keep_the_error()
    assert any(network.stats() and gc.collect() is not None and not callback() for _ in range(50))


MEASURED = {
    "main.py": """
import dcesh_ray as dc
import left, right

def report(n):
    doubled = right.double(n)
    return doubled + 1

assert left.relay(report, 3) == 21
assert dc.parmap(left.twice, range(5)) == dc.parmap(right.by_way_of_left, range(5))
print("done")
""",
    "left.py": """
import dcesh_ray as dc

@dc.at("A")
def relay(report, n):
    if n == 0:
        return 0
    total = report(n) + twice(1)
    total += dc.at("B")(lambda: relay(report, n - 1))()
    return total

@dc.at("A")
def twice(n):
    import right
    doubled = right.double(n)
    return doubled

@dc.at("A")
def unused():
    return "never"
""",
    "right.py": """
import dcesh_ray as dc
import left

@dc.at("B")
def double(n):
    return 2 * n

@dc.at("B")
def by_way_of_left(n):
    doubled = left.twice(n)
    return doubled
""",
}


@pytest.mark.parametrize("options", [[], ["--concurrency=thread,greenlet"]])
def test_coverage_counts_just_the_lines_and_branches_that_ran(tmp_path, options):
    for name, text in MEASURED.items():
        (tmp_path / name).write_text(text)
    for command in (["run", "--branch", "--source=.", *options, "main.py"], ["json", "-q"]):
        coverage = [sys.executable, "-m", "coverage", *command]
        done = processes.run(coverage, cwd=tmp_path, env=os.environ | IN_PROCESS)
        assert (done.returncode, done.stderr) == (0, "")
    files = json.loads((tmp_path / "coverage.json").read_text())["files"]
    missing = {name: f["missing_lines"] + f["missing_branches"] for name, f in files.items()}
    assert missing == {"main.py": [], "left.py": [20], "right.py": []}


def test_a_profiler_of_all_threads_sees_a_locus():
    @dc.at("A")
    def work():
        pass

    called = set()
    threading.setprofile(lambda frame, *_: called.add(frame.f_code.co_name))
    try:
        with dc.connect(["A"], in_process=True):
            work()
    finally:
        threading.setprofile(None)
    assert "work" in called
