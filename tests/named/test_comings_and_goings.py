"""Named networks under drivers that race, come and go, and under the death of the keeper."""

import os
import signal
from pathlib import Path

import nbformat
import psutil
import pytest
import ray
from nbclient import NotebookClient

import dcesh_ray as dc
from tests import processes
from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(600)]

EXAMPLE = Path(__file__).parents[2] / "examples" / "outlive.ipynb"


def keepers_pid(net):
    return ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))


def test_two_that_race_get_the_same_network(laptop):
    code = "dc.connect(['gpu'], name='race'); print(dc.at('gpu')(os.getpid)())"
    with laptop.start(code, "one") as one, laptop.start(code, "two") as two:
        first, second = (process.communicate(timeout=120) for process in (one, two))
    assert first[0] == second[0] != "", (first, second)


def test_a_killed_driver_is_gone_though_its_forked_child_lives_on(laptop):
    leave = """
        net = dc.connect(['gpu'], name='orphan')
        net.shared['callback'] = lambda: 1
        if not os.fork():
            sys.stdin.read()
            os._exit(0)
        os.kill(os.getpid(), 9)
    """
    call = """
        callback = dc.connect(name='orphan').shared['callback']
        print(type(dc.submit(callback).exception(timeout=60)).__name__)
    """
    with laptop.start(leave) as driver:
        assert driver.wait(120) == -signal.SIGKILL
        assert laptop.run(call).stdout == "NodeLostError\n"


def test_a_job_that_ended_while_nobody_was_there_shows_its_log_once(ray_address, capsys):
    with dc.connect(["gpu"], name="ended") as net:
        net.start("job", dc.at("gpu")(lambda: print("trained") or 1)).result()
    capsys.readouterr()
    net = dc.connect(name="ended")
    job = net.shared["job"]
    assert (job.done(), job.result(), job.result()) == (True, 1, 1)
    net.stop()
    assert capsys.readouterr().out == "trained\n"


def test_a_job_on_an_object_sees_a_global_that_was_bound_before_it_started(ray_address):
    net = dc.connect(["gpu"], name="rebound")
    script = {"__name__": "__main__", "dc": dc, "net": net, "rate": 1}
    exec("@dc.at('gpu')\nclass Model:\n def train(self): return rate\nm = Model()", script)
    exec("rate = 2\nout = net.start('job', m.train).result()", script)
    net.stop()
    assert script["out"] == 2


def test_memory_is_flat_over_a_hundred_drivers(ray_address):
    def visit():
        with dc.connect(["gpu"], name="busy") as net:
            script = {"__name__": "__main__", "dc": dc, "net": net, "DATA": os.urandom(2**21)}
            exec("net.start('job', dc.at('gpu')(lambda: len(DATA))).result()", script)
            exec("kept = dc.at('gpu')(lambda: dc.ref(bytearray(DATA)))()", script)
            return script["kept"], dc.at("gpu")(os.getpid)(), keepers_pid(net)

    _, *pids = [visit() for _ in range(10)][-1]
    before = [psutil.Process(pid).memory_full_info().uss for pid in pids]
    for _ in range(100):
        visit()
    after = [psutil.Process(pid).memory_full_info().uss for pid in pids]
    dc.connect(name="busy").stop()
    assert max(b - a for a, b in zip(before, after, strict=True)) < 25 * 2**20, (before, after)


def test_if_the_keeper_dies_its_drivers_are_told_and_can_stop_the_network(ray_address):
    net = dc.connect(["gpu"], name="doomed")
    actor = psutil.Process(dc.at("gpu")(os.getpid)())
    job = net.start("nap", dc.at("gpu")(signal.pause))
    os.kill(keepers_pid(net), signal.SIGKILL)
    assert "the keeper of `doomed` was lost" in str(job.exception(30))
    net.stop()
    assert processes.survivors([actor]) == []
    with pytest.raises(dc.PlacementError, match="no network is named `doomed`"):
        dc.connect(name="doomed")


def test_a_driver_of_another_version_is_refused(ray_address, monkeypatch):
    from dcesh_ray.transports.ray import spawner

    dc.connect(["gpu"], name="old").close()
    with monkeypatch.context() as patched:
        patched.setattr(spawner, "version", lambda: "another version")
        with pytest.raises(
            dc.DceshError, match=r"this process has another version.*dcesh restart old"
        ):
            dc.connect(name="old")
    dc.connect(name="old").stop()


def test_the_example_notebook_goes_on_in_a_new_kernel(laptop):
    cells = nbformat.read(EXAMPLE, 4).cells
    restart = next(n for n, cell in enumerate(cells) if "Restart the kernel" in cell.source)
    printed = []
    for part in (cells[:restart], cells[restart:]):
        notebook = nbformat.v4.new_notebook(cells=part)
        folder = {"metadata": {"path": laptop.folder}}
        client = NotebookClient(
            notebook, timeout=200, resources=folder, shutdown_kernel="immediate"
        )
        client.execute(env=laptop.env | {"TOPOLOGY": ""})
        printed.append("".join(o.get("text", "") for c in part for o in c.get("outputs", ())))
    assert printed[1].count("epoch") == 20
    assert printed[1].endswith("accuracy 1.0\n[0, 1, 2]\n")
    eventually(lambda: not (laptop.folder / ".dcesh/networks/digits.json").exists())
