"""Pools that follow their load, and `resize`."""

import os
import threading
import time

import pytest

import dcesh_ray as dc
from tests.waiting import eventually


def connect(tmp_path, **pool):
    return dc.connect({"storage_path": tmp_path, "loci": {"app": None, "pool": pool}})


def states(net):
    return {name: own["state"] for name, own in net.status().items() if "/" in name}


class Counter:
    count = 0

    def bump(self, seconds=0):
        time.sleep(seconds)
        self.count += 1
        return self.count, dc.here()


def test_a_pool_wakes_grows_to_its_queue_and_goes_back_to_zero(mode, tmp_path):
    with connect(tmp_path, min_replicas=0, max_replicas=3, downscale_delay_s=1) as net:
        assert dc.loci("pool") == [] and states(net) == {}
        model = dc.at("pool", rebuild=True)(Counter)()
        saved = dc.durable("saved", dc.at("pool")(Counter))
        assert saved.bump()[0] == 1
        queue = dc.at("app")(
            lambda f: [j.result() for j in [dc.submit(f, 0.1) for _ in range(2000)]]
        )
        job = dc.submit(queue, model.bump)
        eventually(lambda: sum(bool(own["queued"]) for own in net.status().values()) == 3, 60)
        job.cancel()
        eventually(lambda: not states(net), 60)
        assert (model.bump()[0], saved.bump()[0]) == (1, 2)


def test_no_call_fails_or_runs_twice_while_a_pool_is_resized(mode, tmp_path):
    with connect(tmp_path, replicas=1) as net:
        make, ran, is_over = dc.at("pool")(Counter), [], threading.Event()
        counters = [dc.durable(str(n), make) for n in range(6)]
        work = dc.at("pool")(lambda n, note: note(n) or bytes(300_000))

        def keep_calling():
            turn = 0
            while not is_over.is_set():
                turn += 1
                assert {count for count, _ in dc.parmap(lambda c: c.bump(), counters)} == {turn}
                assert len(work(turn, ran.append)) == 300_000
            return turn

        job = dc.submit(keep_calling)
        for size in (3, 0, 2, 1):
            net.resize("pool", size)
            eventually(
                lambda n=size: job.done() or len(states(net)) == len(dc.loci("pool")) == n, 60
            )
        is_over.set()
        turns = job.result(60)
        assert ran == list(range(1, turns + 1))


def test_a_replica_that_is_pointed_to_stays_and_status_says_why(mode, tmp_path):
    with connect(tmp_path, replicas=1, checkpoint_interval=1000) as net:
        plain, saved = dc.at("pool")(Counter)(), dc.durable("saved", dc.at("pool")(Counter))
        saved.bump()
        net.resize("pool", 0)
        own = net.status()["pool/0"]
        assert (own["state"], own["note"]) == (
            "retiring",
            "other nodes still point to 1 of its values",
        )
        assert "still point" in repr(net.status()) and plain.bump()[0] == 1
        net.resize("pool", 1)
        assert states(net) == {"pool/0": "idle"} and plain.bump()[0] == 2
        net.resize("pool", 0)
        del plain
        eventually(lambda: not states(net), 30)
        with pytest.raises(TimeoutError), dc.timeout(0.2):
            saved.bump()
        with dc.Executor("pool") as executor:
            waiting = executor.submit(abs, -1)
            assert not waiting.running() and waiting.cancel()
        job = dc.submit(saved.bump)
        net.resize("pool", 0, 1)
        assert job.result(60)[0] == 2


def test_short_bursts_add_no_replica_and_a_light_load_lets_the_rest_go(tmp_path):
    loci = {"pool": {"max_replicas": 3, "downscale_delay_s": 0.5}}
    with dc.connect({"loci": loci}, in_process=True) as net:
        nap = dc.at("pool")(lambda seconds: time.sleep(seconds))
        for _ in range(3):
            dc.parmap(nap, [0.01] * 20)
            assert list(states(net)) == ["pool/0"]
            time.sleep(0.6)
        dc.parmap(nap, [0.05] * 50)
        assert len(states(net)) == 3
        eventually(lambda: nap(0) or len(states(net)) == 1)


@pytest.mark.needs_processes("deaths")
def test_a_lost_replica_is_replaced_and_resize_brings_back_a_lost_locus(mode, tmp_path):
    with connect(tmp_path, max_replicas=2) as net:
        for locus in ("app", "pool"):
            with pytest.raises(dc.NodeLostError):
                dc.at(locus)(os._exit)(1)
        net.resize("app", 1)
        assert [dc.at(locus)(dc.here)() for locus in ("app", "pool")] == ["app", "pool/0"]
        assert net.status()["pool/0"]["restarts"] == 1


@pytest.mark.needs_processes("ray")
def test_a_replica_that_cannot_start_fails_the_calls_that_wait(mode, tmp_path):
    broken = {"working_dir": "file:///absent.zip"}
    with connect(tmp_path, min_replicas=0, max_replicas=1, runtime_env=broken):
        for _ in range(2):
            with pytest.raises(dc.PlacementError, match="pool/0"):
                dc.at("pool")(dc.here)()


def test_resize_refuses_what_it_cannot_do(net):
    for args, error, text in [
        (("worker", 2), dc.TopologyError, "did you mean `workers`"),
        (("A", 2), dc.TopologyError, "`A` is no pool"),
        (("workers", 3, 2), dc.TopologyError, "these are 3 and 2"),
        (("workers", 1.5), TypeError, "whole numbers"),
    ]:
        with pytest.raises(error, match=text):
            net.resize(*args)


def test_shared_crosses_as_a_handle(net):
    dc.at("A")(lambda shared: shared.update(progress=len(shared) + 1))(net.shared)
    assert net.shared.pop("progress") == 1


GATES = {}


def in_one_process(tmp_path, **pool):
    return dc.connect({"storage_path": tmp_path, "loci": {"pool": pool}}, in_process=True)


def pass_gate(name):
    """In one process, a module's globals are shared, so a test can hold a replica up."""
    import tests.python.test_elastic_pools as outside

    assert outside.GATES[name].wait(60)


@pytest.fixture
def gate():
    import tests.python.test_elastic_pools as outside

    outside.GATES["gate"] = event = threading.Event()
    yield event
    event.set()


@pytest.mark.parametrize("slow", ["pool/0", "pool/1"])
def test_a_pool_retires_the_replica_that_is_still_loading(tmp_path, gate, slow):
    class Model:
        def __init__(self):
            if dc.here() == slow:
                pass_gate("gate")

    with in_one_process(tmp_path, min_replicas=2, max_replicas=2, downscale_delay_s=0.5) as net:
        job = dc.submit(lambda: dc.at("pool", rebuild=True)(Model)())
        eventually(lambda: sorted(states(net).values()) == ["busy", "idle"])
        net.resize("pool", 1, 2)
        eventually(lambda: len(dc.loci("pool")) == 1)
        assert dc.loci("pool") != [slow]
        gate.set()
        job.result(60)


class Log:
    def __init__(self):
        self.rows = []

    def add(self, row, gate=None):
        if gate:
            pass_gate(gate)
        self.rows.append(row)


@pytest.mark.parametrize("kind", ["durable", "ref", "by name"])
def test_a_pool_does_not_grow_for_calls_that_only_one_replica_can_serve(tmp_path, gate, kind):
    with in_one_process(tmp_path, min_replicas=1, max_replicas=8) as net:
        make = dc.at("pool")(Log)
        add = {
            "durable": lambda: dc.durable("log", make).add,
            "ref": lambda: make().add,
            "by name": lambda: dc.at("pool/0")(lambda _, gate: pass_gate(gate)),
        }[kind]()
        jobs = [dc.submit(add, row, "gate") for row in range(40)]
        # These three may go anywhere, so the pool's growth shows that the keeper has looked.
        jobs += [dc.submit(dc.at("pool")(pass_gate), "gate") for _ in range(3)]
        eventually(lambda: len(dc.loci("pool")) > 1)
        assert len(states(net)) == 4
        gate.set()
        assert not any(job.exception(60) for job in jobs)


@pytest.mark.parametrize("sizes", [(1, 2, 3, 4), (4, 2, 1), (2, 0, 3)])
def test_one_threads_durable_calls_keep_their_order_through_resizes(tmp_path, gate, sizes):
    with in_one_process(tmp_path, replicas=sizes[0]) as net:
        logs, jobs = [dc.durable(f"log-{n}", dc.at("pool")(Log)) for n in range(8)], []
        for turn, size in enumerate(sizes):
            net.resize("pool", size)
            eventually(lambda n=size: len(dc.loci("pool")) == n)
            first = "gate" if turn == 0 else None
            jobs += [dc.submit(log.add, (turn, n), first) for n in range(3) for log in logs]
        gate.set()
        assert not any(job.exception(60) for job in jobs)
        wanted = [(turn, n) for turn in range(len(sizes)) for n in range(3)]
        assert [list(log.rows) for log in logs] == [wanted] * 8


def generator():
    yield dc.here()


@pytest.mark.parametrize(
    ("make", "where"),
    [
        (generator, next),
        (Counter, lambda c: c.bump()[1]),
        (lambda: lambda: dc.here(), lambda f: f()),
    ],
)
def test_what_stays_on_a_replica_is_spread_over_an_elastic_pool(tmp_path, make, where):
    with in_one_process(tmp_path, min_replicas=3, max_replicas=3):
        pinned = dc.at("pool")(make)
        made = [pinned() for _ in range(6)]
        assert sorted(map(where, made)) == sorted(dc.loci("pool") * 2)
        del made
        assert [where(pinned()) for _ in range(2)] == ["pool/0"] * 2
