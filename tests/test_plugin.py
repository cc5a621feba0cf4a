"""The pytest plugin, in a pytest of its own."""

import os
import sys
from pathlib import Path

import pytest

from tests import processes

ROOT = Path(__file__).parents[1]
TESTS = """
import os, sys
import pytest
import dcesh_ray as dc

@dc.at("db")
class Counter:
    calls = 0
    def count(self):
        self.calls += 1
        return self.calls

def test_that_leaves_a_network_open(dcesh_network):
    other = dc.connect(["other"])
    assert (dc.at("other")(os.getpid)() != os.getpid()) == ON_RAY

@pytest.mark.parametrize("turn", range(2))
def test_starts_empty(dcesh_network, turn):
    assert "key" not in dcesh_network.shared
    dcesh_network.shared["key"] = turn
    assert Counter().count() == 1
    assert dc.durable("turns", dc.at("db")(list), [turn])[0] == turn
    assert (dc.at("db")(os.getpid)() != os.getpid()) == ON_RAY == ("ray" in sys.modules)

class TestWithATopology:
    @pytest.fixture
    def dcesh_topology(self):
        return {"loci": {"pool": {"replicas": 2, "num_gpus": 8}}}

    def test_has_its_pool(self, dcesh_network):
        assert dc.loci("pool") == ["pool/0", "pool/1"]
"""


def run_pytest(folder, tests, *options):
    (folder / "test_it.py").write_text(tests)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "pytest_dcesh", *options]
    done = processes.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_loading_the_plugin_imports_neither_the_package_nor_ray(tmp_path):
    tests = """
import sys

def test_it():
    assert {"pytest_dcesh", "dcesh_ray", "ray"} & sys.modules.keys() == {"pytest_dcesh"}
"""
    assert "1 passed" in run_pytest(tmp_path, tests, "--dcesh-ray")


def test_each_test_gets_a_clean_network_in_one_process(tmp_path):
    at_import = "ON_RAY = False\ndc.connect(in_process=True).shared['key'] = 0\n"
    tests = TESTS + at_import
    assert "2 passed" in run_pytest(tmp_path, tests, "-k", "starts_empty")
    assert "4 passed" in run_pytest(tmp_path, tests)


@pytest.mark.heavy
def test_with_an_option_the_networks_share_one_ray(tmp_path):
    one_ray = """
ON_RAY, rays = True, set()

@pytest.fixture(autouse=True)
def on_one_ray(dcesh_network):
    import ray
    rays.add(ray.get_runtime_context().get_node_id())
    assert len(rays) == 1
"""
    assert "4 passed" in run_pytest(tmp_path, TESTS + one_ray, "--dcesh-ray")


def test_the_handles_of_a_wider_fixture_say_what_closed_their_network(tmp_path):
    tests = """
import pytest
import dcesh_ray as dc

@pytest.fixture(scope="module")
def rows():
    with dc.connect(in_process=True):
        yield dc.at("db")(dc.ref)([])

def test_it(rows, dcesh_network):
    with pytest.raises(dc.DceshError, match="`dcesh_network` has closed"):
        rows.append(1)
"""
    assert "1 passed" in run_pytest(tmp_path, tests)


def test_timeouts_and_batches_count_real_time_under_a_frozen_clock(tmp_path):
    tests = """
import threading
import pytest
from freezegun import freeze_time
import dcesh_ray as dc

@dc.at("db")
@dc.batch(batch_wait_timeout_s=0.05)
def doubled(numbers):
    return [2 * each for each in numbers]

@freeze_time("2020-01-01")
def test_it(dcesh_network):
    assert doubled(2) == 4
    event = dc.ref(threading.Event())
    with pytest.raises(TimeoutError), dc.timeout(0.1):
        dc.at("db")(lambda event: event.wait())(event)
    event.set()
"""
    assert "1 passed" in run_pytest(tmp_path, tests)
