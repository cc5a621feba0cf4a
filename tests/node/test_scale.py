"""What a pool costs grows with its size and no faster, and an unrelated node cannot hold it up."""

import functools
from collections import Counter
from contextlib import closing

import pytest

import dcesh_ray as dc
from dcesh_ray.cluster.events import Tick
from dcesh_ray.node import DRIVER, housekeeping, messages
from dcesh_ray.node.wire import DECODERS
from tests.memory import MemoryNetwork

SMALL, LARGE = 20, 80
DOUBLE = dc.at("pool")(lambda n: 2 * n)


class CountingNetwork(MemoryNetwork):
    """Counts the messages that leave each node, and their bytes. It must lose no packet."""

    def __init__(self, *args):
        self.sent, self.bytes, self.links = Counter(), 0, set()
        super().__init__(*args)

    def _deliver(self, sender, receiver):
        if batch := self.wires[sender, receiver][0][-1]:
            self.sent.update(messages.KINDS[kind] for kind, _ in DECODERS[batch[0][0]](batch[0]))
            self.bytes += len(batch[0])
            self.links.add((sender, receiver))
        super()._deliver(sender, receiver)

    def cost_of(self, work):
        self.sent, self.bytes = Counter(), 0
        work()
        self.settle()
        return self.sent.total(), self.bytes

    def replicas(self):
        return [node_id for node_id in self.nodes if node_id.startswith("pool/")]


@functools.cache
def costs(size):
    with closing(CountingNetwork({"pool": size})) as net:
        works = {
            "start": lambda: None,
            "parmap": lambda: net.call(dc.parmap, DOUBLE, range(size)),
            "one call": lambda: net.call(DOUBLE, 1),
            "death": lambda: net.kill("pool/1", restart=True),
            "shrink": lambda: net.keeper.resize("pool", size // 2, size // 2),
        }
        found = {name: net.cost_of(work) for name, work in works.items()}
        assert len(net.replicas()) == size // 2
        return found, net.links


@pytest.mark.parametrize("work", ["start", "parmap", "death", "shrink"])
def test_four_times_the_replicas_take_about_four_times_the_messages(work):
    small, large = (costs(size)[0][work][0] for size in (SMALL, LARGE))
    assert small >= SMALL and large <= 5 * small


def test_one_call_takes_the_same_messages_in_a_pool_of_any_size():
    assert costs(SMALL)[0]["one call"][0] == costs(LARGE)[0]["one call"][0] == 2


def test_a_death_sends_each_survivor_the_change_and_not_the_whole_roster():
    small, large = (costs(size)[0]["death"][1] for size in (SMALL, LARGE))
    assert large <= 5 * small


def test_no_replica_opens_a_link_to_another():
    assert all(DRIVER in link for link in costs(SMALL)[1])


def test_a_node_that_is_cut_off_does_not_stop_an_unrelated_pool_from_shrinking():
    with closing(CountingNetwork({"pool": 3, "other": None})) as net:
        net.call(dc.parmap, DOUBLE, range(3))
        other = net.node("other")
        for replica in net.replicas():  # As `status` does, it asks them and calls nothing.
            net.finish(net.submit_in(other, lambda n=replica: other.ask(n, housekeeping.describe)))
            net.cut("other", replica)
        net.cut("driver", "other")
        for size in (2, 0):
            net.keeper.resize("pool", size, size)
            net.settle()
            assert len(net.replicas()) == size


def test_a_call_sent_by_an_old_roster_to_a_retired_replica_goes_to_another():
    with closing(CountingNetwork({"pool": 2, "late": None})) as net:
        net.machines_lost = 1
        spread = dc.at("late")(lambda count: dc.parmap(DOUBLE, range(count)))
        net.call(spread, 0)
        job = net.submit(spread, 4)
        while not net.node("late").incoming.calls:
            assert net.step()
        for other in ("driver", "pool/1"):
            net.cut("late", other)
        net.keeper.resize("pool", 1, 1)
        net.settle()
        assert len(net.replicas()) == 1 and not job.done()
        net.heal()
        assert net.finish(job) == [0, 2, 4, 6]


def test_a_replica_waits_for_a_caller_that_has_yet_to_get_its_result():
    with closing(CountingNetwork({"pool": 1, "app": None})) as net:
        job = net.submit(dc.at("app")(lambda: DOUBLE(2)))
        while not net.node("pool/0").recorder.messages:
            assert net.step()
        net.cut("app", "pool/0")
        net.keeper.resize("pool", 0, 0)
        net.settle()
        assert net.replicas() and not job.done()
        net.heal()
        assert net.finish(job) == 4
        net.keeper.report(Tick(1.0))
        net.settle()
        assert not net.replicas()


def test_a_replica_that_serves_a_call_after_it_has_asked_its_callers_does_not_stop():
    with closing(CountingNetwork({"pool": 1, "app": None})) as net:
        app, replica = net.node("app"), net.node("pool/0")
        net.call(DOUBLE, 0)
        net.cut("driver", "app")  # So `app` goes on sending to the replica.
        net.keeper.resize("pool", 0, 0)
        while not net.keeper._state.slots["pool/0"].watch.is_stopping:
            assert net.step()
        net.cut("driver", "pool/0")
        job = net.submit_in(app, dc.at("pool")(lambda: 4))
        while replica.recorder.messages < 2:
            assert net.step()
        net.heal()
        net.cut("app", "pool/0")
        net.settle()
        assert net.replicas() and not job.done()
        net.heal()
        assert net.finish(job) == 4
