"""With every private part of Ray taken away, or changed, the public ways still do the job."""

import os
import re
from pathlib import Path

import pytest

import dcesh_ray as dc
from tests import processes
from tests.cluster.conftest import CLUSTER, Site
from tests.test_manual import BLOCK, ROOT

# Ray itself still needs its parts, so they are hidden from this package alone, in every process.
HIDING = """
import importlib, sys

real = importlib.import_module

class Changed:
    def __getattr__(self, name):
        if name.startswith("__") or name.isupper() or name.startswith(("start_", "_ray_")):
            raise AttributeError(name)
        return Changed()
    def __call__(self):
        raise TypeError("it takes other arguments now")

def import_module(name, package=None):
    is_private = name.startswith(("ray._", "ray.core", "ray.util.client"))
    if is_private and sys._getframe(1).f_globals.get("__name__", "").startswith("dcesh_ray."):
        if {is_changed}:
            return Changed()
        raise ImportError(name)
    return real(name, package)

importlib.import_module = import_module
"""

LOOK = """
import psutil
ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
names = ("gcs_server", "raylet", "ray::dcesh")
open_to = {
    found.laddr.ip.removeprefix("::ffff:")
    for process in ours if process.name().startswith(names)
    for found in process.net_connections() if found.status == "LISTEN"
}
print(open_to)
"""


def hiding(folder, is_changed=False):
    (folder / "sitecustomize.py").write_text(HIDING.format(is_changed=is_changed))
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("RAY_A")}
    return inherited | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


@pytest.mark.heavy
@pytest.mark.parametrize("is_changed", [False, True], ids=["missing", "changed"])
def test_the_readmes_example_runs_on_loopback_and_says_what_ray_may_ask(tmp_path, is_changed):
    _, code, output = BLOCK.search((ROOT / "README.md").read_text(encoding="utf-8")).groups()
    # Ray announces a token that it has to make, so the test brings its own.
    (tmp_path / ".ray").mkdir(mode=0o700)
    (tmp_path / ".ray/auth_token").touch(mode=0o600)
    (tmp_path / ".ray/auth_token").write_text(os.urandom(32).hex())
    # With a folder of its own, it does not find the address of any other Ray on this machine.
    own = {"HOME": str(tmp_path), "RAY_TMPDIR": f"/tmp/t{os.getpid()}"}
    env = hiding(tmp_path, is_changed) | own
    done = processes.run(processes.python(code + LOOK), env=env)
    assert done.stdout == output + "{'127.0.0.1'}\n", done.stderr
    said = r"dcesh: Ray \S+ may ask cloud metadata addresses .*\n"
    said += "" if is_changed else r"dcesh: Ray \S+ lacks parts .*if its Ray dies.*\n"
    assert re.fullmatch(said, done.stderr)


@pytest.mark.heavy
@pytest.mark.timeout(300)
def test_a_cluster_runs_by_both_ways_in(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("s"))
    site.env |= hiding(site.folder) | {"RAY_TMPDIR": f"/tmp/dcesh{os.getpid()}"}
    command = [*processes.DCESH, "run", "-", "-t", CLUSTER / "gpu-edge.yaml", "--address"]
    program = "let f = λx. (x, here()) in (f(here()) @ gpu, here() @ edge)"
    assert site.script("start").returncode == 0
    try:
        for address in (site.address, site.client_address):
            done = site.run([*command, address], input=program)
            assert done.stdout == '(("gpu", "app"), "edge")\n', done.stderr
    finally:
        site.script("stop")


def test_no_private_part_of_ray_is_imported_by_name_or_named_outside_its_folder():
    for path in Path(dc.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(from|import) ray\.(_|core|util\.client)", text), path
        if path.parent.name != "internals":
            assert not re.search(r"\bray\.(_[a-z]|core|util\.client)|\._ray_", text), path


def test_a_key_that_this_ray_lacks_is_refused_by_name(ray_address):
    code = """
        import importlib.metadata, dcesh_ray as dc
        real = importlib.metadata.version
        importlib.metadata.version = lambda name: "2.49.2" if name == "ray" else real(name)
        dc.connect({"loci": {"A": {"fallback_strategy": [{"label_selector": {}}]}}})
    """
    done = processes.run(processes.python(code), env=os.environ | {"RAY_ADDRESS": ray_address})
    assert "TopologyError: locus `A` has `fallback_strategy`, which Ray" in done.stderr
