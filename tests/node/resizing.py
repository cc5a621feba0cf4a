"""The keeper's real step in memory, over a pool that grows and shrinks, even to zero.

The seed resizes the pool, lets time pass, cuts links and fails starts, under calls that have no
retries. In some schedules it also kills and drains nodes. Every tenth of `tests.node.simulation`
is one of these. Each checks that:

- no call runs twice, and with no death none fails, unless it waited for a start that failed;
- the pool reaches the size that is wanted, and every node that is not in the roster has ended;
- all nodes have the same roster, though each was sent only its changes.
"""

import random
import tempfile
from collections import Counter
from typing import ClassVar

import dcesh_ray as dc
from dcesh_ray.cluster.events import Tick
from dcesh_ray.cluster.topology import Locus
from tests.memory import Stuck
from tests.node import durables

RUNS = Counter()


@dc.at("pool")
def work(label, callback):
    import tests.node.resizing as outside

    outside.RUNS[label] += 1
    return (callback and callback()), lambda: label


@dc.at("pool")
def answer(label):
    """Its result has no pointer, which would keep its replica alive."""
    import tests.node.resizing as outside

    outside.RUNS[label] += 1
    return label


USE = dc.at("app")(lambda label, callback: work(label, callback)[1]())
ASK = dc.at("app")(lambda label, _: answer(label))


class Network(durables.Network):
    wanted: ClassVar = {
        "pool": Locus(replicas=2, max_replicas=3, downscale_delay_s=2),
        "app": Locus(max_restarts=1),
    }

    def resize_at_random(self):
        least = self.random.choice([0, 0, 1, 2, 3])
        self.keeper.resize("pool", least, least + self.random.choice([0, 0, 2]))

    def run_until(self, is_done, what):
        """Timers that report waiting calls never run out, so `settle` would not return."""
        for _ in range(40):
            for _ in range(150):
                if is_done():
                    return
                if not self.step():
                    break
            self.keeper.report(Tick(1.0))
        raise Stuck(what)

    def reach(self, size):
        def is_there():
            pool = [node_id for node_id in self.nodes if node_id.startswith("pool/")]
            return len(pool) == size and {*self.driver.roster.loci(), "driver#0"} == {*self.nodes}

        self.keeper.resize("pool", size, size)
        self.run_until(is_there, f"the pool never came to {size} replicas")
        self.settle()


def disturb(net, rng, hazard, losses):
    """Take one step, and perhaps give the keeper something to do. `losses` leaves out drains."""
    net.step()
    if rng.random() < 0.03:
        net.resize_at_random()
    if rng.random() < 0.02:
        net.keeper.report(Tick(rng.choice([0.25, 3.0])))
    if net.faults and rng.random() < 0.1:
        # What is under way between `app` and a replica then takes longer than retiring does.
        for sender, receiver in list(net.wires):
            if sender.startswith("pool/") and receiver.startswith("app"):
                net.cut(sender, receiver)
    if rng.random() < 0.002:
        net.heal()
    if rng.random() < hazard and (node_ids := net.driver.roster.loci()):
        node_id, is_drained = rng.choice(node_ids), rng.random() < 0.5
        if node_id in net.nodes:
            losses[node_id.partition("#")[0]] += not is_drained
            net.kill(node_id, restart=None, is_drained=is_drained)


def check_calls(net, jobs, rows, losses, may_not_start):
    endings = Counter()
    for label, (is_durable, job) in jobs.items():
        runs = rows.count(label) / 2 + RUNS[label]
        if (error := job.exception()) is None:
            assert job.result() == (rows.index(label) if is_durable else label) and runs == 1
        elif isinstance(error, dc.PlacementError):
            assert may_not_start and (losses or not runs), error
        else:
            assert isinstance(error, dc.NodeLostError) and losses and runs in (0, 1), error
        endings["value" if error is None else "lost"] += 1
    return endings


def simulate(seed):
    rng = random.Random(seed)
    RUNS.clear()
    with tempfile.TemporaryDirectory(dir=durables.MEMORY) as folder:
        net = Network(folder, seed, rng.choice([0, 0.1]), lambda _: False)
        hazard, losses = rng.choice([0, 0, 0.02]), Counter()
        if not hazard:
            net.machines_lost = 1  # A replica that retires must need no journal.
        log, jobs = net.call(lambda: dc.durable("log", durables.MAKE["pool", 0])), {}
        may_not_start = net.starts_failed = rng.choice([0, 0, 0.3])
        for label in range(rng.randint(3, 10)):
            callback = rng.choice([None, lambda: 0])
            function = rng.choice([USE, ASK, log.add, lambda *args: work(*args)[1]()])
            jobs[label] = function == log.add, net.submit(function, label, callback)
            for _ in range(rng.choice([0, 10, 60])):
                disturb(net, rng, hazard, losses)
        net.starts_failed = 0
        if net.cuts:
            net.keeper.resize("pool", 0, 0)
            for _ in range(200):
                net.step()
            net.heal()
        net.keeper.resize("pool", 1, 1)
        net.run_until(lambda: all(job.done() for _, job in jobs.values()), "a call never ended")
        net.reach(1)
        rows = net.call(lambda: dc.fetch(log).rows)
        endings = check_calls(net, jobs, rows, losses, may_not_start)
        jobs.clear()
        assert not (leftovers := net.leftovers()), leftovers
        net.reach(0)
        roster = net.driver.roster
        if losses["app"] < 2:
            net.run_until(lambda: net.driver.roster.loci(), "a locus did not restart")
            net.settle()
        else:
            assert not roster.loci() and not roster.returning, "a locus restarted too often"
        assert all(node.roster == net.driver.roster for node in net.nodes.values())
        net.close()
    return endings
