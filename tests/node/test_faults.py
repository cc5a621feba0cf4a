"""A fault in one call, one message or one driver stays there, and the past takes no room."""

import dataclasses
import enum
from collections import Counter

import numpy as np
import pytest

import dcesh_ray as dc
from dcesh_ray.handles import current_node
from dcesh_ray.node import messages
from dcesh_ray.node.origin import read_by
from dcesh_ray.scheduler import current_task
from tests.memory import MemoryNetwork
from tests.node.drivers import NamedNetwork

RUNS = Counter()
CRASHED = []


def row(number, poison):
    import tests.node.test_faults as outside

    outside.RUNS[number] += 1
    if number in poison:
        outside.CRASHED.append(current_node().locus)
        while True:
            current_task().pause()
    return [number] * 3


class CrashingNetwork(MemoryNetwork):
    """A node that meets a poison row dies on the spot, and its journal can always be read."""

    machines_lost = 0

    def step(self):
        while CRASHED:
            self.kill(CRASHED.pop(), restart=True)
        return super().step()


def run_rows(loci, retries, poison, seed):
    RUNS.clear()
    net, pinned = CrashingNetwork(loci, seed), dc.at("pool", retries=retries)(row)
    jobs = net.call(lambda: [dc.submit(pinned, number, poison) for number in range(60)])
    net.settle()
    errors = {n: job.exception(0) for n, job in enumerate(jobs) if job.exception(0)}
    assert all(job.result() == [n] * 3 for n, job in enumerate(jobs) if n not in errors)
    net.close()
    return errors


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("loci", "retries"), [({"pool": 2}, 0), ({"pool": 2}, 3), ({"pool": 1}, 0), (["pool"], 1)]
)
def test_a_row_that_crashes_its_node_fails_alone(loci, retries, seed):
    errors = run_rows(loci, retries, (7, 8, 40), seed)
    assert set(errors) == {7, 8, 40}
    assert all("It was running this call of `row`" in str(error) for error in errors.values())
    assert Counter({n: 1 + retries * (n in errors) for n in range(60)}) == RUNS


class Word(enum.StrEnum):
    UPPER = "upper"
    POOL = "pool"


class Coded(Exception):
    def __str__(self):
        class Code(enum.StrEnum):
            BAD = "bad"

        return Code.BAD


def fail():
    raise Coded


def test_text_of_a_subclass_of_str_crosses_in_any_part_of_a_message():
    net = MemoryNetwork({"A": None, "pool": 2})
    assert net.call(dc.parmap, dc.at(Word.POOL)(abs), range(-50, 0)) == list(range(50, 0, -1))
    with pytest.raises(Coded):
        net.call(dc.at("A")(fail))
    text = net.call(dc.at("A")(lambda: dc.ref("a")))
    for name in (Word.UPPER, np.str_("upper")):
        assert net.call(lambda name=name: getattr(text, name)()) == "A"


class Foreign:
    pass


@pytest.mark.parametrize("spoil", ["packing", "opening"])
def test_a_message_that_cannot_cross_fails_its_own_call_and_no_other(spoil):
    net, echo = MemoryNetwork(["A"]), dc.at("A")(lambda x: x)
    net.call(echo, 0)
    jobs = net.call(lambda: [dc.submit(echo, x) for x in (1, 2, 3)])
    outbox = net.driver.post.outboxes[net.node("A").node_id]
    assert [type(message) for message in outbox] == [messages.Remote] * 3
    # A list in the last field is taken for a parcel, and this one points to nothing.
    bad = {"origin": (Foreign(),)} if spoil == "packing" else {"payload": [b"", 0, 99]}
    outbox[1] = outbox[1]._replace(**bad)
    net.settle()
    assert (jobs[0].result(0), jobs[2].result(0)) == (1, 3)
    assert isinstance(jobs[1].exception(0), dc.TransferError)
    assert not net.leftovers()


def test_a_silent_driver_with_no_call_open_holds_up_no_other():
    net = NamedNetwork(["A"])
    silent, other, node = net.join(), net.join(), net.node("A")
    net.settle()
    while node.outlet.has_room.is_set():
        node.outlet.write(read_by(silent.node_id), "stdout", "unread")
    assert net.channels[node.node_id][silent.node_id].has_mail()
    del net.mail[node.node_id, silent.node_id]  # With no call open, the prints cannot even leave.
    assert net.finish(net.submit_in(other, dc.at("A")(abs), -1)) == 1
    for _ in range(3):
        net.channels[node.node_id].tick(1.0, lambda _: False)
    assert node.outlet.has_room.is_set(), "another driver's call could not print"


def test_the_roster_does_not_grow_with_deaths_and_still_knows_them_all():
    net = MemoryNetwork(["A", "B"])
    first = net.call(dc.at("A")(lambda: lambda: "stale"))
    lasting = net.call(dc.at("B")(lambda: lambda: "alive"))
    sizes = []
    for _ in range(200):
        net.call(dc.at("A")(lambda f: f), lasting)
        net.kill("A", restart=True)
        net.settle()
        sizes.append(len(net.driver.roster.dead))
    assert sizes[-1] == sizes[100] < 100
    with pytest.raises(dc.NodeLostError, match="a long time ago"):
        net.call(first)
    assert net.call(lasting) == "alive"
    del first, lasting
    assert not net.leftovers()


def test_a_route_that_refuses_a_batch_is_named_and_kills_nobody(capsys):
    net = MemoryNetwork(["A"])
    node_id = net.node("A").node_id
    job, channel = net.submit(dc.at("A")(abs), -1), net.channels[net.driver.node_id][node_id]
    while not channel.take():
        net.driver.scheduler.home.step()
    channel.refusal = "ObjectStoreFullError: full"
    for _ in range(181):
        channel.accept((0, 0, 0, 0, ()))  # Probes are small, and get through.
        net.channels[net.driver.node_id].tick(1.0, lambda _: False)
    net.settle()
    assert "ObjectStoreFullError" in str(job.exception(0))
    assert "ObjectStoreFullError" in capsys.readouterr().err
    assert net.call(dc.at("A")(abs), -2) == 2 and node_id not in net.driver.roster.dead


def test_a_locus_that_cannot_be_asked_for_is_an_error_and_can_be_asked_for_again():
    net = MemoryNetwork(["A"])
    net.keeper.topology = dataclasses.replace(net.keeper.topology, open=True)
    net.kill("A")
    net.settle()
    for locus, ask in [("B", net.keeper.locate), ("A", lambda it: net.keeper.resize(it, 1, 1))]:
        net.starts_failed = 1
        with pytest.raises(dc.PlacementError, match="no room"):
            ask(locus)
        net.starts_failed = 0
        ask(locus)
        assert net.call(dc.at(locus)(abs), -1) == 1
