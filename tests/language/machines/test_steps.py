"""What `dcesh step` and `dcesh run --machine` print."""

import json
import signal
import subprocess
import sys
import tracemalloc
from itertools import islice

import pytest

from dcesh_ray._errors import ProgramError, SourceError
from dcesh_ray.cli.programs import print_steps, run_machine
from dcesh_ray.language.machines import MACHINES, Run, compile_for_machines
from dcesh_ray.language.machines.running import Display
from tests.generate import paper_program

EXAMPLE = "(λx. x) (λx y. x)"
OMEGA = "({λx. x x} @ A) ({λx. (λy. x x) 0} @ B)"


@pytest.fixture
def output(capsys):
    def output(command, text, machine, as_json=False, **names):
        command(text, "p.dcesh", machine, root="main", loci=None, names=names, as_json=as_json)
        lines = capsys.readouterr().out.splitlines()
        return list(map(json.loads, lines)) if as_json else lines

    return output


def test_the_papers_example_takes_the_papers_steps_on_ces(output):
    steps = output(print_steps, EXAMPLE, "ces", as_json=True)
    assert [(s["rule"], s["code"], s["env"], s["stack"]) for s in steps] == [
        ("CLOS", "CLOS (CLOS (VAR 1; RET); RET); APPL; END", [], ["λx"]),
        ("CLOS", "APPL; END", [], ["λx", "λx"]),
        ("APPL", "VAR 0; RET", ["λx"], ["cont"]),
        ("VAR", "RET", ["λx"], ["λx", "cont"]),
        ("RET", "END", [], ["λx"]),
    ]


def test_the_papers_example_takes_the_papers_steps_on_dcesh1(output):
    assert [" ".join(line.split()) for line in output(print_steps, EXAMPLE, "dcesh1")][1:] == [
        "CLOS main APPL; END e=[] s=[p2, p1] h=2 k=0",
        "APPL-send main → APPL p1 p2 k1 h=2 k=1",
        "APPL-receive main VAR 0; RET e=[p2] s=[k1] h=2 k=1",
        "VAR main RET e=[p2] s=[p2, k1] h=2 k=1",
        "RET-send main → RET k1 p2 h=2 k=1",
        "RET-receive main END e=[] s=[p2] h=2 k=1",
    ]


def test_a_json_step_has_the_message_and_the_cell_that_it_allocated(output):
    assert output(print_steps, "1 + 2 @ A", "dcesh", as_json=True)[1] == {
        **{"rule": "REMOTE-send", "node": "main", "code": None, "env": None, "stack": None},
        "heaps": {"closures": 0, "continuations": 1},
        "message": "REMOTE (LIT 2; RET) A k1@main",
        "allocated": {"code": "OP +; END", "env": [], "stack": [1]},
    }


@pytest.mark.parametrize("machine", MACHINES)
def test_each_step_is_one_line_of_at_most_100_columns(output, machine):
    text = f"{10**900} * 0 + {{{paper_program(1, ['A', 'a_locus_with_a_long_name' * 3])}}}"
    lines, records = (output(print_steps, text, machine, as_json) for as_json in (False, True))
    assert [line.split()[0] for line in lines] == [record["rule"] for record in records]
    assert max(map(len, lines)) <= 100


def test_a_result_prints_as_it_does_on_ray(output):
    assert output(run_machine, "{λx. x} @ A", "dcesh") == ["<function at A>"]
    assert output(run_machine, "{λx. x} @ A", "dcesh", as_json=True) == [
        {"value": {"function": "A"}, "messages": 2}
    ]
    assert output(run_machine, "-n @ A", "ces", as_json=True, n=3) == [{"value": -3, "messages": 0}]
    assert output(run_machine, "n * n", "cesh", n=10**3000) == ["1" + "0" * 6000]


@pytest.mark.parametrize("value", ["a", 1.5, True, [1]])
def test_an_argument_that_is_no_integer_is_refused(output, value):
    with pytest.raises(SourceError, match=r"--arg n=.*integers only"):
        output(run_machine, "n", "ces", n=value)


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("let n = 3 in\n{n 4} @ A", "2:2: .*needs a function"),
        ("if0 (λx. x) then 1 else 2", "1:1: .*needs a number"),
        ("(λx. x) + 0", "1:1: .*needs two numbers"),
        ("1 + 2 % 0", "1:5: .*division by zero"),
    ],
)
def test_a_stuck_machine_says_where_and_why(output, text, why, machine):
    with pytest.raises(ProgramError, match=f"^p.dcesh:{why}"):
        output(print_steps, text, machine)


@pytest.mark.parametrize("machine", MACHINES)
def test_a_late_step_takes_no_more_calls_or_memory_than_an_early_one(machine):
    program = compile_for_machines(OMEGA)
    steps, display = iter(Run(program, machine)), Display(program, machine, "main")

    def cost_after(skipped):
        next(islice(steps, skipped, None))
        calls, peaks = [], []
        for _ in range(60):
            tracemalloc.start()
            sys.setprofile(lambda *_: calls.append(None))
            transition = next(steps)
            display.line(transition), display.record(transition)
            sys.setprofile(None)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return len(calls), sorted(peaks)[-6]  # A list that grows moves now and then.

    (calls, peak), (late_calls, late_peak) = cost_after(500), cost_after(30_000)
    assert late_calls < 1.2 * calls
    assert late_peak < 2 * peak


@pytest.mark.parametrize(("how", "statuses"), [("close", (0, 141)), ("interrupt", (130,))])
def test_an_endless_program_is_streamed_and_stops_cleanly(tmp_path, how, statuses):
    (tmp_path / "p.dcesh").write_text(OMEGA, encoding="utf-8")
    command = [sys.executable, "-m", "dcesh_ray", "step", "p.dcesh", "--machine", "dcesh"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            assert process.stdout.readline().startswith(b"REMOTE-send")
            if how == "close":
                process.stdout.close()
            else:
                process.send_signal(signal.SIGINT)
                process.stdout.read()
            assert process.wait(30) in statuses
            assert b"Traceback" not in process.stderr.read()
        finally:
            process.kill()


def test_an_endless_run_times_out():
    command = [sys.executable, "-m", "dcesh_ray", "run", "-", "--machine=ces", "--timeout=0.3"]
    done = subprocess.run(command, input=OMEGA.encode(), capture_output=True, timeout=30)
    assert (done.returncode, done.stdout) == (124, b"")
