"""A locus follows its script's environment, working folder and seeds."""

import os
import sys
from pathlib import Path

import pytest

import dcesh_ray as dc
from tests import processes

read = dc.at("A")(lambda name: os.environ.get(name))


def test_a_call_sees_each_change_to_the_environment(net, monkeypatch):
    relayed = dc.at("B")(lambda name: read(name))
    assert read("STAGE") is None
    for value in ("test", "prod", "é=\n"):
        monkeypatch.setenv("STAGE", value)
        assert (relayed("STAGE"), read("STAGE")) == (value, value)
    monkeypatch.delenv("STAGE")
    assert read("STAGE") is None


@pytest.mark.needs_processes("ray")
def test_what_ray_the_topology_or_the_locus_has_set_stays(ray_address, monkeypatch):
    with dc.connect({"loci": {"A": {"runtime_env": {"env_vars": {"STAGE": "fixed"}}}}}):
        monkeypatch.setenv("OWN", "the driver's")
        dc.at("A")(lambda: os.environ.update(OWN="its own"))()
        names = ["STAGE", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "RAY_JOB_ID"]
        before = list(map(read, names))
        for name in (*names, "OTHER"):
            monkeypatch.setenv(name, "77")
        assert list(map(read, [*names, "OWN", "OTHER"])) == [*before, "its own", "77"]
        assert before[0] == "fixed"


def test_a_call_writes_in_the_scripts_working_folder(net, tmp_path, monkeypatch):
    write = dc.at("workers")(lambda text: Path("out.txt").write_text(text))
    for name in "ab":
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        write(name)
    assert [(tmp_path / name / "out.txt").read_text() for name in "ab"] == ["a", "b"]


def test_a_working_folder_that_has_been_deleted_stops_no_call(net, tmp_path, monkeypatch):
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()
    assert read("STAGE") is None


SEEDED = """
import random, sys, dcesh_ray as dc
import helper

def draws():
    with dc.connect(["a", "b"], address=sys.argv[1]):
        random.seed(0)
        draw = lambda: (random.random(), helper.draw(), hash("word"))
        return [dc.at(locus)(draw)() for locus in "ab"]

print(draws() + draws())
"""
HELPER = """
import numpy as np
np.random.seed(0)
def draw(): return np.random.rand()
"""


@pytest.mark.needs_processes("modules")
def test_a_seeded_script_repeats_with_another_stream_on_each_node(address, tmp_path):
    (tmp_path / "helper.py").write_text(HELPER)
    (tmp_path / "main.py").write_text(SEEDED)
    runs = [processes.run([sys.executable, tmp_path / "main.py", address]) for _ in range(2)]
    assert [run.stderr for run in runs] == ["", ""]
    first, second = ([*zip(*eval(run.stdout), strict=True)] for run in runs)
    assert first[:2] == second[:2]
    assert [len(set(column)) for column in first] == [4, 4, 1]


def test_all_nodes_agree_on_hash(net):
    loci = ["A", "B", *dc.loci("workers")]
    assert len({dc.at(locus)(lambda: hash("word"))() for locus in loci}) == 1
