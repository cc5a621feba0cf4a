"""`dcesh run` as users start it: a process of its own, on real Ray."""

import json
import os
import signal
from pathlib import Path

import pytest

from tests.processes import DCESH, family, free_port, python_without, run, start, survivors

ROOT = Path(__file__).parents[2]
GUARD = """
def guard(path):
    try:
        print("started", flush=True)
        while True:
            pass
    finally:
        open(path, "w").close()
"""


@pytest.fixture
def command(ray_address, tmp_path):
    def command(program, *arguments):
        (tmp_path / "p.dcesh").write_text(program)
        return [*DCESH, "run", tmp_path / "p.dcesh", "--address", ray_address, *arguments]

    return command


def test_the_demo_prints_in_program_order_and_nothing_of_rays(ray_address):
    demo = ["run", "examples/demo.dcesh", "-t", "cluster/laptop.yaml", "--address", ray_address]
    done = run([*DCESH, *demo], cwd=ROOT)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "db: reading the orders",
        "app: is 120 over 100?",
        "app: is 80 over 100?",
        "app: is 310 over 100?",
        "worker: adding up [120, 310]",
        "430",
    ]


def test_json_holds_only_the_value_and_the_programs_messages(command):
    given = {"3": 3, '[1, "é"]': [1, "é"], "a=b": "a=b", "NaN": "NaN", "": "", "007": "007"}
    arguments = [f"--arg={name}={text}" for name, text in zip("abcdef", given, strict=True)]
    done = run(command('{print("hello"); [a, b, c, d, e, f]} @ A', "--json", *arguments))
    assert json.loads(done.stdout) == {"value": list(given.values()), "messages": 2}
    assert (done.returncode, done.stderr) == (0, "hello\n")


def test_a_failure_shows_only_the_programs_frames_and_is_traced(command, tmp_path):
    trace = tmp_path / "trace.json"
    done = run(command("let apply f @ A = f(0) in\napply(λn. 1 // n)", "--trace", trace))
    assert (done.returncode, done.stdout) == (1, "")
    frames = [line for line in done.stderr.splitlines() if line.startswith("  File ")]
    assert all("p.dcesh" in frame for frame in frames)
    assert any("line 1" in frame and frame.endswith("@ A") for frame in frames)
    assert "line 2" in frames[-1]
    assert done.stderr.splitlines()[-1].startswith("ZeroDivisionError")
    assert "APPL" in trace.read_text()


def test_a_timeout_cancels_the_program_and_runs_its_finally_blocks(command, tmp_path):
    (tmp_path / "work.py").write_text(GUARD)
    flag = tmp_path / "unwound"
    done = run(command('python("work:guard")(path)', f"--arg=path={flag}", "--timeout=1.5"))
    assert (done.returncode, done.stderr) == (124, "dcesh: timed out after 1.5 s\n")
    assert done.stdout == "started\n"
    assert flag.exists()


def test_a_lost_node_exits_with_3(command):
    done = run(command('python("os:_exit")(1)'))
    assert (done.returncode, done.stdout) == (3, "")
    assert "locus `main` was lost" in done.stderr
    assert "dcesh_ray/" not in done.stderr


def test_a_dead_address_exits_with_3():
    address = f"127.0.0.1:{free_port()}"
    done = run([*DCESH, "run", "-", "--address", address], input="1")
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.startswith(f"dcesh: cannot connect to Ray at {address}")


def test_a_closed_pipe_stops_an_endless_program(command):
    with start(command("let rec loop n = print(n); loop(n + 1) in loop(0)")) as process:
        try:
            assert process.stdout.readline() == "0\n"
            process.stdout.close()
            assert (process.wait(60), process.stderr.read()) == (141, "")
        finally:
            process.kill()


@pytest.mark.heavy
def test_ctrl_c_unwinds_a_local_run_of_any_topology_and_leaves_nothing(tmp_path):
    (tmp_path / "work.py").write_text(GUARD)
    (tmp_path / "p.dcesh").write_text('python("work:guard")(path) @ gpu')
    flag = tmp_path / "unwound"
    arguments = ["-t", ROOT / "cluster/gpu-edge.yaml", "--local", f"--arg=path={flag}"]
    # What `pip install dcesh-ray` gives: none of Ray's extras.
    minimal = python_without(tmp_path / "minimal", "grpc", "aiohttp", "numpy", "pydantic")
    command = [minimal, "-m", "dcesh_ray", "run", tmp_path / "p.dcesh", *arguments]
    with start(command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        try:
            assert process.stdout.readline() == "started\n", process.stderr.read()
            started = family(process.pid)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, out, err.strip()) == (130, "", "dcesh: interrupted")
    assert flag.exists()
    assert len(started) > 4
    assert survivors(started) == []
