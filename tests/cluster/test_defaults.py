"""What a locus gets on a cluster when its topology does not say."""

import json

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(300)]


def told(site, code, address=None):
    done = site.run([*site.driver(code), address or site.address])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_single_loci_stay_by_the_driver_with_the_jobs_threads_and_off_other_jobs_gpus(site):
    code = """
        import ray
        from dcesh_ray.integrations import ThisProcess
        ray.init(sys.argv[1], runtime_env={"env_vars": {"OMP_NUM_THREADS": "7"}})
        dc.connect({"loci": dict.fromkeys("abcd") | {"gpu": {"num_gpus": 1}}})
        look = lambda: (os.environ["OMP_NUM_THREADS"], ThisProcess.may_use_gpus)
        tell(machine(), [*map(machine_of, "abcd")], dc.at("a")(look)(), dc.at("gpu")(look)())
    """
    own, places, plain, gpu = told(site, code)
    assert (places, plain, gpu) == ([own] * 4, ["7", False], ["7", True])


def test_a_named_network_keeps_its_files_and_status_says_why_a_restart_fails(site):
    (site.folder / "kept").mkdir()
    (site.folder / "kept/data.txt").write_text("kept")
    code = """
        os.environ["RAY_RUNTIME_ENV_TEMPORARY_REFERENCE_EXPIRATION_S"] = "25"
        from ray.experimental.internal_kv import _internal_kv_exists
        import ray

        camera = {"resources": {"camera": 1}, "max_restarts": 1}
        locus = camera | {"runtime_env": {"working_dir": "kept"}}
        net = dc.connect({"loci": {"edge": locus}}, address=sys.argv[1], name="kept")
        started = time.time()
        uri = dc.at("edge")(lambda: ray.get_runtime_context().runtime_env["working_dir"])()
        rival = ray.remote(num_cpus=0, resources={"camera": 1})(lambda: time.sleep(100)).remote()
        time.sleep(2)
        dc.submit(dc.at("edge")(os._exit), 1).exception()
        while not net.status()["edge"]["note"] or time.time() < started + 27:
            time.sleep(0.5)
        tell(_internal_kv_exists(uri), net.status()["edge"]["note"])
        ray.cancel(rival, force=True)
        net.stop()
    """
    is_kept, note = told(site, code)
    assert is_kept and "cannot place locus `edge`" in note
