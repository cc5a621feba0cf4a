"""A named network's training job, whose machine is drained, and whose next machine is cut off.

`python -m tests.hosts.training` prints what it saw. The drivers are processes that come and go.
"""

import json
import os
import random
import socket
import subprocess
import sys
import time

import dcesh_ray as dc
from tests.hosts.hosts import IPS, hosts
from tests.waiting import eventually

GPU = {
    "label_selector": {"role": "!db"},
    "fallback_strategy": [{"label_selector": {}}],
    "max_restarts": 1,
    "checkpoint_interval": 1000,
}
STEPS = 20_000


class Trainer:
    def __init__(self):
        self.weight, self.step, self.rng, self.hosts = 0.0, 0, random.Random(0), []

    def fit(self):
        self.hosts.append(host := socket.gethostname())
        while self.step < STEPS:
            x = self.rng.gauss()
            self.weight -= 1e-4 * x * (self.weight * x - 3 * x)
            self.step += 1
            dc.checkpoint()
            if host != "head":
                time.sleep(0.05)
        return self.weight, self.hosts


def start(topology):
    net = dc.connect(json.loads(topology), name="lab")
    net.start("fit", dc.durable("trainer", dc.at("gpu", retries=2)(Trainer)).fit)


def result():
    print(json.dumps(dc.connect(name="lab").shared["fit"].result()))


def drain(host):
    import ray

    ray.init()
    machine = next(each["NodeID"] for each in ray.nodes() if each["NodeName"] == host)
    gcs = ray._raylet.GcsClient(address=os.environ["RAY_ADDRESS"])
    deadline = int(time.time() + 600) * 1000
    assert gcs.drain_node(machine, 2, "pre-empted", deadline)[0]  # 2 is Ray's reason for that.


def run(*args):
    return subprocess.check_output([sys.executable, "-m", *args], text=True, timeout=200)


def status():
    return json.loads(run("dcesh_ray", "status", "lab", "--json"))


def busy_host(other_than=None):
    gpu = status()["loci"]["gpu"]
    return gpu["state"] == "busy" and gpu["host"] != other_than and gpu["host"]


def play():
    from tests.sturdy.s3 import s3_server

    os.environ.update(RAY_health_check_period_ms="1000", RAY_health_check_timeout_ms="3000")
    with hosts() as h, s3_server(IPS["head"]) as variables:
        os.environ.update(variables, RAY_ADDRESS=h.address)
        storage = {"storage_path": "s3://lab", "runtime_env": {"env_vars": variables}}
        run(__spec__.name, "start", json.dumps(storage | {"loci": {"gpu": GPU}}))
        first = eventually(busy_host, 90)
        run(__spec__.name, "drain", first)
        h.cut(eventually(lambda: busy_host(other_than=first), 90))
        eventually(lambda: status()["jobs"]["fit"]["state"] != "running", 200)
        weight, trained_on = json.loads(run(__spec__.name, "result"))
        logs = [sys.executable, "-m", "dcesh_ray", "logs", "lab", "fit"]
        seen = {
            "is exact": weight == Trainer().fit()[0],
            "kept work of": trained_on == [first, "head"],
            "retries": status()["jobs"]["fit"]["retries"],
            "log": subprocess.check_output(logs, text=True, stderr=subprocess.STDOUT, timeout=100),
        }
    print(json.dumps(seen))


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "play"](*sys.argv[2:])
