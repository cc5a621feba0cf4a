"""Only `stop` ends a named network. The tests follow each other."""

import json
import shutil
import stat
import sys
from pathlib import Path

import pytest

import dcesh_ray as dc
from tests import processes

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]

KEEPER = "ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))"

FIRST = """
    import numpy as np, pathlib, ray, helper
    warnings.simplefilter("ignore")
    files = {"working_dir": str(pathlib.Path(__file__).parent / "files")}
    loci = {"gpu": None, "pool": {"replicas": 1}, "files": {"runtime_env": files}}
    net = dc.connect({"loci": loci}, name="lab")
    net.resize("pool", 2)
    sys.argv.append("--fast")

    @dc.at("gpu", retries=1)
    class Run:
        epoch = fits = 0
        def fit(self, shared):
            while self.epoch < 3 or "go" not in shared:
                if self.epoch < 3:
                    self.epoch += 1
                    dc.checkpoint()
                    print("epoch", self.epoch)
                time.sleep(0.05)
            self.fits += 1
            return self.epoch, self.fits, sys.argv[1:]

    @dc.at("pool", rebuild=True)
    class Model:
        def __init__(self, weights):
            self.weights, self.bias = weights, 0
        def predict(self):
            return int(self.weights.sum()) + self.bias + helper.offset()

    @dc.at("gpu")
    class Plain:
        def get(self):
            return 1

    shared = net.shared
    shared["gone"], shared["notes"], shared["large"] = 1, {"lr": 0.1}, np.arange(10**6)
    shared["model"] = model = Model(dc.broadcast(np.ones(10**5)))
    model.bias = 20
    shared["run"] = run = dc.durable("run", Run)
    shared["plain"], shared["rays"] = Plain(), [ray.put(1)]
    shared["function"] = dc.at("gpu")(lambda: helper.offset())
    del shared["gone"]
    net.start("done", dc.at("gpu")(lambda: print("was here") or 42)).result()
    net.start("failed", dc.at("gpu")(lambda: 1 / 0)).exception()
    net.start("fit", run.fit, shared)
    net.start("once", dc.at("pool")(time.sleep), 1000)
    time.sleep(3)
"""

CHECK = """
    net = dc.connect(name="lab")
    shared = net.shared
    while len(dc.loci("pool")) < 2:
        time.sleep(0.05)
    print(list(shared)[:3], shared["notes"], shared["large"].sum())
    print(shared["model"].predict(), shared["function"](), shared["done"].result())
    print(type(shared["failed"].exception()).__name__)
    print(dc.at("files")(lambda: open("data.py").read())())
    for use in (shared["plain"].get, shared["once"].result):
        print("restarted" in str(dc.submit(use).exception()))
    try:
        shared["rays"][0].hex()
    except dc.TransferError as error:
        print("pass the value" in str(error))
"""
CHECKED = [
    "['notes', 'large', 'model'] {'lr': 0.1} 499999500000",
    "was here",
    "100023 3 42",
    "ZeroDivisionError",
    "sent",
    *["True"] * 3,
]


@pytest.fixture(scope="module")
def lab(laptop):
    laptop.run(FIRST, helper="def offset(): return 3", **{"files/data": "sent"})
    laptop.remove("first")
    return laptop.folder / ".dcesh/storage/lab/lab.network"


def check(laptop):
    assert laptop.run(CHECK, "later").stdout.splitlines() == CHECKED


def test_the_record_is_private(lab, laptop):
    paths = [lab, *lab.rglob("*"), *(laptop.folder / ".dcesh/records").glob("*")]
    assert len(paths) > 20
    assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in paths} == {0}


def test_a_network_whose_ray_has_died_is_down_until_a_driver_connects(lab, laptop):
    laptop.kill_ray("lab")
    assert laptop.dcesh("status").stdout == "lab (down)\n"
    assert "dcesh restart lab" in laptop.dcesh("status", "lab").stderr
    check(laptop)


def test_a_killed_keeper_comes_back_by_itself_and_its_drivers_go_on(lab, laptop):
    code = f"""
        import ray
        net = dc.connect(name="lab")
        shared, model = net.shared, net.shared["model"]
        for how in (9, 15):
            shared["last"] = how
            os.kill(pid := {KEEPER}, how)
            while os.path.exists(f"/proc/{{pid}}"):
                time.sleep(0.05)
            while True:
                try:
                    print(shared["last"], shared["model"].predict(), dc.at("gpu")(dc.here)())
                    break
                except dc.DceshError:
                    time.sleep(0.1)
        print("from `shared` again" in str(dc.submit(lambda: model.predict()).exception()))
    """
    assert laptop.run(code, "later").stdout == "9 100023 gpu\n15 100023 gpu\nTrue\n"


def test_a_restart_refuses_to_lose_a_job_and_else_keeps_all(lab, laptop):
    laptop.run("dc.connect(name='lab').start('nap', dc.at('pool')(time.sleep), 1000)", "later")
    assert "the job `nap` has no `retries`" in laptop.dcesh("restart", "lab").stderr
    laptop.dcesh("cancel", "lab", "nap")
    wait = "job = dc.connect(name='lab').shared['fit']; print(); print(job.exception())"
    with laptop.start(wait) as waiting:
        assert waiting.stdout.readline() == "\n"
        assert laptop.dcesh("restart", "lab").stdout == "Restarted lab.\n"
        assert "The network comes back" in waiting.communicate(timeout=100)[0]
    jobs = json.loads(laptop.dcesh("status", "lab", "--json").stdout)["jobs"]
    assert [jobs[name]["state"] for name in ("nap", "done", "once")] == [
        "cancelled",
        "done",
        "failed",
    ]


def test_another_version_is_told_to_restart_and_that_upgrades_the_network(lab, laptop, monkeypatch):
    later = laptop.folder / "version"
    shutil.copytree(Path(dc.__file__).parent, later / "dcesh_ray")
    with open(later / "dcesh_ray/__init__.py", "a") as file:
        file.write("__version__ = '9.9'\n")
    with monkeypatch.context() as patch:
        patch.setitem(laptop.env, "PYTHONPATH", str(later))
        patch.chdir(later)
        error = laptop.dcesh("status", "lab").stderr
        for said in (
            f"runs dcesh-ray {dc.__version__} ",
            "has dcesh-ray 9.9 ",
            "dcesh restart lab",
        ):
            assert said in error
        assert laptop.dcesh("restart", "lab").stdout == "Restarted lab.\n"
        check(laptop)
    assert laptop.dcesh("restart", "lab").stdout == "Restarted lab.\n"


def test_a_job_with_retries_has_gone_on_from_its_checkpoint_and_kept_its_log(lab, laptop):
    code = """
        shared = dc.connect(name="lab").shared
        shared["go"] = True
        print(shared["fit"].result(), shared["run"].fits)
    """
    done = laptop.run(code, "later")
    assert done.stdout == "epoch 1\nepoch 2\nepoch 3\n(3, 1, ['--fast']) 1\n"
    assert "the network was restarted" in done.stderr


def test_a_damaged_record_is_an_error_and_stop_deletes_it(lab, laptop):
    laptop.kill_ray("lab")
    for record in lab.glob("*/record"):
        if b'"notes"' in (data := record.read_bytes()):
            record.write_bytes(data[:-1])
    joining = processes.python("import dcesh_ray as dc; dc.connect(['gpu'], name='lab')")
    error = processes.run(joining, env=laptop.env).stderr
    assert "is damaged" in error
    assert "dcesh stop lab" in error
    assert laptop.dcesh("stop", "lab").stdout == "Stopped lab.\n"
    assert (lab.exists(), laptop.dcesh("status").stdout) == (False, "There is no named network.\n")


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its code is Python 3.11's")
def test_a_record_of_format_1_opens(laptop):
    sample = Path(__file__).parent / "format-1"
    shutil.copytree(sample / "home", laptop.folder / ".dcesh", dirs_exist_ok=True)
    done = processes.run([sys.executable, sample / "program.py", "check"], env=laptop.env)
    assert (done.returncode, done.stdout) == (0, "was here\nwaiting\nwaiting\n"), done.stderr


def test_a_driver_can_stop_a_network_whose_ray_has_died(laptop):
    code = """
        net = dc.connect(["gpu"], name="dead")
        print("made")
        input()
        while net._driver.is_usable():
            time.sleep(0.1)
        net.stop()
    """
    with laptop.start(code) as driver:
        assert driver.stdout.readline() == "made\n"
        laptop.kill_ray("dead")
        errors = driver.communicate("\n", timeout=100)[1]
    assert laptop.dcesh("status").stdout == "There is no named network.\n", errors
