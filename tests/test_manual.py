"""The examples, and the code in the README and the docs, run as they are written."""

import os
import re
import runpy
import sys
from pathlib import Path

import pytest

import dcesh_ray as dc
from dcesh_ray.language.builtins import show
from tests import processes
from tests.examples import EXAMPLES, SCRIPTS
from tests.memory import MemoryNetwork

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A `text` block straight after a program is what that program prints.
BLOCK = re.compile(r"^```(python|dcesh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


def blocks(language):
    return [
        pytest.param(found[2], found[3], id=f"{page.name}-{number}")
        for page in PAGES
        for number, found in enumerate(BLOCK.finditer(page.read_text(encoding="utf-8")))
        if found[1] == language
    ]


@pytest.mark.parametrize(("code", "output"), blocks("python"))
def test_python_in_the_manual_prints_what_the_manual_says(ray_address, capsys, code, output):
    dc.connect()
    exec(code, {"__name__": "__main__"})
    assert capsys.readouterr().out == (output or "")


@pytest.mark.parametrize(("code", "output"), blocks("dcesh"))
def test_programs_in_the_manual_run(code, output):
    names = dict.fromkeys(["main", *re.findall(r"@ (?!any\b)(\w+)", code)])
    result = show(MemoryNetwork(names | {"workers": 2}).run(code))
    assert result + "\n" == output if output else result


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_runs_on_a_laptop(ray_address, capsys, monkeypatch, name):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert capsys.readouterr() == (SCRIPTS[name][1], "")


@pytest.mark.parametrize(("name", "value"), [("paper.dcesh", 720), ("queens.dcesh", 92)])
def test_an_example_program_gives_its_value(net, name, value):
    assert net.run(EXAMPLES / name) == value


def test_the_tests_in_the_manual_pass(tmp_path):
    page = (ROOT / "docs/testing.md").read_text(encoding="utf-8")
    for name, code in re.findall(r"^```py\n# (\w+\.py)\n(.*?)^```", page, re.M | re.S):
        (tmp_path / name).write_text(code)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "pytest_dcesh", "-W", "error"]
    done = processes.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0 and "3 passed" in done.stdout, done.stdout + done.stderr


def test_links_in_the_manual_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), (page.name, link)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in anchors, (page.name, link)
