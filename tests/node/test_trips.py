"""Round trips, counted on real nodes whose every packet takes one step of time."""

from functools import partial

import pytest

import dcesh_ray as dc
from dcesh_ray.handles import current_node
from dcesh_ray.scheduler import current_task
from tests.memory import MemoryNetwork, workers


def trips(net, function, *args):
    net.settle()
    job, hops = net.submit(function, *args), 0
    while True:
        while busy := [w for n in net.nodes.values() for w in workers(n) if not w.is_idle()]:
            busy[0].step()
        if job.done():
            job.result()
            return hops / 2
        while net.mail:
            net._take(*next(iter(net.mail)))
        for pair, count in [(pair, len(wire)) for pair, wire in net.wires.items()]:
            for _ in range(count):
                net._deliver(*pair)
        hops += 1


def say(text):
    node = current_node()
    node.outlet.write(current_task().origin, "stdout", text)


def test_a_call_is_one_trip_but_for_the_first_that_needs_a_global_or_its_new_value():
    net, script = MemoryNetwork({"A": None, "pool": 2}), {"table": {"a": 1}, "count": 0}
    exec("def add():\n global count\n count += table['a']", script)
    add = dc.at("A")(script["add"])
    assert trips(net, dc.at("A")(lambda: 1)) == trips(net, dc.at("pool")(lambda: 1)) == 1
    assert [trips(net, add) for _ in range(3)] == [2, 1, 1]
    script["table"]["a"] = 2
    assert [trips(net, add) for _ in range(2)] == [2, 1]
    assert net.finish(net.start("1 + 1")) == 2


def test_a_call_that_prints_is_one_trip_and_its_prints_come_first(capsys):
    net = MemoryNetwork(["A"])
    talk = dc.at("A")(say)
    assert trips(net, lambda: print(talk("first "), end="")) == 1
    assert capsys.readouterr().out == "first None"


def test_prints_on_several_nodes_keep_their_order_whatever_the_schedule(capsys):
    on_b = dc.at("B")(say)
    talk = dc.at("A")(lambda note: [say("1"), on_b("2"), say("3"), note("4"), say("5")])
    for seed in range(30):
        MemoryNetwork(["A", "B"], seed).call(talk, partial(print, end=""))
        assert capsys.readouterr().out == "12345"


def test_a_print_costs_the_next_call_no_trip(capsys):
    net, on_b = MemoryNetwork(["A", "B"]), dc.at("B")(lambda is_loud: is_loud and say("2"))
    talk = dc.at("A")(lambda is_loud: [is_loud and say("1"), on_b(is_loud), is_loud and say("3")])
    trips(net, talk, False)
    assert trips(net, talk, True) == trips(net, talk, False) == 2
    assert capsys.readouterr().out == "123"


@pytest.mark.parametrize("fault", ["cut", "death"])
def test_a_print_that_cannot_come_holds_other_nodes_up_only_for_a_while(capsys, fault):
    net, on_b = MemoryNetwork(["A", "B"]), dc.at("B")(say)
    talk = dc.at("A")(lambda text: [say(text), on_b("b")])
    relay = dc.at("B")(lambda text: talk(text))
    net.call(relay, "a")
    net.cut("driver", "A")
    job = net.submit(relay, "lost")
    while not net.driver.order.held:
        assert net.step()
    if fault == "death":
        net.kill("A")
    net.settle()
    assert job.done() and capsys.readouterr().out == "abb"
    assert job.exception() is None or fault == "death"
