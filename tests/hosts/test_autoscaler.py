"""A pool on Ray's own autoscaler, whose machines are fake: each is a raylet on this machine."""

import contextlib
import json
import os
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from tests import processes

EMPTY_LISTS = [
    *("initialization_commands", "setup_commands", "head_setup_commands", "worker_setup_commands"),
    *("head_start_ray_commands", "worker_start_ray_commands", "cluster_synced_files"),
]
PROGRAM = """
import time, ray, dcesh_ray as dc
from tests.waiting import eventually

def machines():
    return sum(each["Alive"] for each in ray.nodes())

pool = {"max_replicas": 3, "downscale_delay_s": 1, "resources": {"card": 1}}
net = dc.connect({"loci": {"gpu": pool}})
nap = dc.at("gpu")(lambda seconds: time.sleep(seconds) or dc.here())
jobs = [dc.submit(nap, 0.1) for _ in range(3000)]
states = lambda: sorted(own["state"] for own in net.status().values())
eventually(lambda: states() == ["busy", "busy", "starting"], 120)
print(machines())
for job in jobs:
    job.cancel()
eventually(lambda: machines() == len(net.status()) == 1, 120)
print(nap(0))
"""


@pytest.mark.timeout(400)
def test_a_machine_is_added_for_a_pending_replica_and_later_given_back():
    port = processes.free_port()
    provider = {"type": "fake_multinode", "gcs_address": f"127.0.0.1:{port}"}
    provider |= dict.fromkeys(["use_node_id_as_ip", "disable_node_updaters"], True)
    provider |= {"disable_launch_config_check": True}
    config = {"cluster_name": "fake", "max_workers": 1, "provider": provider, "auth": {}}
    config |= {"head_node_type": "ray.head.default", "docker": {}, "file_mounts": {}}
    config |= {key: [] for key in EMPTY_LISTS} | {"upscaling_speed": 1.0}
    card = {"resources": {"CPU": 1, "card": 1, "object_store_memory": 10**8}, "node_config": {}}
    kinds = {"ray.head.default": card | {"max_workers": 0}, "worker": card | {"max_workers": 1}}
    config |= {"available_node_types": kinds, "idle_timeout_minutes": 0.05}
    with tempfile.TemporaryDirectory(prefix="a", dir="/tmp") as folder:
        (file := Path(folder, "cluster.json")).write_text(json.dumps(config))
        # With this file in its home, Ray asks no cloud metadata address where it is.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
        env = {k: v for k, v in os.environ.items() if not k.startswith("RAY_A")}
        env |= {"HOME": folder, "RAY_TMPDIR": folder, "RAY_AUTH_MODE": "disabled"}
        env |= {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        env |= {"RAY_enable_autoscaler_v2": "0", "RAY_USAGE_STATS_ENABLED": "0"}
        start = [
            Path(sys.executable).with_name("ray"),
            "start",
            "--head",
            "--block",
            f"--port={port}",
        ]
        start += [f"--autoscaling-config={file}", '--resources={"card":1}', "--num-cpus=1"]
        start += ["--include-dashboard=false", "--node-ip-address=127.0.0.1"]
        with processes.start(start, env=env | {"PYTHONUNBUFFERED": "1"}) as head:
            try:
                assert any("Ray runtime started" in line for line in head.stdout)
                env["RAY_ADDRESS"] = f"127.0.0.1:{port}"
                done = processes.run(
                    processes.python(PROGRAM), env=env, cwd=Path(__file__).parents[2]
                )
            finally:
                for process in processes.family(head.pid):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
    assert done.stdout == "2\ngpu/0\n", done.stderr
