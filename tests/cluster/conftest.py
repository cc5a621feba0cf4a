"""One cluster of several machines, started by cluster/local.py, for all the tests here.

Its Python has neither this package nor cloudpickle, and drivers run far from the checkout.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

import psutil
import pytest

from tests import processes

CLUSTER = Path(__file__).parents[2] / "cluster"

PRELUDE = f"""\
import json, os, sys, time
import dcesh_ray as dc

CLUSTER = {str(CLUSTER)!r}

def tell(*values):
    print(json.dumps(values), flush=True)

def machine():
    import ray
    here = ray.get_runtime_context().get_node_id()
    return next(node["NodeName"] for node in ray.nodes() if node["NodeID"] == here)

def machine_of(locus):
    where = dc.anywhere(machine)
    return dc.at(locus)(lambda f: f())(where)
"""


class Site:
    def __init__(self, folder):
        self.folder = folder
        self.topologies = CLUSTER
        self.python = processes.python_without(folder / "bare", "cloudpickle")
        inherited = {k: v for k, v in os.environ.items() if k not in ("RAY_ADDRESS", "PYTHONPATH")}
        # Otherwise Ray takes minutes to stop placing actors on a dead machine.
        self.env = inherited | {
            "HOME": str(self._make_home()),
            "RAY_TMPDIR": str(folder),
            "RAY_health_check_period_ms": "500",
            "RAY_health_check_failure_threshold": "5",
        }
        self.ports = {name: processes.free_port() for name in ("port", "client-port", "jobs-port")}
        self.address = f"127.0.0.1:{self.ports['port']}"
        self.client_address = f"ray://127.0.0.1:{self.ports['client-port']}"
        self.jobs_address = f"http://127.0.0.1:{self.ports['jobs-port']}"

    def _make_home(self):
        """Its networks' records end with it, and it shares only Ray's token with the user."""
        (tokens := Path.home() / ".ray").mkdir(exist_ok=True)
        (home := self.folder / "home").mkdir()
        (home / ".ray").symlink_to(tokens)
        return home

    def python_without(self, package):
        return processes.python_without(self.folder / f"no-{package}", package)

    def command(self, action):
        ports = [f"--{name}={port}" for name, port in self.ports.items()]
        return [self.python, CLUSTER / "local.py", action, *ports]

    def script(self, action):
        return self.run(self.command(action))

    def run(self, command, **options):
        return processes.run(command, env=self.env, cwd=self.folder, **options)

    def start(self, command, **options):
        return processes.start(command, env=self.env, cwd=self.folder, **options)

    def driver(self, code):
        return [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]


def new_site():
    return Site(Path(tempfile.mkdtemp(prefix="site", dir="/tmp")))  # a socket's path must be short


@pytest.fixture(scope="package")
def site(request):
    site, failures = new_site(), request.session.testsfailed
    try:
        started = site.script("start")
        assert started.returncode == 0, (site.folder / "dcesh-local-cluster.log").read_text()
        server = psutil.Process(int((site.folder / "dcesh-local-cluster.pid").read_text()))
        yield site
        everything = [server, *processes.family(server.pid)]
        for process in everything:  # as on a busy machine, they are killed before their agents
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.name() == "raylet":
                    process.suspend()
    finally:
        stopped = site.script("stop")
    assert stopped.stdout == "Stopped.\n", stopped.stderr
    assert processes.survivors(everything) == []
    if request.session.testsfailed == failures:  # or else Ray's logs are wanted
        shutil.rmtree(site.folder, ignore_errors=True)
