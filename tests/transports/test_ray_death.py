"""A driver whose Ray is killed gets `NodeLostError`, lives on, and can connect again."""

import os
import textwrap

import pytest

from tests import processes

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

PRELUDE = """
import json, os, pathlib, time
import psutil
import dcesh_ray as dc

TOPOLOGY = {"loci": {"gpu": {"max_restarts": 1}, "pool": {"min_replicas": 0, "max_replicas": 1}}}

@dc.at("gpu", retries=1)
def echo(value, before=None):
    if before:
        before()
        time.sleep(200)
    return value

def outcome(call, *args):
    try:
        return call(*args)
    except dc.NodeLostError as error:
        return f"lost {error.locus}"

def kill(parent, *names):
    for child in psutil.Process(parent).children():
        if child.name() in names:
            child.kill()

def laptops_process():
    return json.loads((pathlib.Path.home() / ".dcesh/networks/lab.json").read_text())["pid"]

def survive(strike, **where):
    dc.connect(TOPOLOGY, **where).resize("pool", 0)
    queued = dc.submit(dc.at("pool")(int))
    print(outcome(echo, 1, strike), outcome(queued.result), sep=", ")
    print(outcome(echo, bytes(10**7)), outcome(dc.at("pool")(int)), sep=", ")
"""
LOST = "lost gpu, lost pool\n" * 2


def run(folder, code):
    env = {name: value for name, value in os.environ.items() if not name.startswith("RAY_A")}
    # Ray's own processes then give up on a dead GCS soon, and so would the driver's part of Ray.
    env |= {"HOME": str(folder), "RAY_gcs_rpc_server_reconnect_timeout_s": "5"}
    return processes.run(processes.python(PRELUDE + textwrap.dedent(code)), env=env)


def test_a_script_outlives_its_own_ray_and_starts_another(tmp_path):
    code = """
        survive(lambda: kill(None, "raylet", "gcs_server"), local=True)
        dc.connect(TOPOLOGY, local=True)
        print(echo("again"))
        echo(1, lambda: kill(None, "raylet"))
    """
    done = run(tmp_path, code)
    assert (done.returncode, done.stdout) == (1, LOST + "again\n"), done.stderr
    assert "NodeLostError: locus `gpu` was lost: the Ray on this machine has died" in done.stderr


def test_a_driver_outlives_the_head_of_a_ray_that_it_has_joined_and_the_name_is_freed(tmp_path):
    code = """
        survive(lambda: kill(laptops_process(), "gcs_server"), name="lab")
        dc.connect(TOPOLOGY, name="lab")
        print(echo("again"))
        print(outcome(echo, 1, lambda: os.kill(laptops_process(), 9)))
    """
    done = run(tmp_path, code)
    assert (done.returncode, done.stdout) == (0, LOST + "again\nlost gpu\n"), done.stderr
