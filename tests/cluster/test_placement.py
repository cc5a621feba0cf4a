import json
import os
import re
import runpy
import signal

import pytest
import yaml

from dcesh_ray.cluster.topology import read_topology
from tests.cluster.conftest import CLUSTER
from tests.processes import python

REFUSE = """
    def refuse(loci, **keys):
        started = time.monotonic()
        try:
            dc.connect({"address": "auto", "loci": loci, **keys})
        except dc.PlacementError as error:
            return str(error), time.monotonic() - started
"""


def told(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("[")]


@pytest.mark.heavy
def test_the_topologies_in_the_cluster_folder_put_each_locus_where_it_asks(site):
    site_places, gpus, pool, laptop = told(
        site.run(
            site.driver("""
                with dc.connect(CLUSTER + "/gpu-edge.yaml"):
                    tell(*map(machine_of, ["gpu", "edge", "db"]))
                    tell(dc.at("gpu")(lambda: os.environ["CUDA_VISIBLE_DEVICES"])())
                with dc.connect(CLUSTER + "/pool.yaml"):
                    threads = dc.at("workers")(lambda: os.environ["OMP_NUM_THREADS"])
                    tell(dc.loci("workers"), threads())
                with dc.connect(CLUSTER + "/laptop.yaml") as net:
                    tell(*net.run("(here(), here() @ worker, here() @ db)"))
            """)
        )
    )
    assert site_places == ["gpu", "edge", "head"]
    assert gpus == ["0"]
    assert pool == [["workers/0", "workers/1"], "1"]
    assert laptop == ["app", "worker", "db"]
    assert {path.stem for path in CLUSTER.glob("*.yaml")} == {
        "gpu-edge",
        "pool",
        "laptop",
        "kuberay",
        "device",  # tests/hosts/device.py runs this one.
        "group",  # tests/libraries/test_groups.py runs this one, where there are GPUs.
    }


def test_the_kuberay_manifest_has_a_machine_for_each_locus_of_the_site():
    spec = next(yaml.safe_load_all((CLUSTER / "kuberay.yaml").read_text()))["spec"]
    machines, local = [], runpy.run_path(CLUSTER / "local.py")
    for group in [spec["headGroupSpec"], *spec["workerGroupSpecs"]]:
        given = group["rayStartParams"]
        variables = group["template"]["spec"]["containers"][0]["env"]
        assert {v["name"]: v["value"] for v in variables} == local["PATIENCE"] | local["ROOM"]
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        resources = json.loads(json.loads(given["resources"])) if "resources" in given else {}
        labels = group.get("labels", {})
        assert "labels" not in given  # the operator refuses them there
        machines.append((limits.get("nvidia.com/gpu", 0), resources, labels))
    for name, locus in read_topology(CLUSTER / "gpu-edge.yaml").loci.items():
        assert any(
            gpus >= locus.options.get("num_gpus", 0)
            and resources.items() >= locus.options.get("resources", {}).items()
            and labels.items() >= locus.options.get("label_selector", {}).items()
            for gpus, resources, labels in machines
        ), name


@pytest.fixture(scope="module")
def refusals(site):
    """What each start that must fail says, and how long it takes, on a connection already open."""
    wrong_python = site.python_without("greenlet")
    results = told(
        site.run(
            site.driver(
                REFUSE
                + f"""
    import ray
    ray.init("auto", log_to_driver=False)
    tell(*refuse({{"app": {{"resources": {{"camera": 1}}}}, "big": {{"num_gpus": 2}}}}))
    tell(*refuse({{"a": {{"num_gpus": 0.6}}, "b": {{"num_gpus": 0.6}}}}))
    tell(*refuse({{"far": {{"label_selector": {{"site": "moon"}}}}}}, wait_for_resources=1))
    tell(*refuse({{"bare": {{"runtime_env": {{"py_executable": {wrong_python!r}}}}}}}))
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline and (
        alive := [a for a in ray._private.state.actors(
            job_id=ray._private.worker.global_worker.current_job_id
        ).values() if a["State"] != "DEAD"]
    ):
        time.sleep(0.1)
    tell(len(alive))
    ray.shutdown()
"""
            )
        )
    )
    return dict(zip(["alone", "together", "waited", "greenlet", "left"], results, strict=True))


def test_a_locus_that_fits_nowhere_is_refused_at_once(refusals):
    message, seconds = refusals["alone"]
    assert "cannot place locus `big` (2 GPU): no machine has that" in message
    assert "gpu (127.0.0.1): 2 CPU, 1 GPU" in message
    assert "--local" in message
    assert seconds < 5


def test_loci_that_fit_only_alone_are_refused(refusals):
    message, seconds = refusals["together"]
    assert "loci `a`, `b` (0.6 GPU each)" in message
    assert "together they need 1.2 GPU" in message
    assert seconds < 15


def test_waiting_for_resources_has_an_end(refusals):
    message, seconds = refusals["waited"]
    assert "locus `far` (label site=moon)" in message
    assert 1 <= seconds < 15


def test_a_missing_dependency_names_the_machine_and_the_fix(refusals):
    message, _ = refusals["greenlet"]
    assert re.search(r"`bare` did not start: machine \S+ \(127\.0\.0\.1\) lacks greenlet", message)
    assert "pip install" in message


def test_a_failed_start_leaves_no_actor(refusals):
    assert refusals["left"] == [0]


@pytest.mark.heavy
def test_held_resources_are_refused_a_slow_start_is_not_and_a_killed_driver_frees_its_own(site):
    # Longer than resources may stay taken. The two drivers wait side by side.
    slow = site.folder / "slow-python"
    slow.write_text(f'#!/bin/sh\nsleep 7\nexec {site.python} "$@"\n')
    slow.chmod(0o755)
    holder = site.driver("""
        dc.connect({"address": "auto", "loci": {"gpu": {"num_gpus": 1}}})
        tell("holding")
        time.sleep(100)
    """)
    patient = site.driver(f"""
        edge = {{"resources": {{"camera": 1}}, "runtime_env": {{"py_executable": "{slow}"}}}}
        with dc.connect({{"address": "auto", "loci": {{"edge": edge}}}}):
            tell(machine_of("edge"))
    """)
    rival = site.driver(
        REFUSE
        + """
    tell(*refuse({"gpu": {"accelerator_type": "A100", "num_gpus": 1}}))
    with dc.connect({"wait_for_resources": 60, "loci": {"gpu": {"num_gpus": 1}}}, address="auto"):
        tell(machine_of("gpu"))
"""
    )
    with site.start(patient) as slowly, site.start(holder) as first:
        try:
            assert first.stdout.readline() == '["holding"]\n', first.stderr.read()
            with site.start(rival) as second:
                message, seconds = json.loads(second.stdout.readline())
                first.kill()
                assert second.stdout.read() == '["gpu"]\n', second.stderr.read()
        finally:
            first.kill()
        assert slowly.stdout.read() == '["edge"]\n', slowly.stderr.read()
    assert "locus `gpu` (1 GPU, accelerator A100): that is held by another job" in message
    assert "1 GPU (0 free)" in message
    assert seconds < 15


@pytest.mark.heavy
def test_a_machine_that_comes_late_is_waited_for_and_its_removal_is_a_lost_node(site):
    driver = site.driver("""
        loci = {"app": {"label_selector": {"role": "db"}}, "far": {"resources": {"radio": 1}}}
        with dc.connect({"address": "auto", "wait_for_resources": 60, "loci": loci}) as net:
            tell(machine_of("far"))
            try:
                net.run('{print("asleep"); python("time:sleep")(100)} @ far')
            except dc.NodeLostError as error:
                tell(error.locus, net.run("here()"))
            import ray
            while "radio" in ray.cluster_resources():  # or the next test's actors could go there
                time.sleep(0.1)
    """)
    join = python(f"""
        import os, signal
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        late = RayParams(
            gcs_address="{site.address}", node_name="late", temp_dir="{site.folder}/late",
            num_cpus=0, resources={{"radio": 1}}, object_store_memory=80_000_000,
            min_worker_port=0, max_worker_port=0, node_manager_port=0, include_log_monitor=False,
            dashboard_agent_listen_port=None,
        )
        node = Node(late)
        signal.pause()
    """)
    with site.start(driver) as process:
        try:
            said = process.stderr.readline()
            assert said == "dcesh: waiting up to 60 s for resources: locus `far` (1 radio)\n"
            with site.start(join) as machine:
                try:
                    assert process.stdout.readline() == '["late"]\n'
                    assert process.stdout.readline() == "asleep\n"
                finally:
                    os.killpg(machine.pid, signal.SIGKILL)
            assert process.communicate(timeout=60)[0] == '["far", "app"]\n'
        finally:
            process.kill()
