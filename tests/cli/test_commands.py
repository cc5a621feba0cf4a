"""The commands that need no Ray, run in this process."""

import io
import json
import subprocess
import sys

import pytest

from dcesh_ray.cli import main
from tests.processes import DCESH, python, run

TWICE = "let twice f @ A = f(f(1)) in twice(λn. n + 20)\n"


@pytest.fixture
def dcesh(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.yaml").write_text("loci: [app, A]")
    digits = sys.get_int_max_str_digits()

    def dcesh(*arguments, program=TWICE):
        (tmp_path / "p.dcesh").write_text(program)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(program.encode())))
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, *capsys.readouterr()

    yield dcesh
    sys.set_int_max_str_digits(digits)


def test_check_says_what_it_found(dcesh):
    assert dcesh("check", "p.dcesh") == (0, "p.dcesh: ok; it runs on main, A\n", "")
    assert dcesh("check", "-", "-t", "t.yaml") == (0, "<stdin>: ok; it runs on app, A\n", "")
    assert dcesh("check", "-t", "t.yaml") == (0, "t.yaml: ok; its loci are app, A\n", "")


@pytest.mark.parametrize("command", [["check"], ["run"], ["run", "--machine", "dcesh"]])
def test_a_mistake_is_shown_at_its_place(dcesh, command):
    status, out, err = dcesh(*command, "p.dcesh", "-t", "t.yaml", program="1 +\n  2 @ apps")
    assert (status, out) == (2, "")
    assert err.startswith("p.dcesh:2:7: ")
    assert err.endswith("did you mean `app`?\n      2 @ apps\n          ^\n")


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["check"], "give a FILE"),
        (["check", "t.yaml"], "give it as -t t.yaml"),
        (["check", "-", "-t", "-"], "both be standard input"),
        (["run", "gone.dcesh"], "gone.dcesh: no such file"),
        (["run", "."], ".: this is a folder"),
        (["run", "p.dcesh", "-t", "gone.yaml"], "gone.yaml: no such file"),
        (["run", "p.dcesh", "--arg", "n"], "is not NAME=VALUE"),
        (["run", "p.dcesh", "--arg", "1=2"], "is not NAME=VALUE"),
        (["run", "p.dcesh", "--arg", "n=1", "--arg", "n=2"], "given twice"),
        (["run", "p.dcesh", "--arg", "n=" + "[" * 100_000], "nested too deeply"),
        (["run", "p.dcesh", "--timeout", "0"], "above 0"),
        (["run", "p.dcesh", "--timeout", "nan"], "above 0"),
        (["run", "p.dcesh", "--trace", "out.png"], ".html"),
        (["run", "p.dcesh", "--trace", "gone/out.html"], "gone"),
        (["run", "p.dcesh", "--machine", "ces", "--trace", "out.html"], "without Ray"),
        (["step", "p.dcesh"], "--machine"),
        (["rnu"], "No such command"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2(dcesh, arguments, says):
    status, out, err = dcesh(*arguments)
    assert (status, out) == (2, "")
    assert says in err
    assert "Traceback" not in err


def test_compile_shows_bytecode_or_python(dcesh):
    assert "APPL" in dcesh("compile", "p.dcesh")[1]
    status, text, _ = dcesh("compile", "p.dcesh", "--python")
    assert status == 0
    assert "def " in text
    compile(text, "generated", "exec")


def test_step_gives_one_object_a_line(dcesh):
    status, out, _ = dcesh("step", "p.dcesh", "--machine", "dcesh", "--json")
    steps = [json.loads(line) for line in out.splitlines()]
    assert status == 0
    assert {step["node"] for step in steps} == {"main", "A"}
    assert all(step["rule"] for step in steps)


def test_a_machine_takes_arguments(dcesh):
    assert dcesh("run", "-", "--machine=ces", "--arg=n=20", program="n + 1") == (0, "21\n", "")


def test_a_stuck_machine_exits_with_1_and_shows_the_place(dcesh):
    status, out, err = dcesh("run", "p.dcesh", "--machine=ces", program="1 + (λx. x)")
    assert (status, out) == (1, "")
    assert err.startswith("p.dcesh:1:1: stuck")


@pytest.mark.parametrize("command", ["run", "step"])
def test_a_machine_that_never_ends_times_out(command):
    endless = "let rec loop n = loop(n) in loop(0)"
    done = run([*DCESH, command, "-", "--machine", "ces", "--timeout", "0.1"], input=endless)
    assert (done.returncode, done.stderr) == (124, "dcesh: timed out after 0.1 s\n")


def test_a_closed_pipe_ends_the_command_quietly(tmp_path):
    (tmp_path / "p.dcesh").write_text("let rec loop n = loop(n) in loop(0)")
    command = [*DCESH, "step", tmp_path / "p.dcesh", "--machine", "ces"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline()
        process.stdout.close()
        assert (process.wait(30), process.stderr.read()) == (141, b"")


def test_only_a_sound_program_on_a_network_imports_ray(tmp_path):
    (tmp_path / "p.dcesh").write_text(TWICE)
    (tmp_path / "bad.dcesh").write_text("nope")
    (tmp_path / "t.yaml").write_text("loci: {app: {num_gpus: 1}, A: }")
    done = run(
        python("""
            import sys
            from dcesh_ray.cli import main

            for line in [
                "--help", "--version", "check p.dcesh -t t.yaml", "compile p.dcesh --python",
                "step p.dcesh --machine dcesh", "run p.dcesh --machine dcesh", "run bad.dcesh",
            ]:
                try:
                    main(line.split())
                except SystemExit as stop:
                    print("status", stop.code, "ray" in sys.modules)
        """),
        cwd=tmp_path,
    )
    statuses = [line for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == ["status 0 False"] * 6 + ["status 2 False"]
