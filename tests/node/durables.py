"""Durable objects on real nodes in memory, whose nodes die at any step of a commit.

Every tenth schedule of `tests.node.simulation` is one of these.
"""

import dataclasses
import random
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import dcesh_ray as dc
from dcesh_ray.node.membership import Storage, StorageSettings
from dcesh_ray.sturdy.stores import open_store
from dcesh_ray.sturdy.subjects import subjects_of
from tests.memory import MemoryNetwork, Stuck

LOCI = {"db": None, "pool": 2, "app": None}
#: A sync costs nothing there.
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
MORTAL = ["db", "pool/0", "pool/1"]


class Log:
    """Each call adds its label twice, and may wait in between, so half a call would show."""

    def __init__(self):
        self.rows = []

    def add(self, label, between=None, padding=0):
        self.rows.append(label)
        if between is not None:
            between()
        self.rows.append(label)
        self.padding = bytes(padding)
        return self.rows.index(label)


MAKE = {(at, n): dc.at(at, retries=n)(lambda: Log()) for at in ("db", "pool") for n in (0, 9)}
RELAY = dc.at("app")(lambda f, *args: f(*args))


class Mortal:
    """The real store of a node that may die before or after any of the store's operations.

    A killed node goes on to the end of its step. It is then either dead, and reaches the store no
    more, or it is only frozen, and does its next write once its successor has taken over.
    """

    def __init__(self, net, node, store):
        self._net, self._node, self._store, self.path = net, node, store, store.path

    def __getattr__(self, name):
        def operate(*args):
            self._maybe_die()
            if self._node.node_id not in self._net.nodes:
                if name == "swap":
                    self._net.frozen.append((self._store, args))
                raise OSError("the process has ended")
            result = getattr(self._store, name)(*args)
            self._maybe_die()
            return result

        return operate

    def _maybe_die(self):
        net = self._net
        net.points += 1
        if net.is_fatal(net.points) and self._node.node_id in net.nodes:
            net.kill(self._node.node_id, restart=True)


class Network(MemoryNetwork):
    def __init__(self, folder, seed, faults, is_fatal):
        self.storage = Storage("net", "host", {"": StorageSettings(folder)})
        self.is_fatal, self.points, self.frozen = is_fatal, 0, []
        super().__init__(LOCI, seed, faults)

    def _first_roster(self, node_ids, pools):
        return dataclasses.replace(super()._first_roster(node_ids, pools), storage=self.storage)

    def _start(self, node_id, keeper=None):
        node = super()._start(node_id, keeper)
        subjects_of(node)._open_store = lambda path: Mortal(self, node, open_store(path))
        return node


def play(seed, is_fatal=None):
    """Run one schedule, and return how its calls ended and how many points of death it had."""
    rng = random.Random(seed)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=MEMORY))
        stack.enter_context(warnings.catch_warnings(action="error"))
        net = Network(folder, seed, rng.choice([0, 0.1]), lambda _: False)
        stack.callback(net.close)
        locus, retries = rng.choice(list(MAKE))
        log = net.call(lambda: dc.durable("log", MAKE[locus, retries]))
        hazard = 0 if is_fatal else rng.choice([0.005, 0.05])
        net.points = 0
        net.is_fatal = is_fatal or (lambda _: len(net._killed) < 3 and rng.random() < 3 * hazard)
        jobs = {}
        for label in range(rng.randint(2, 8)):
            args = label, rng.choice([None, lambda: 0]), rng.choice([0] * 9 + [300_000])
            jobs[label] = net.submit(*rng.choice([(log.add,), (RELAY, log.add)]), *args)
            for _ in range(rng.choice([0, 0, 10, 40])):
                net.step()
        while net.step():
            if len(net._killed) < 3 and rng.random() < hazard:
                net.kill(rng.choice(MORTAL), restart=True)
        if not all(job.done() for job in jobs.values()):
            raise Stuck("a durable call never ended")
        net.is_fatal, points = lambda _: False, net.points
        return check(net, log, jobs, retries), points


def check(net, log, jobs, retries):
    net.call(log.add, "last")
    for store, args in net.frozen:
        try:
            store.swap(*args)
        except Exception as error:
            assert type(error).__name__ == "Conflict"
        else:
            raise AssertionError("a frozen node wrote over its successor")
    for name in MORTAL:  # Only what was stored counts.
        net.kill(name, restart=True)
    net.settle()
    rows = net.call(lambda: dc.fetch(log).rows)
    assert rows[::2] == rows[1::2], "a save holds half a call"
    endings = Counter()
    for label, job in jobs.items():
        if job.exception() is None:
            assert rows.count(label) == 2 and rows.index(label) == job.result()
        else:
            assert "left no trace" in str(job.exception()) and not retries, job.exception()
            assert label not in rows
        endings["value" if job.exception() is None else "lost"] += 1
    return endings


def simulate(seed):
    return play(seed)[0]
