"""A pool in memory that grows and shrinks, even to zero, under calls that have no retries.

The policy is the seed's, and the rest is real. Every tenth schedule of `tests.node.simulation` is
one of these.
"""

import dataclasses
import random
import tempfile
from collections import Counter

import dcesh_ray as dc
from dcesh_ray.cluster.replicas import may_end
from tests.memory import Stuck
from tests.node import durables

RUNS = Counter()


@dc.at("pool")
def work(label, callback):
    import tests.node.resizing as outside

    outside.RUNS[label] += 1
    return (callback and callback()), lambda: label


USE = dc.at("app")(lambda label, callback: work(label, callback)[1]())


class Network(durables.Network):
    def publish(self, **changes):
        self.driver.rosters.publish(dataclasses.replace(self.driver.roster, **changes))

    def grow(self):
        roster = self.driver.roster
        name = f"pool/{len(roster.nodes)}"
        nodes = roster.nodes | {name: self._new_node_id(name)}
        self.publish(nodes=nodes, pools={"pool": [*roster.pools["pool"], name]})

    def shrink(self):
        names = list(self.driver.roster.pools["pool"])
        if names:
            node_id = self.driver.roster.nodes[names.pop(self.random.randrange(len(names)))]
            self.publish(pools={"pool": names}, retiring=self.driver.roster.retiring | {node_id})
            self.try_to_end(node_id)

    def try_to_end(self, node_id):
        def end():
            if may_end(self.driver, node_id):
                self.kill(node_id)

        self.driver.on_housekeeper(end)


def simulate(seed):
    rng = random.Random(seed)
    RUNS.clear()
    with tempfile.TemporaryDirectory(dir=durables.MEMORY) as folder:
        net = Network(folder, seed, rng.choice([0, 0.1]), lambda _: False)
        net.machines_lost = 1  # With no journal, any call that met a dead node would fail.
        net.publish(elastic=frozenset({"pool"}))
        log, jobs = net.call(lambda: dc.durable("log", durables.MAKE["pool", 0])), {}
        for label in range(rng.randint(3, 10)):
            callback = rng.choice([None, lambda: 0])
            function = rng.choice([USE, log.add, lambda *args: work(*args)[1]()])
            jobs[label] = function == log.add, net.submit(function, label, callback)
            for _ in range(rng.choice([0, 10, 60])):
                net.step()
                if rng.random() < 0.04:
                    rng.choice([net.grow, net.shrink, net.shrink])()
                if rng.random() < 0.04 and (retiring := sorted(net.driver.roster.retiring)):
                    net.try_to_end(rng.choice(retiring))
        net.grow()
        net.settle()
        if not all(job.done() for _, job in jobs.values()):
            raise Stuck("a pool's call never ended")
        rows = net.call(lambda: dc.fetch(log).rows)
        for label, (is_durable, job) in jobs.items():
            assert job.result() == (rows.index(label) if is_durable else label)
            assert (rows.count(label), RUNS[label]) == ((2, 0) if is_durable else (0, 1))
        del job
        assert not net.leftovers()
        for node_id in net.driver.roster.retiring:
            net.try_to_end(node_id)
        net.settle()
        assert net.driver.roster.retiring.isdisjoint(net.nodes), "a replica could not retire"
        net.close()
    return Counter(value=len(jobs))
