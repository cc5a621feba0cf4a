"""Runs a Python program twice, with the marks doing nothing and for real, and compares.

`twice` runs a function of `dc` in this process, on the shared network. `script_twice` runs a
script in processes of its own, for programs that change modules or the process.
"""

import contextlib
import io
import os
import sys
import textwrap
from pathlib import Path

import pytest

import dcesh_ray
from tests import processes, unmarked


def observe(program, dc, kwargs):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        value = program(dc, **kwargs)
    return value, printed.getvalue()


def compare(program, **kwargs):
    """Gives the value that `program(dc, **kwargs)` has both ways. Its prints must agree too."""
    alone = observe(program, unmarked, kwargs)
    marked = observe(program, dcesh_ray, kwargs)
    assert marked == alone, (marked, alone)
    return alone[0]


def twice(expected, **parameters):
    """Makes a test of a program that gives `expected`, for each value of each parameter."""

    def make_test(program):
        def test(net, options):
            assert compare(program, **options) == expected

        cases = [{}]
        for name, values in parameters.items():
            cases = [{**case, name: value} for case in cases for value in values]
        ids = ["-".join(getattr(v, "__name__", str(v)) for v in case.values()) for case in cases]
        return pytest.mark.parametrize("options", cases, ids=ids)(test)

    return make_test


def environment_for(address):
    """Gives a script's environment. With no address, `mode` has asked for one process."""
    return os.environ | ({"RAY_ADDRESS": address} if address else {})


def script_twice(folder, address, script, **modules):
    """Gives what `script` prints both ways. `modules` are written beside it."""
    outputs = []
    for way in ("alone", "marked"):
        place = folder / way
        place.mkdir()
        for name, text in {"program": script, **modules}.items():
            (place / f"{name}.py").write_text(textwrap.dedent(text))
        if way == "alone":
            (place / "dcesh_ray.py").write_text(Path(unmarked.__file__).read_text())
        env = environment_for(address) | {"PYTHONDONTWRITEBYTECODE": "1"}
        done = processes.run([sys.executable, "program.py"], cwd=place, env=env)
        assert done.returncode == 0, done.stderr
        outputs.append(done.stdout)
    assert outputs[1] == outputs[0]
    return outputs[0]
