"""Python's own locks keep apart the branches that share a thread, as they would keep threads."""

import collections
import contextlib
import threading

import pytest

import dcesh_ray as dc

pytestmark = pytest.mark.timeout(60)


@dc.at("A")
def add(a, b):
    return a + b


class Account:
    def __init__(self, make):
        self.lock, self.total = make(), 0
        self.locks = collections.defaultdict(make)

    def by_attribute(self, n):
        with self.lock:
            self.total = add(self.total, n)

    def by_acquire(self, n):
        self.lock.acquire()
        self.total = add(self.total, n)
        self.lock.release()

    def by_key(self, n):
        with self.locks["total"]:
            self._add(n)

    def by_manager(self, n):
        with self._transaction():
            self._add(n)

    def by_itself(self, n):
        with self:
            self._add(n)

    def with_branches_of_its_own(self, n):
        with self.lock:
            total = self.total
            self.total = total + sum(dc.parmap(lambda part: add(part, 0), [n / 2] * 2))

    def _add(self, n):
        self.total = add(self.total, n)

    @contextlib.contextmanager
    def _transaction(self):
        with self.lock:
            yield

    def __enter__(self):
        self.lock.acquire()

    def __exit__(self, *_):
        self.lock.release()


WAYS = [name for name in vars(Account) if not name.startswith("_")]


@pytest.mark.parametrize("make", [threading.RLock, threading.Lock])
@pytest.mark.parametrize("way", WAYS)
def test_a_lock_that_is_held_across_a_call_keeps_other_branches_out(net, way, make):
    account = Account(make)
    dc.parmap(getattr(account, way), [1] * 10)
    assert account.total == 10


@pytest.mark.parametrize("make", [threading.RLock, threading.Lock])
def test_it_keeps_other_jobs_out_too(net, make):
    account = Account(make)
    for job in [dc.submit(account.by_attribute, 1) for _ in range(10)]:
        job.result(20)
    assert account.total == 10


def test_branches_overlap_while_none_holds_the_lock(net):
    lock, barrier = threading.RLock(), dc.at("A")(lambda: dc.ref(threading.Barrier(3)))()

    def work(n):
        with lock:
            add(n, n)
        return barrier.wait(20)

    assert sorted(dc.parmap(work, range(3))) == [0, 1, 2]


def test_a_failure_under_the_lock_ends_the_branches_that_stand_still(net):
    lock = threading.Lock()

    def work(n):
        with lock:
            add(n, "")

    with pytest.raises(TypeError):
        dc.parmap(work, range(5))
    assert not lock.locked()
