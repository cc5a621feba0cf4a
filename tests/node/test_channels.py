"""What a link that fails does to calls, on real nodes with no Ray."""

import pytest

import dcesh_ray as dc
from dcesh_ray.node.channels import WINDOW
from tests.memory import MemoryNetwork

RUNS = []


def note(label):
    import tests.node.test_channels as outside

    outside.RUNS.append(label)


@pytest.fixture
def runs():
    import tests.node.test_channels as outside

    outside.RUNS.clear()
    return outside.RUNS


def wait(net, seconds):
    for _ in range(seconds):
        net.tick()
        net.settle()


def until_cancelled():
    import threading

    try:
        note("started")
        dc.ref(threading.Event()).wait()
    finally:
        note("unwound")


@pytest.mark.parametrize("seed", range(5))
def test_calls_run_once_and_in_order_though_half_the_packets_go_wrong(runs, seed):
    net, there = MemoryNetwork(["A"], seed, faults=0.5), dc.at("A")(note)
    jobs = []
    for n in range(50):
        jobs.append(net.submit(there, n))
        for _ in range(7):
            net.step()
    assert [net.finish(job) for job in jobs] == [None] * 50
    assert runs == list(range(50))


def test_a_silent_node_is_named_once_and_the_call_goes_on_when_the_link_is_back(capsys):
    net = MemoryNetwork(["A"])
    net.cut("driver", "A")
    job = net.submit(dc.at("A")(dc.here))
    wait(net, 170)
    assert capsys.readouterr().err.count("`A` has been silent for 30 s") == 1
    net.heal()
    assert net.finish(job) == "A"


def test_after_three_minutes_calls_fail_are_cancelled_at_the_far_end_and_never_run_later(runs):
    net = MemoryNetwork(["A", "B"])
    relay, on_b = dc.at("A")(lambda f, *args: f(*args)), dc.at("B", retries=3)(note)
    net.call(relay, on_b, "warm")
    running = net.submit(relay, dc.at("B")(until_cancelled))
    net.settle()
    net.cut("A", "B")
    unsent = net.submit(relay, on_b, "too late")
    wait(net, 178)
    assert not running.done()
    wait(net, 5)
    for job in (running, unsent):
        assert "`A` and `B` could not reach each other" in str(job.exception(0))
        assert job.exception().locus == "B"
    assert runs == ["warm", "started", "unwound"]
    later = net.submit(relay, on_b, "still cut")
    wait(net, 12)
    assert isinstance(later.exception(0), dc.NodeLostError)
    net.heal()
    net.call(relay, on_b, "healed")
    assert runs[3:] == ["healed"]
    assert not net.driver.roster.dead


def test_what_the_driver_gave_up_on_is_cancelled_when_the_link_is_back(runs):
    net = MemoryNetwork(["A"])
    job = net.submit(dc.at("A")(until_cancelled))
    net.settle()
    net.cut("driver", "A")
    wait(net, 183)
    assert isinstance(job.exception(0), dc.NodeLostError)
    net.heal()
    net.settle()
    assert runs == ["started", "unwound"]


def test_a_death_kills_no_node_that_is_split_from_another():
    net = MemoryNetwork(["A", "B", "C"])
    net.cut("A", "B")
    net.kill("C")
    wait(net, 400)
    assert [net.call(dc.at(name)(dc.here)) for name in "AB"] == ["A", "B"]


def test_a_reader_that_takes_nothing_stops_its_sender(runs):
    net = MemoryNetwork(["A"])
    tile = dc.at("A")(lambda: note("ran") or bytes(250_000))
    net.call(tile)
    jobs = [net.submit(tile) for _ in range(1000)]
    while len(runs) < 2:
        net.step()
    net.cut("driver", "A")
    net.settle()
    assert WINDOW < len(runs) * 250_000 < 4 * WINDOW
    net.heal()
    assert all(len(net.finish(job)) == 250_000 for job in jobs)


def test_a_pool_call_that_never_left_moves_on_with_no_retry_and_one_that_left_does_not(runs):
    net = MemoryNetwork({"pool": 2})
    work = dc.at("pool")(lambda: dc.here())
    net.settle()
    net.cut("driver", "pool/0")
    left = [net.submit(work) for _ in range(2)]
    net.settle()
    net.channels["driver#0"][net.driver.roster.nodes["pool/0"]].broke()
    waiting = [net.submit(work) for _ in range(6)]
    while not net.driver.scheduler.home.is_idle():
        net.driver.scheduler.home.step()
    net.kill("pool/0")
    assert {net.finish(job) for job in waiting} == {"pool/1"}
    assert sorted(type(job.exception(0)).__name__ for job in left) == ["NodeLostError", "NoneType"]


@pytest.mark.parametrize("argument", [0, bytes(80_000), bytes(400_000), abs], ids=type)
def test_calls_that_end_while_their_node_is_silent_are_dropped_and_never_sent(runs, argument):
    net, there = MemoryNetwork(["A"]), dc.at("A")(lambda label, _: note(label))
    net.call(there, "before", argument)
    net.cut("driver", "A")
    kept = [net.submit(there, "first", argument)]
    wait(net, 4)
    for n in range(300):
        job = net.submit(there, n, argument)
        net.settle()
        if n % 100:
            job.cancel()
        else:
            kept.append(job)
    assert len(net.driver.post.outboxes[net.node("A").node_id]) <= 3
    delivered = net.delivered
    net.heal()
    assert [net.finish(job) for job in kept] == [None] * 4
    assert runs == ["before", "first", 0, 100, 200] and net.delivered < delivered + 30
    assert not net.leftovers()


def test_an_idle_channel_leaves_the_tick_and_its_next_use_brings_it_back(capsys):
    net = MemoryNetwork(["A", "B"])
    relay, on_b = dc.at("A")(lambda f, *args: f(*args)), dc.at("B")(abs)
    channels, b = net.channels[net.node("A").node_id], net.node("B").node_id
    assert net.call(relay, on_b, -1) == 1 and b in channels.in_use
    wait(net, 4)
    ticked = []
    channels[b].tick = lambda *args: ticked.append(args)
    wait(net, 10)
    assert not ticked
    del channels[b].tick
    net.cut("A", "B")
    job = net.submit(relay, on_b, -2)
    wait(net, 35)
    assert "`B` has been silent for 30 s" in capsys.readouterr().err
    net.heal()
    assert net.finish(job) == 2


def test_the_driver_probes_an_idle_node_and_so_finds_that_it_is_cut_off():
    net = MemoryNetwork(["A"])
    net.call(dc.at("A")(abs), -1)
    channel = net.channels[net.driver.node_id][net.node("A").node_id]
    wait(net, 10)
    assert channel.silence < 2
    net.cut("driver", "A")
    wait(net, 10)
    assert channel.silence > 5
