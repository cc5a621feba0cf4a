"""A file that is run and the same file imported are one module to a saved object."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests import processes

ROOT = Path(__file__).parents[2]
APP = """
import enum, sys
import dcesh_ray as dc

class State(enum.Enum):
    OPEN = 1

@dc.at("db")
class Tickets(list):
    def count_open(self):
        return self.count(State.OPEN)

@dc.at("db")
def board():
    return []

def main():
    dc.connect(in_process=sys.argv[1] == "here")
    tickets = dc.durable("tickets", Tickets)
    lists = [tickets, dc.durable("board", board), dc.durable("list", dc.at("db")(list))]
    for each in lists:
        each.append(State.OPEN)
    print(tickets.count_open(), *(each.count(State.OPEN) for each in lists))

if __name__ == "__main__":
    main()
"""
# The tool has a class of the same name, which the saves of the script must not be taken to mean.
TOOL = "import enum, {0}\nState = enum.Enum('State', 'OPEN')\n{0}.main()\n"


def run(folder, *args):
    env = os.environ | {"PYTHONPATH": str(ROOT), "DCESH_IN_PROCESS": "0"}
    done = processes.run([sys.executable, *args], cwd=folder, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("where", ["here", pytest.param("ray", marks=pytest.mark.heavy)])
@pytest.mark.parametrize("module", ["app", "pkg.app"])
def test_a_script_and_its_import_find_the_same_classes(tmp_path, module, where):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "pkg" / "__init__.py").touch()
    (tmp_path / f"{module.replace('.', '/')}.py").write_text(APP)
    (tmp_path / "tool.py").write_text(TOOL.format(module))
    script = ["app.py"] if module == "app" else ["-m", module]
    for count, command in enumerate([script, ["tool.py"], script], 1):
        assert run(tmp_path, *command, where).split() == [str(count)] * 4


def test_a_module_that_only_shares_the_scripts_name_stays_apart(tmp_path):
    (tmp_path / "pkg").mkdir()
    (tmp_path / "app.py").write_text("class Row: ...")
    (tmp_path / "pkg" / "app.py").write_text(
        "import app, dcesh_ray as dc\n"
        "class Row: ...\n"
        "for _ in range(2):\n"
        "    with dc.connect(in_process=True):\n"
        "        rows = dc.durable('rows', dc.at('db')(list), [app.Row(), Row()])\n"
        "        print([type(row).__module__ for row in dc.fetch(rows)])\n"
    )
    assert run(tmp_path, "-m", "pkg.app").splitlines() == ["['app', '__main__']"] * 2


def test_a_save_that_an_earlier_releases_script_wrote_opens_by_import(tmp_path):
    sample = Path(__file__).parent / "format-1"
    shutil.copytree(sample / "store", tmp_path / ".dcesh")
    shutil.copy(sample / "program.py", tmp_path / "app.py")
    run(tmp_path, "-c", "class Row: ...\nimport app", "check")


def test_a_scripts_class_that_its_name_does_not_lead_to_is_refused(tmp_path):
    code = """if True:
        import collections, dcesh_ray as dc
        dc.connect(in_process=True)
        Point = collections.namedtuple("P", "x")
        try:
            dc.durable("rows", dc.at("db")(list), [Point(1)])
        except dc.TransferError as error:
            print(error)
    """
    assert "`P` of `__main__` cannot be found by its name" in run(tmp_path, "-c", code)
