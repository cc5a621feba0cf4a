"""Locks on a node belong to chains, and shared queues and events never stop a node."""

import functools
import queue
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

import dcesh_ray as dc
from tests.twice import twice
from tests.waiting import eventually


def nap():
    time.sleep(0.005)


@pytest.mark.needs_processes("takeover")
@twice(list(range(1, 11)), kind=["Lock", "RLock", "Condition", "Semaphore", "BoundedSemaphore"])
def test_a_lock_that_is_held_across_a_callback_keeps_other_calls_out(dc, kind):
    @dc.at("A")
    class Account:
        def __init__(self):
            self.lock, self.n = getattr(threading, kind)(), 0

        def add(self, approve):
            with self.lock:
                n = self.n
                approve()
                self.n = n + 1
                return self.n

    account = Account()
    return sorted(job.result(20) for job in [dc.submit(account.add, nap) for _ in range(10)])


@pytest.mark.needs_processes("takeover")
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="it has no lock since Python 3.12")
@twice([1] * 4)
def test_a_cached_property_that_calls_back_is_computed_once(dc):
    @dc.at("A")
    class Lazy:
        def __init__(self, wait):
            self.wait, self.loads = wait, 0

        @functools.cached_property
        def model(self):
            self.loads += 1
            self.wait()
            return self.loads

    lazy = Lazy(nap)
    return dc.parmap(lambda _: lazy.model, range(4))


@pytest.mark.needs_processes("takeover")
@twice(6, how=["callbacks", "branches", "remote branches"])
def test_a_chain_and_its_branches_take_its_rlock_again_one_at_a_time(dc, how):
    @dc.at("A")
    def count(relay, wait):
        lock, total = threading.RLock(), [0]

        def add(_):
            with lock:
                n = total[0]
                wait()
                total[0] = n + 1

        with lock:
            if how == "callbacks":
                relay(lambda: [add(n) for n in range(6)])
            elif how == "branches":
                dc.parmap(add, range(6))
            else:
                dc.at("B")(lambda f: dc.parmap(f, range(6)))(add)
        return total[0]

    return count(lambda f: f(), nap)


@pytest.mark.needs_processes("takeover")
def test_a_job_enters_the_rlock_of_the_call_that_waits_for_it_and_not_before(net):
    @dc.at("A")
    def run(wait):
        lock, log = threading.RLock(), []

        def job():
            with lock:
                log.append("job")

        with lock:
            started = dc.submit(job)
            wait()
            log.append("holder")
            started.result()
        return log

    assert dc.submit(run, nap).result(20) == ["holder", "job"]


def test_sleeping_and_waiting_for_ones_own_thread_are_no_place_to_switch(net):
    @dc.at("A")
    class Log:
        def __init__(self):
            self.lines = []

        def work(self):
            lock = threading.Lock()
            self.lines.append("in")
            time.sleep(0.01)
            with ThreadPoolExecutor(1) as pool:
                pool.submit(lock.acquire).result()
                pool.submit(lambda: time.sleep(0.03) or lock.release())
                with lock:
                    self.lines.append("out")
            return self.lines

    log = Log()
    jobs = [dc.submit(log.work) for _ in range(3)]
    assert jobs[-1].result(20) == ["in", "out"] * 3


@pytest.mark.needs_processes("takeover")
def test_a_cancelled_holder_and_a_cancelled_waiter_both_leave_the_lock_free(net):
    @dc.at("A")
    class Guarded:
        def __init__(self):
            self.lock = threading.Lock()

        def run(self, f):
            with self.lock:
                return f()

    guarded, never, inside = Guarded(), dc.ref(threading.Event()), []
    holder = dc.submit(guarded.run, lambda: inside.append(1) or never.wait())
    eventually(lambda: inside)
    waiter, last = dc.submit(guarded.run, int), dc.submit(guarded.run, lambda: "free")
    assert dc.at("A")(dc.here)() == "A"
    waiter.cancel()
    holder.cancel()
    assert last.result(20) == "free"


def notified(condition):
    with condition:
        return condition.wait(20)


def notify(condition):
    with condition:
        condition.notify_all()


def taken(lock):
    lock.acquire()
    return lock


class Worker(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self.told = threading.Event()
        self.start()

    def run(self):
        self.told.wait()

    def stop(self):
        self.told.set()


#: How to make one, to wait on it, and to end that wait.
WAITS = {
    "Queue": (lambda: queue.Queue(), lambda q: q.get(), lambda q: q.put(True)),
    "SimpleQueue": (lambda: queue.SimpleQueue(), lambda q: q.get(), lambda q: q.put(True)),
    "Event": (lambda: threading.Event(), lambda e: e.wait(), lambda e: e.set()),
    "Semaphore": (lambda: threading.Semaphore(0), lambda s: s.acquire(), lambda s: s.release()),
    "Barrier": (lambda: threading.Barrier(2), lambda b: b.wait() >= 0, lambda b: b.wait()),
    "Lock": (lambda: taken(threading.Lock()), lambda k: k.acquire(), lambda k: k.release()),
    "Future": (lambda: Future(), lambda f: f.result(), lambda f: f.set_result(True)),
    "Thread": (lambda: Worker(), lambda t: t.join() or not t.is_alive(), lambda t: t.stop()),
    "Condition": (lambda: threading.Condition(), notified, notify),
}


@pytest.mark.parametrize("home", ["A", "driver"])
@pytest.mark.parametrize("kind", WAITS)
def test_a_wait_on_a_ref_leaves_its_node_free_and_can_be_cancelled(net, kind, home):
    make, wait, end = map(dc.anywhere, WAITS[kind])
    shared = dc.at(home)(lambda: dc.ref(make()))()
    on_b, on_c, at_home = (dc.at(locus)(lambda f, x: f(x)) for locus in ("B", "C", home))
    on_b(dc.anywhere(id), [wait])
    cancelled = dc.submit(on_b, wait, shared)
    time.sleep(0.1)
    cancelled.cancel()
    eventually(lambda: not any(counts["continuations"] for counts in net.stats().values()))
    waiter = dc.submit(on_b, wait, shared)
    time.sleep(0.15)
    assert dc.submit(at_home, dc.anywhere(abs), -1).result(10) == 1
    assert not waiter.done()
    dc.submit(on_c, end, shared).result(10)
    assert waiter.result(10) is True


@pytest.mark.parametrize("home", ["A", "driver"])
def test_a_ref_to_an_rlock_lets_one_chain_in_at_a_time_from_any_locus(net, home):
    lock, log = dc.at(home)(lambda: dc.ref(threading.RLock()))(), []

    def turn(lock, note):
        with lock:
            note("in")
            with lock:
                time.sleep(0.02)
            note("out")

    jobs = [dc.submit(dc.at(locus)(turn), lock, log.append) for locus in "BCB"]
    turn(lock, log.append)
    for job in jobs:
        job.result(20)
    assert log == ["in", "out"] * 4


@twice([0, 1, 2])
def test_a_shared_queue_is_also_waited_on_at_home(dc):
    inbox = dc.at("A")(lambda: dc.ref(queue.Queue(1)))()
    reader = dc.submit(dc.at("A")(lambda q: [q.get() for _ in range(3)]), inbox)
    for n in range(3):
        inbox.put(n)
    return reader.result(20)
