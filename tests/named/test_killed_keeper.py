"""When a keeper is killed, its nodes save and end, and nothing of theirs stays behind."""

import json
import os
import signal
import textwrap

import psutil
import pytest
import ray

import dcesh_ray as dc
from dcesh_ray.transports.ray import named
from tests import processes
from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

# With this interval, only a node's last save can hold the changes.
PRELUDE = """
import json, pathlib, signal, threading, psutil, ray
LOCI = {"home": {"checkpoint_interval": 1000}, "spinning": None, "stopped": None}
TOPOLOGY = {"storage_path": str(pathlib.Path(__file__).parent / "store"), "loci": LOCI}

@dc.at("home")
class Meter:
    calls = ticks = 0
    def add(self):
        self.calls += 1
    def start(self, go):
        def tick():
            while not go.exists():
                time.sleep(0.01)
            self.ticks += 1
            go.unlink()
        threading.Thread(target=tick, daemon=True).start()

@dc.at("spinning")
def spin(mark):
    mark.touch()
    sum(range(10**15))

def work_and_tell(*others):
    meter, mark = dc.durable("meter", Meter), pathlib.Path(__file__).parent / "mark"
    meter.add(), meter.add(), meter.start(mark), mark.touch()
    while mark.exists():
        time.sleep(0.01)
    pids = [dc.at(locus)(os.getpid)() for locus in LOCI]
    job = dc.submit(spin, mark)
    while not mark.exists():
        time.sleep(0.01)
    os.kill(pids[-1], signal.SIGSTOP)
    print(json.dumps([*others, *pids]))
    sys.stdin.read()
"""

READ = """
    dc.connect(TOPOLOGY, in_process=True)
    meter = dc.durable("meter", Meter)
    print(meter.calls, meter.ticks)
"""


def program(code):
    return PRELUDE + textwrap.dedent(code)


def kill_first_and_see_all_end(laptop, code, place, then=lambda: None):
    """Kill the first process that the driver names. The others and their children must end."""
    with laptop.start(program(code), place) as driver:
        try:
            pids = json.loads(driver.stdout.readline() or driver.stderr.read())
            told = {each for pid in pids for each in (psutil.Process(pid), *processes.family(pid))}
            os.kill(pids[0], signal.SIGKILL)
            assert processes.survivors(told, 40) == []
            then()
        finally:
            driver.kill()
    saved = laptop.run(program(READ), place)
    assert (saved.stdout, saved.stderr) == ("2 1\n", "")


def test_a_killed_drivers_nodes_save_and_its_own_ray_ends_though_its_child_lives_on(laptop):
    code = """
        dc.connect(TOPOLOGY, local=True)
        if not os.fork():
            if not os.fork():
                sys.stdin.read()
            os._exit(0)
        work_and_tell(os.getpid())
    """
    kill_first_and_see_all_end(laptop, code, "own")


def test_a_killed_keepers_nodes_save(laptop):
    code = """
        net = dc.connect(TOPOLOGY, name="killed")
        keeper = ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))
        work_and_tell(keeper)
    """
    kill_first_and_see_all_end(laptop, code, "named", lambda: laptop.dcesh("stop", "killed"))


def living_actors():
    actors = ray._private.state.actors()
    return {key for key, actor in actors.items() if actor["State"] != "DEAD"}


@pytest.mark.parametrize("name", [None, "doomed"])
def test_on_a_cluster_no_actor_stays_not_even_one_that_waits_for_room(
    ray_address, laptop, monkeypatch, name
):
    token = ray._raylet.AuthenticationTokenLoader.instance().get_raw_token()
    monkeypatch.setitem(laptop.env, "RAY_AUTH_MODE", "token")
    monkeypatch.setitem(laptop.env, "RAY_AUTH_TOKEN", token)
    code = f"""
        unplaced = {{"min_replicas": 0, "max_replicas": 1, "resources": {{"unicorn": 1}}}}
        topology = TOPOLOGY | {{"loci": LOCI | {{"unplaced": unplaced}}}}
        net = dc.connect(topology, address={ray_address!r}, name={name!r})
        net.resize("unplaced", 1)
        keeper = os.getpid()
        if {name!r}:
            keeper = ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))
        work_and_tell(keeper)
    """
    before = living_actors()

    def stop():
        assert not name or laptop.dcesh("stop", name, "--address", ray_address).returncode == 0

    kill_first_and_see_all_end(laptop, code, f"cluster-{name}", stop)
    eventually(lambda: living_actors() <= before)


@pytest.mark.parametrize("name", [None, "stopped"])
def test_a_network_that_is_stopped_leaves_no_actor(ray_address, name):
    before = living_actors()
    net = dc.connect(["a"], name=name)
    added = living_actors() - before
    net.stop()
    assert len(added) == (3 if name else 2)
    eventually(lambda: not added & living_actors())


def test_the_death_of_the_warden_is_a_loss_of_its_nodes_which_restart(ray_address):
    with dc.connect({"loci": {"a": {"max_restarts": 1}}}) as net:
        pid_of_a = dc.at("a", retries=1)(os.getpid)
        first = psutil.Process(pid_of_a())
        (warden,) = net._driver._keeper.spawner._custody._wardens
        os.kill(ray.get(warden.pid.remote()), signal.SIGKILL)
        assert processes.survivors([first]) == []
        assert pid_of_a() != first.pid
    eventually(lambda: not named.has_wardens())
