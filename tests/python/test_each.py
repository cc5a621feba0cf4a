"""`each` reaches every replica, and a rebuilt object never answers with less than it was told."""

import functools
import os
import queue
import random
import threading
import time

import numpy as np
import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy import kept
from tests.waiting import eventually

BOTH = ["workers/0", "workers/1"]


class Policy:
    def __init__(self):
        self.version, self.weights, self.table, self.reads = 0, np.zeros(3), {}, 0

    def set_version(self, version):
        if version < 0 or (version == 13 and dc.here().endswith("/1")):
            raise ValueError("no such version")
        self.version = version

    def fill(self, value):
        self.weights[:] = value
        self.table["filled"] = [value]

    def delegate(self, version):
        return self.set_version(version)

    async def set_later(self, version):
        self.version = version

    def log(self):
        pass

    def read(self, _=None):
        self.reads += 1
        return self.version

    def state(self):
        return self.version, self.weights.tolist(), self.table

    def __setitem__(self, key, value):
        self.table[key] = value


def policy_on(locus, **options):
    return dc.at(locus, rebuild=True, **options)(Policy)()


def test_it_gives_each_replicas_result_by_name_and_a_single_locus_is_a_pool_of_one(net):
    where = lambda n: (dc.here(), n)  # noqa: E731
    assert dc.each(dc.at("workers")(where))(1) == {name: (name, 1) for name in BOTH}
    assert dc.each(functools.partial(dc.at("A")(where), 2))() == {"A": ("A", 2)}
    assert dc.each(dc.at("A")(list)().copy)() == {"A": []}
    from_a_replica = dc.at("workers/0")(lambda: dc.each(dc.at("workers")(dc.here))())
    assert from_a_replica() == dict(zip(BOTH, BOTH, strict=True))


def test_each_replicas_changes_to_an_argument_come_back(net):
    @dc.at("workers")
    def fill(rows, names):
        rows[int(dc.here()[-1])] = 7
        names.append(dc.here())

    rows, names = np.zeros((2, 100_000)), []
    dc.each(fill)(rows, names)
    assert (rows.min(), sorted(names)) == (7, BOTH)


def test_a_job_has_the_arguments_of_its_moment_and_callbacks_reach_the_caller(net):
    config, seen = {"n": 1}, []
    tell = dc.at("workers")(lambda config, note: note(config["n"]))
    job = dc.submit(dc.each(tell), config, seen.append)
    config["n"] = 2
    assert (job.result(20), seen) == (dict.fromkeys(BOTH), [1, 1])


def test_an_error_names_its_replica(net):
    with pytest.raises(ZeroDivisionError) as raised:
        dc.each(dc.at("workers")(lambda: 1 / int(dc.here()[-1])))()
    assert raised.value.__notes__ == ["on `workers/0`"]


def test_a_timeout_cancels_every_part(net):
    with pytest.raises(TimeoutError), dc.timeout(0.2):
        dc.each(dc.at("workers")(lambda gate: gate.get()))(dc.ref(queue.Queue()))
    assert list(dc.each(dc.at("workers")(dc.here))()) == BOTH


@pytest.mark.parametrize(
    ("f", "keep", "fix"),
    [
        (len, False, "needs a pinned function"),
        (dc.anywhere(len), False, "needs a pinned function"),
        (dc.at("workers")(len), True, "rebuild=True"),
        (dc.at("workers", rebuild=True)(Policy), False, "builds on every replica"),
    ],
)
def test_what_has_no_replicas_or_nothing_to_keep_is_refused(f, keep, fix):
    with pytest.raises(TypeError, match=fix):
        dc.each(f, keep=keep)


@pytest.mark.parametrize("locus", ["driver", "A", "workers/0"])
def test_an_assignment_reaches_every_replica_from_anywhere(net, locus):
    @dc.at(locus)
    def assign(policy):
        policy.version, policy["key"] = 3, "value"

    assign(policy := policy_on("workers"))
    assert dc.each(policy.state)() == dict.fromkeys(BOTH, (3, [0, 0, 0], {"key": "value"}))


@pytest.mark.parametrize("method", ["set_version", "fill", "delegate", "set_later"])
def test_a_plain_call_that_only_changes_one_replica_is_refused_and_undone(net, method):
    policy = policy_on("workers")
    dc.each(policy.fill)(1)
    for _ in range(3):
        with pytest.raises(dc.DceshError, match=rf"dc\.each\(handle\.{method}, keep=True\)"):
            getattr(policy, method)(5)
    assert dc.each(policy.state)() == dict.fromkeys(BOTH, (0, [1, 1, 1], {"filled": [1]}))


def test_counts_stay_each_replicas_own_and_a_call_that_changes_nothing_is_served(net):
    policy = policy_on("workers")
    assert [policy.log(), policy.set_version(0), policy.read()] == [None, None, 0]


def test_kept_calls_of_two_callers_run_in_one_order_on_all_replicas(net):
    policy = policy_on("workers")
    send = dc.each(policy.set_version, keep=True)
    push = lambda versions, send: [send(version) for version in versions]  # noqa: E731
    jobs = [dc.submit(dc.at(at)(push), range(n, 40, 2), send) for n, at in [(14, "A"), (15, "B")]]
    assert [len(job.result(60)) for job in jobs] == [13, 13]
    assert len(set(dc.each(policy.read)().values())) == 1


def restart(net, name):
    dc.submit(dc.at(name)(os._exit), 1).exception(60)
    eventually(lambda: net.status()[name]["state"] in ("idle", "busy"), 60)


@pytest.mark.needs_processes("deaths")
def test_a_replica_that_starts_later_has_all_that_was_kept_or_says_what_it_lacks(ray_address):
    with dc.connect({"loci": {"pool": {"replicas": 2, "max_restarts": -1}}}) as net:
        policy, other = policy_on("pool"), policy_on("pool")
        for version in 1, 2:
            dc.each(policy.set_version, keep=True)(version)
        policy["a"], policy.extra = 1, 2
        del policy.extra
        with pytest.raises(ValueError, match="no such version"):
            dc.each(policy.set_version, keep=True)(-1)
        dc.each(other.fill)(4)
        restart(net, "pool/1")
        assert list(dc.each(policy.state)().values()) == [(2, [0, 0, 0], {"a": 1})] * 2
        with pytest.raises(dc.NodeLostError, match=r"lacks what `fill`.*keep=True.*durable"):
            dc.each(other.state)()
        dc.each(other.fill, keep=True)(4)
        assert [state[1] for state in dc.each(other.state)().values()] == [[4, 4, 4]] * 2


@pytest.mark.needs_processes("deaths")
def test_a_single_locus_keeps_assignments_and_does_not_forget_a_change_in_silence(ray_address):
    with dc.connect({"loci": {"A": {"max_restarts": 1}}}) as net:
        assigned, changed, counted = (policy_on("A") for _ in range(3))
        assigned.version = 5
        changed.set_version(5), counted.read()
        restart(net, "A")
        assert (assigned.version, counted.read()) == (5, 0)
        with pytest.raises(dc.NodeLostError, match="lacks what `set_version`"):
            changed.read()


@pytest.mark.needs_processes("deaths")
def test_a_pool_that_grows_from_nothing_gets_the_kept_call(ray_address):
    with dc.connect({"loci": {"pool": {"min_replicas": 1, "max_replicas": 2}}}) as net:
        policy = policy_on("pool", retries=1)
        net.resize("pool", 0)
        eventually(lambda: not dc.loci("pool"), 30)
        assert dc.each(policy.set_version, keep=True)(7) in ({}, {"pool/0": None})
        time.sleep(0.5)
        net.resize("pool", 2)
        eventually(lambda: list(dc.each(policy.read)().values()) == [7, 7], 60)


# A replica that starts later ends up as the others are.


@pytest.fixture
def pool():
    with dc.connect({"loci": {"one": None, "pool": {"replicas": 2}}}, in_process=True) as network:
        yield network


def grow(net):
    net.resize("pool", 3)
    eventually(lambda: len(dc.loci("pool")) == 3)


def rebuilt_on_pool(value):
    return dc.at("pool", rebuild=True)(lambda: dc.ref(value.copy()))()


@pytest.mark.parametrize("kind", [list, dict])
@pytest.mark.parametrize("seed", range(4))
def test_assignments_and_deletions_in_any_order_are_made_again_with_the_same_result(
    pool, kind, seed
):
    chance, alone = random.Random(seed), list(range(50)) if kind is list else {0: 0, 1: 1}
    handle = rebuilt_on_pool(alone)
    for value in range(40):
        key, is_deletion = chance.randrange(4), chance.random() < 0.3
        for each in (handle, alone):
            if not is_deletion:
                each[key] = value
            elif kind is list or key in alone:
                del each[key]
    grow(pool)
    assert {repr(each) for each in dc.each(handle.copy)().values()} == {repr(alone)}


def test_the_log_keeps_an_assignment_only_while_a_kept_method_may_have_read_it(pool):
    class Snapping(Policy):
        def snap(self):
            self.table["seen"] = self.version

    policy = dc.at("pool", rebuild=True)(Snapping)()
    for version in range(30):
        policy.version = version
        dc.each(policy.snap, keep=True)()
    policy.version = 99
    grow(pool)
    assert list(dc.each(policy.state)().values()) == [(99, [0, 0, 0], {"seen": 29})] * 3
    log = kept.logs[pool._node, policy._source.key]
    eventually(lambda: len(log.entries) == 3)


def test_an_older_kept_call_does_not_stand_in_for_a_newer_one_that_was_not_kept(pool):
    policy = policy_on("pool")
    dc.each(policy.set_version, keep=True)(1)
    dc.each(policy.set_version)(2)
    grow(pool)
    with pytest.raises(dc.NodeLostError, match="lacks what `set_version` had changed"):
        dc.each(policy.read)()
    dc.each(policy.set_version, keep=True)(3)
    assert list(dc.each(policy.read)().values()) == [3] * 3


def test_a_kept_call_that_comes_while_another_call_waits_is_neither_blamed_nor_undone(pool):
    class Reporting(Policy):
        def report(self, callback):
            callback()

    policy = dc.at("pool", rebuild=True)(Reporting)()
    policy.report(lambda: setattr(policy, "version", 7))
    assert list(dc.each(policy.read)().values()) == [7, 7]


def test_no_other_way_of_changing_one_replica_leaves_it_unlike_the_rest(pool):
    class Failing(Policy):
        def fail(self):
            self.version = 5
            if self.version:
                raise KeyError

    policy, items = dc.at("pool", rebuild=True)(Failing)(), rebuilt_on_pool([0])
    with pytest.raises(dc.DceshError, match=r"dc\.each"):
        dc.at("pool")(lambda own: own.set_version(5))(policy)
    with pytest.raises(KeyError):
        policy.fail()
    with pytest.raises(dc.DceshError, match=r"dc\.each"):
        items += [1]
    assert list(dc.each(policy.read)().values()) == [0, 0]
    assert list(dc.each(items.copy)().values()) == [[0], [0]]


def test_what_was_assigned_on_its_own_node_is_missed_until_it_is_assigned_again(pool):
    policy = policy_on("one")
    dc.at("one")(lambda own: setattr(own, "version", 4))(policy)
    pool.apply({"loci": {"one": {"max_restarts": 1}, "pool": {"replicas": 2}}})
    with pytest.raises(dc.NodeLostError, match="lacks the attribute 'version'"):
        policy.read()
    policy.version = 5
    assert policy.read() == 5


def test_an_async_method_is_awaited_or_submitted_on_its_own_node(pool):
    @dc.at("one")
    async def use(own):
        await own.set_later(2)
        first = own.read()
        await dc.submit(own.set_later, 3)
        return first, own.read()

    assert dc.submit(use, policy_on("one")).result(10) == (2, 3)


def test_each_replica_sees_what_its_callback_has_set_in_an_argument(net):
    @dc.at("workers")
    def work(flags, mark, first_is_done):
        before = dict(flags)
        if dc.here() == "workers/1":
            first_is_done.wait(20)
        mark()
        first_is_done.set()
        return before, dict(flags)

    flags = {}
    found = dc.each(work)(flags, lambda: flags.update(done=True), dc.ref(threading.Event()))
    assert found == dict.fromkeys(BOTH, ({}, {"done": True}))


@pytest.mark.needs_processes("deaths")
def test_a_replica_that_starts_later_has_what_a_kept_call_changed_before_it_raised(
    ray_address, tmp_path
):
    @dc.at("pool", rebuild=True)
    class Model:
        steps = ()

        def load(self, path):
            self.steps += ("cleared",)
            self.steps += (path.read_text(),)

        def state(self):
            return self.steps

    with dc.connect({"loci": {"pool": {"replicas": 2, "max_restarts": -1}}}) as net:
        model = Model()
        with pytest.raises(FileNotFoundError):
            dc.each(model.load, keep=True)(tmp_path / "weights")
        restart(net, "pool/1")
        assert list(dc.each(model.state)().values()) == [("cleared",)] * 2
        (tmp_path / "weights").write_text("loaded")
        restart(net, "pool/1")
        with pytest.raises(dc.NodeLostError, match="lacks what `load`"):
            dc.each(model.state)()
        dc.each(model.load, keep=True)(tmp_path / "weights")
        assert [steps[-1] for steps in dc.each(model.state)().values()] == ["loaded"] * 2
