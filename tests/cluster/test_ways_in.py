import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dcesh_ray import PlacementError
from dcesh_ray.transports.ray.address import fault_of, find_cluster, is_lasting
from tests.cluster.conftest import CLUSTER
from tests.processes import DCESH, python_without, run

TRAIN = """
    sys.path.insert(0, "own")
    import training_helpers

    @dc.at("gpu")
    def train(epochs, on_epoch):
        for epoch in range(epochs):
            if on_epoch(training_helpers.loss(epoch)) == "stop":
                return dc.here(), epoch, os.path.exists(dc.__file__)

    losses = []
    def on_epoch(loss):
        losses.append(loss)
        return "stop" if loss < 0.3 else None

    gpu = {"num_gpus": 1, "runtime_env": {"working_dir": "data"}}
    with dc.connect({"loci": {"gpu": gpu}}, address=sys.argv[1]):
        tell(train(10, on_epoch), losses, dc.at("gpu")(lambda: open("note.txt").read())())
"""

FILES = {
    "program/prices.py": "def net(price): return price // 2",
    "program/p.dcesh": """
        let apply f @ gpu = f(python("prices:net")(84), python("sys:path")) in
        apply(λ(n, path). (n, here(), len(filter(λentry. entry == folder, path))))
    """,
    "own/training_helpers.py": "def loss(n): return 1 / 2**n",
    "data/note.txt": "sent along",
    "job/p.dcesh": 'let twice f @ main = f(f(1)) in "got " + str({twice(λn. n * 7)} @ A)',
}


@pytest.fixture(scope="module")
def came_in(site):
    """Three drivers, each by its own way in. They run at the same time, to save some."""
    for name, text in FILES.items():
        (site.folder / name).parent.mkdir(exist_ok=True)
        (site.folder / name).write_text(text)
    command = [*DCESH, "run", "program/p.dcesh", "--address", site.address]
    job = [sys.executable, "-m", "ray.scripts.scripts", "job", "submit"]
    job += ["--address", site.jobs_address, "--working-dir", "job"]
    drivers = {
        "command": [*command, f"--arg=folder={site.folder / 'program'}"],
        "client": [*site.driver(TRAIN), site.client_address],
        "job": [*job, "--", *DCESH, "run", "p.dcesh"],
    }
    with ThreadPoolExecutor() as pool:
        return dict(zip(drivers, pool.map(site.run, drivers.values()), strict=True))


def test_the_command_runs_on_machines_that_lack_the_package_and_the_users_modules(site, came_in):
    for package in ("dcesh_ray", "cloudpickle"):
        assert "No module named" in site.run([site.python, "-c", f"import {package}"]).stderr
    done = came_in["command"]
    assert (done.stdout, done.stderr) == ('(42, "main", 0)\n', "")


def test_ray_client_carries_callbacks_helper_modules_and_a_working_dir(came_in):
    done = came_in["client"]
    assert done.stderr == ""
    assert json.loads(done.stdout) == [["gpu", 2, False], [1, 0.5, 0.25], "sent along"]


@pytest.mark.heavy
def test_a_ray_job_runs_the_command(came_in):
    done = came_in["job"]
    assert done.returncode == 0, done.stdout + done.stderr
    assert '"got 49"' in done.stdout


@pytest.mark.heavy
def test_two_networks_with_the_same_names_do_not_meet(site):
    user = site.driver("""
        with dc.connect(["store"], address="auto"):
            dc.at("store")(lambda name: os.environ.update(OWNER=name))(sys.argv[1])
            tell("stored")
            input()
            tell(dc.at("store")(lambda: os.environ["OWNER"])())
    """)
    with (
        site.start([*user, "one"], stdin=subprocess.PIPE) as one,
        site.start([*user, "two"], stdin=subprocess.PIPE) as two,
    ):
        assert one.stdout.readline() == two.stdout.readline() == '["stored"]\n'
        assert one.communicate("\n", timeout=60)[0] == '["one"]\n'
        assert two.communicate("\n", timeout=60)[0] == '["two"]\n'


@pytest.mark.heavy
@pytest.mark.timeout(600)
def test_a_job_of_a_named_network_outlives_its_ray_client(site):
    start = """
        import numpy
        DATA = numpy.ones(500_000)

        @dc.at("edge")
        def late():
            return DATA * 3

        @dc.at("gpu")
        def work():
            print("started")
            while not os.path.exists(GO):
                time.sleep(0.05)
            return late()

        GO = os.path.abspath("go")
        dc.connect(["gpu", "edge"], name="far", address=sys.argv[1]).start("job", work)
        os._exit(0)
    """
    collect = """
        open("go", "w").close()
        net = dc.connect(name="far", address=sys.argv[1])
        tell(net.shared["job"].result().sum())
        net.stop()
    """
    first, second = (site.run([*site.driver(c), site.client_address]) for c in (start, collect))
    assert second.stdout == "started\n[1500000.0]\n", first.stderr + second.stderr


def test_a_port_of_the_other_kind_is_refused(site):
    for address in (f"ray://{site.address}", site.client_address.removeprefix("ray://")):
        with pytest.raises(PlacementError, match="that port is not for this kind of address"):
            find_cluster(address)


def test_the_script_does_not_start_a_second_cluster(site):
    assert site.script("start").stderr == "The local cluster is already running.\n"


@pytest.mark.heavy
@pytest.mark.parametrize("name", [None, "lab"])
def test_a_program_whose_cluster_has_gone_connects_again_and_exits_as_it_says(name, tmp_path):
    code = f"""if True:
        import os, sys, dcesh_ray as dc
        from ray.cluster_utils import Cluster
        cluster = Cluster(True, False, {{"include_dashboard": False}}, shutdown_at_exit=False)
        dc.connect(["a"], address=cluster.address, name={name!r})
        rows = open("rows.txt", "w")
        rows.write(dc.at("a")(dc.here)())
        cluster.head_node.kill_all_processes(check_alive=False, wait=True)
        dc.connect(["b"], local=True)
        print(dc.at("b")(dc.here)())
        sys.exit(7)
    """
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # So Ray asks no metadata address.
    own = {"HOME": str(tmp_path), "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "disabled"}
    own["RAY_TMPDIR"] = f"/tmp/gone{os.getpid()}"  # The cluster leaves its address there.
    done = run([sys.executable, "-c", code], env=os.environ | own, cwd=tmp_path)
    assert (done.returncode, (tmp_path / "rows.txt").read_text()) == (7, "a"), done.stderr
    assert done.stdout.endswith("b\n")


def test_the_local_cluster_names_the_packages_that_it_lacks(tmp_path):
    python = python_without(tmp_path / "bare", "aiohttp")
    done = run([python, CLUSTER / "local.py", "start"], env=os.environ | {"HOME": str(tmp_path)})
    assert done.returncode == 1 and "pip install 'ray[client,default]'" in done.stderr


def test_a_stranger_at_an_address_that_has_worked_is_only_an_outage():
    with socket.create_server(("127.0.0.1", 0)) as login_page, ThreadPoolExecutor() as pool:
        asked = pool.submit(fault_of, f"ray://127.0.0.1:{login_page.getsockname()[1]}")
        with login_page.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 302 Found\r\n\r\n")
            fault = asked.result()
    assert is_lasting(fault, has_worked=False) and not is_lasting(fault, has_worked=True)


@pytest.mark.heavy
def test_a_large_value_that_was_stored_before_any_ray_client_came_can_be_read_by_one(site):
    store = """
        import numpy
        dc.connect(["a"], name="early", address=sys.argv[1]).shared["big"] = numpy.ones(500_000)
    """
    read = """
        net = dc.connect(name="early", address=sys.argv[1])
        with dc.timeout(60):
            tell(net.shared["big"].sum())
        net.stop()
    """
    first = site.run([*site.driver(store), site.address])
    second = site.run([*site.driver(read), site.client_address])
    assert second.stdout == "[500000.0]\n", first.stderr + second.stderr
