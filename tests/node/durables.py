"""Durable objects on real nodes in memory, with a fault at any operation of their store.

A node dies, the store fails or loses its answer, or another program takes the object over. Every
tenth schedule of `tests.node.simulation` is one of these. Each checks that:

- a result that was returned is saved, unless there is an interval and the loss was announced;
- a call that raised has left no trace, unless its error says that it may have been saved;
- no call is applied twice, and none by half unless its error says so;
- a displaced program answers no later call, and does not take the name back;
- the record names only files that exist, and holds no large result.
"""

import itertools
import pickle
import random
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import dcesh_ray as dc
from dcesh_ray.sturdy import records
from dcesh_ray.sturdy.settings import Storage, StorageSettings
from dcesh_ray.sturdy.stores import Conflict, open_store
from dcesh_ray.sturdy.subjects import subjects_of
from tests.memory import MemoryNetwork, Stuck

LOCI = {"db": None, "pool": 2, "app": None}
#: A sync costs nothing there.
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
MORTAL = ["db", "pool/0", "pool/1"]
LARGE = 300_000
DEATHS = ("death before", "death after")
FAULTS = (*DEATHS, "failure", "outage", "lost answer", "late write", "takeover", "retry")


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

    def add_after(self, label, before, padding):
        if before is not None:
            before()
        return self.add(label, None, padding)

    def export(self, *args):
        return self.add(*args), bytes(LARGE // 3)


MAKE = {(at, n): dc.at(at, retries=n)(lambda: Log()) for at in ("db", "pool") for n in (0, 9)}
RELAY = dc.at("app")(lambda f, *args: f(*args))


class FaultyStore:
    """One node's view of the real store. The network chooses a fault, or none, for each operation.

    A killed node goes on to the end of its step. It is then either dead, and reaches the store no
    more, or it is only frozen, and does its next write once its successor has taken over.
    """

    def __init__(self, net, node):
        self._net, self._node_id = net, node.node_id
        self.path = "bucket://saves" if net.is_bucket else net.store.path
        #: How many more operations fail, and a write that has timed out but is still on its way.
        self._outage, self._late = 0, None
        self._has_swap_failed = False

    def __getattr__(self, name):
        def operate(*args):
            try:
                result = self._operate(name, args)
            except Exception:
                self._has_swap_failed |= name == "swap"
                self._net.failures += 1
                raise
            finally:
                self._net.check_store()
            self._has_swap_failed &= name != "swap"
            return result

        return operate

    def _operate(self, name, args):
        net, real = self._net, getattr(self._net.store, name)
        fault = net.next_fault() if self._node_id in net.nodes else None
        if fault == "death before":
            net.kill(self._node_id, restart=True)
        if self._node_id not in net.nodes:
            if name == "swap":
                net.frozen.append(args)
            raise OSError("the process has ended")
        if name == "swap" and self._late is not None:
            late, self._late = self._late, None
            with suppress(Conflict):
                real(*late)
        if fault == "takeover":
            net.take_over()
        # A write that arrives after its retry has failed too is a limit that the docs state.
        can_be_late = name == "swap" and net.is_bucket and not self._has_swap_failed
        if fault == "late write" and can_be_late and not self._outage:
            self._late = args
            raise TimeoutError("the request has timed out")
        self._outage += {"failure": 1, "outage": net.random.randint(2, 4)}.get(fault, 0)
        if self._outage:
            self._outage -= 1
            if name == "put":
                real(*args[:2], [b"a part"])
            raise OSError("the store has failed")
        result = real(*args)
        if fault == "death after":
            net.kill(self._node_id, restart=True)
        if fault == "lost answer" and name != "open":
            self._outage += net.random.choice([0, 0, 1])
            raise ConnectionResetError("the answer was lost")
        if fault == "retry" and name == "swap":
            if net.random.random() < 0.5:
                net.take_over()
            return real(*args)
        return result


class Network(MemoryNetwork):
    wanted = LOCI

    def __init__(self, folder, seed, faults, fault_at, interval=0, is_bucket=False):
        """`fault_at` takes the number of a store's operation, and returns one of `FAULTS`."""
        self.storage = Storage("5-net", "host", {"": StorageSettings(folder, interval)})
        self.store, self.is_bucket = open_store(folder), is_bucket
        self.fault_at, self.points, self.met = fault_at, 0, set()
        self.frozen, self.broken, self.failures = [], [], 0
        #: The network that has taken the object over, its rows, and whether it saw a loss coming.
        self.rival, self.rivals_rows, self.is_rival_warned = None, [], False
        super().__init__(self.wanted, seed, faults)

    def _start(self, node_id, keeper=None):
        node = super()._start(node_id, keeper)
        subjects_of(node)._open_store = lambda _: FaultyStore(self, node)
        return node

    def next_fault(self):
        self.points += 1
        if fault := self.fault_at(self.points):
            self.met.add(fault)
        return fault

    def take_over(self):
        """Have a program that started earlier or later open the object, and perhaps add a row."""
        self.rival = f"{self.random.choice('19')}-rival-{self.points}"
        claim = records.Claim(self.store, "log", self.rival, "db#1")
        self.is_rival_warned |= bool(claim.take(lambda _: None).at_risk)
        if self.random.random() < 0.5:
            with claim.open_state() as file:
                log = pickle.load(file)
            log.add(self.rival, None, self.random.choice([0, LARGE]))
            pieces = [memoryview(pickle.dumps(log))]
            claim.save(records.Snapshot(claim.record.class_name, pieces), b"")
            self.rivals_rows.append(self.rival)

    def check_store(self):
        """Note what is wrong. An exception here would be taken for a failure of the store."""
        if (record := records.read(self.store, "log")[0]) is None:
            return
        named = {record.file, *getattr(record, "reply_files", ())} - {None}
        if named and not named <= set(self.store.files(records.key_of("log"))):
            self.broken.append("the record names a file that is gone")
        if len(record.replies) > LARGE // 3:
            self.broken.append("a large result is written with the record")
        if self.rival not in (None, record.network):
            self.broken.append("a displaced program has taken its name back")

    def take_save_timers(self):
        due = [
            it for it, act in self.timers.items() if getattr(act, "__name__", "") == "_become_due"
        ]
        return list(map(self.timers.pop, due))

    def step(self):
        # With no interval, such a timer watches a pointer, and would be set again for ever.
        if self.timers and not self.storage.of("").interval:
            self.take_save_timers()
        return super().step()


class Calls:
    """Makes a schedule's calls, and keeps how each ended."""

    def __init__(self, net, log, rng):
        self._net, self._log, self._rng = net, log, rng
        self._labels, self.jobs = itertools.count(), {}
        #: For each call that a callback made: its result or its error, or None if it was cut off.
        self.inner = {}
        self.after_takeover = set()

    def _new_label(self):
        label = next(self._labels)
        if self._net.rival is not None:
            self.after_takeover.add(label)
        return label

    def submit(self):
        rng, log = self._rng, self._log
        method = rng.choice([log.add, log.add, log.add, log.add_after, log.export])
        callback = rng.choice([None, None, lambda: 0, lambda: self._call_inside()])
        args = (label := self._new_label()), callback, rng.choice([0] * 5 + [LARGE])
        self.jobs[label] = self._net.submit(*rng.choice([(method,), (RELAY, method)]), *args)

    def _call_inside(self):
        self.inner[label := self._new_label()] = None
        try:
            self.inner[label] = self._log.add(label)
        except dc.DceshError as error:
            self.inner[label] = error

    def outcomes(self):
        return {label: job.exception() or job.result() for label, job in self.jobs.items()}


def play(seed, fault_at=None):
    """Run one schedule, and return how its calls ended and how many operations its store had."""
    rng = random.Random(seed)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=MEMORY))
        warned = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        interval, is_bucket = rng.choice([0, 0, 1000]), rng.random() < 0.5
        net = Network(folder, seed, rng.choice([0, 0.1]), lambda _: None, interval, is_bucket)
        stack.callback(net.close)
        make = MAKE[locus_and_retries := rng.choice(list(MAKE))]
        calls = Calls(net, log := net.call(lambda: dc.durable("log", make)), rng)
        hazard = 0 if fault_at else rng.choice([0, 0.005, 0.05])
        net.points, net.fault_at = 0, fault_at or random_faults(net, rng)
        for _ in range(rng.randint(2, 8)):
            calls.submit()
            for _ in range(rng.choice([0, 0, 10, 40])):
                net.step()
                if interval and rng.random() < 0.05:
                    for end_interval in net.take_save_timers():
                        end_interval()
        while net.step():
            if len(net._killed) < 3 and rng.random() < hazard:
                net.kill(rng.choice(MORTAL), restart=True)
        if not all(job.done() for job in calls.jobs.values()):
            raise Stuck("a durable call never ended")
        net.fault_at, points = lambda _: None, net.points
        may_lose = interval and (net._killed or net.rival)
        may_fail = net.met - set(DEATHS) or not locus_and_retries[1]
        rows = final_rows(net, log, make)
        for each in warned:
            assert each.category is dc.LostChangeWarning and interval, each.message
        is_told = net.is_rival_warned or any("gone back" in str(each.message) for each in warned)
        return check(net, calls, rows, may_lose and is_told, may_fail), points


def random_faults(net, rng):
    kinds, rate = rng.sample(FAULTS, rng.randint(1, len(FAULTS))), rng.choice([0.03, 0.1, 0.3])

    def fault_at(_):
        fault = rng.choice(kinds) if rng.random() < rate else None
        return None if fault in DEATHS and len(net._killed) >= 3 else fault

    return fault_at


def final_rows(net, log, make):
    """Check who owns the object, and return the rows that a new node finds in the store."""

    def persist(call):
        """Return the call's error, once any outage is over."""
        for _ in range(20):
            net.settle()
            job = net.submit(call)
            net.settle()
            if "the store has failed" not in str(error := job.exception()):
                return error
        raise AssertionError("the object has not recovered from an outage")

    assert not net.broken, net.broken[0]
    if net.rival is not None:
        for _ in range(2):
            error = persist(lambda: log.add("displaced"))
            assert "another program" in str(error), "a displaced program has answered"
        net.rival = None
        assert persist(lambda: dc.durable("log", make)) is None
    assert persist(lambda: log.add("last")) is None
    for args in net.frozen:
        with suppress(Conflict):
            net.store.swap(*args)
            raise AssertionError("a frozen node wrote over its successor")
    for name in MORTAL:  # Only what was stored counts.
        net.kill(name, restart=True)
    net.settle()
    assert not net.broken, net.broken[0]
    return net.call(lambda: dc.fetch(log).rows)


def check(net, calls, rows, may_lose, may_fail):
    counts, outcomes, endings = Counter(rows), calls.outcomes(), Counter()
    assert counts["last"] >= 2 and not counts["displaced"]
    assert all(counts[label] == 2 for label in net.rivals_rows), "another program's row is lost"
    for label, outcome in (outcomes | calls.inner).items():
        if outcome is None:
            assert counts[label] in (0, 2), "a call that was cut off is applied twice or by half"
            continue
        if not isinstance(outcome, BaseException):
            ending, index = "value", outcome[0] if isinstance(outcome, tuple) else outcome
            assert label not in calls.after_takeover, "a displaced program has answered"
            is_lost = may_lose and not counts[label]
            assert is_lost or counts[label] == 2, "a result that was returned is lost or doubled"
            assert may_lose or rows.index(label) == index
        elif "Part of this call may have been saved" in str(outcome):
            ending = "partly saved"
            assert calls.inner and counts[label] <= 2
        elif "may have been saved" in str(outcome):
            ending = "in doubt"
            assert net.met - set(DEATHS) and counts[label] <= 2, outcome
            assert counts[label] != 1 or (calls.inner and "or in part" in str(outcome)), outcome
            # The store has to fail twice, or else a node must have died.
            assert net.failures > 1 or len(net._killed) > len(MORTAL), outcome
        else:
            ending = "lost" if "left no trace" in str(outcome) else "refused"
            assert isinstance(outcome, dc.DceshError) and may_fail, outcome
            assert ending == "lost" or net.met - set(DEATHS), outcome
            assert not counts[label], f"a call that raised has left a trace: {outcome}"
        endings[ending] += label in outcomes
    return +endings


def simulate(seed):
    return play(seed)[0]
