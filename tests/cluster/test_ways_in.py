import json
import subprocess
import sys

import pytest

from dcesh_ray import PlacementError
from dcesh_ray.runtime.address import find_cluster
from tests.processes import DCESH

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
"""


def test_the_command_runs_on_machines_that_lack_the_package_and_the_users_modules(site, tmp_path):
    for package in ("dcesh_ray", "cloudpickle"):
        assert "No module named" in site.run([site.python, "-c", f"import {package}"]).stderr
    (tmp_path / "prices.py").write_text("def net(price): return price // 2\n")
    program = tmp_path / "p.dcesh"
    program.write_text("""
        let apply f @ gpu = f(python("prices:net")(84), python("sys:path")) in
        apply(λ(n, path). (n, here(), len(filter(λentry. entry == folder, path))))
    """)
    done = site.run([*DCESH, "run", program, "--address", site.address, f"--arg=folder={tmp_path}"])
    assert (done.stdout, done.stderr) == ('(42, "main", 0)\n', "")


def test_ray_client_carries_callbacks_helper_modules_and_a_working_dir(site):
    (site.folder / "own").mkdir()
    (site.folder / "own/training_helpers.py").write_text("def loss(n): return 1 / 2**n\n")
    (site.folder / "data").mkdir()
    (site.folder / "data/note.txt").write_text("sent along")
    done = site.run(
        site.driver(
            TRAIN
            + f"""
    gpu = {{"num_gpus": 1, "runtime_env": {{"working_dir": "data"}}}}
    with dc.connect({{"loci": {{"gpu": gpu}}}}, address={site.client_address!r}):
        tell(train(10, on_epoch), losses, dc.at("gpu")(lambda: open("note.txt").read())())
"""
        )
    )
    assert done.stderr == ""
    assert json.loads(done.stdout) == [["gpu", 2, False], [1, 0.5, 0.25], "sent along"]


def test_a_ray_job_runs_the_command(site, tmp_path):
    (tmp_path / "p.dcesh").write_text('let twice f @ A = f(f(1)) in "got " + str(twice(λn. n * 7))')
    submit = [sys.executable, "-m", "ray.scripts.scripts", "job", "submit"]
    submit += ["--address", site.jobs_address, "--working-dir", tmp_path]
    done = site.run([*submit, "--", *DCESH, "run", "p.dcesh"])
    assert done.returncode == 0, done.stdout + done.stderr
    assert '"got 49"' in done.stdout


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


def test_a_port_of_the_other_kind_is_refused(site):
    for address in (f"ray://{site.address}", site.client_address.removeprefix("ray://")):
        with pytest.raises(PlacementError, match="that port is not for this kind of address"):
            find_cluster(address)


def test_the_script_does_not_start_a_second_cluster(site):
    assert site.script("start").stderr == "The local cluster is already running.\n"
