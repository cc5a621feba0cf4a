"""`max_concurrency`, and what else a node's threads must bear."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import greenlet
import pytest

import dcesh_ray as dc
from tests.waiting import eventually


@dc.at("threaded")
class Trainer:
    def __init__(self):
        self.running = self.most = 0
        self.lock = threading.Lock()

    def train(self, note):
        try:
            note("training")
            while True:
                pass
        finally:
            note("unwound")

    def count(self, wait):
        with self.lock:
            self.running += 1
            self.most = max(self.most, self.running)
        wait()
        time.sleep(0.05)
        with self.lock:
            self.running -= 1
        return self.most

    def status(self):
        print("alive")
        return dc.here()


def test_a_locus_with_threads_answers_while_it_computes(net, capsys):
    trainer, notes = Trainer(), []
    job = dc.submit(trainer.train, notes.append)
    eventually(lambda: notes)
    with net.trace() as trace:
        assert trainer.status() == "threaded"
    assert capsys.readouterr().out == "alive\n"
    assert "Trainer.status" in trace._repr_html_()
    job.cancel()
    eventually(lambda: notes == ["training", "unwound"])


def test_no_more_calls_than_max_concurrency_run_at_once(net):
    trainer = Trainer()
    assert max(dc.parmap(trainer.count, [int] * 6)) == 2


def test_a_callback_runs_on_the_thread_that_waits_and_is_not_counted(net):
    @dc.at("threaded")
    def outer(relay, how):
        def ask():
            if how == "job":
                return dc.submit(relay, threading.get_ident).result()
            return relay(threading.get_ident) == threading.get_ident()

        if how == "own thread":
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(ask).result()
        return ask()

    for how in ("call", "job", "own thread"):
        jobs = [dc.submit(outer, lambda f: time.sleep(0.02) or f(), how) for _ in range(4)]
        assert all(job.result(20) for job in jobs)


def test_successive_calls_share_one_thread(net):
    ident = dc.at("threaded")(lambda: threading.get_ident())
    assert len({ident() for _ in range(20)}) == 1


@pytest.mark.needs_processes("takeover")
@pytest.mark.parametrize("locus", ["A", "threaded"])
def test_a_cancelled_sleep_ends_at_once_and_one_in_finally_does_not(net, locus):
    notes = []

    @dc.at(locus)
    def nap(note):
        try:
            note("asleep")
            time.sleep(1000)
        finally:
            started = time.monotonic()
            time.sleep(0.05)
            note(time.monotonic() - started >= 0.05)

    job = dc.submit(nap, notes.append)
    eventually(lambda: notes)
    job.cancel()
    eventually(lambda: notes == ["asleep", True])


@pytest.mark.parametrize("locus", ["A", "driver"])
def test_a_call_from_a_greenlet_of_the_users_can_be_called_back(net, locus):
    relay = dc.at("B")(lambda f: f())

    @dc.at(locus)
    def inside():
        def nested():
            return greenlet.greenlet(lambda: relay(lambda: dc.here())).switch()

        return greenlet.greenlet(nested).switch()

    assert dc.submit(inside).result(15) == inside() == locus


class Wrapper:
    def __getattr__(self, name):
        return getattr(self.inner, name)


def through_c(n):
    return sorted([n], key=through_c)


def hoarding(n):
    data = b"x" * (100_000 + n % 2)
    return hoarding(n + 1), data


def attribute(_):
    return Wrapper().x


@pytest.mark.needs_processes("takeover")
@pytest.mark.parametrize(
    "endless",
    [attribute, *(pytest.param(f, marks=pytest.mark.heavy) for f in (through_c, hoarding))],
)
def test_endless_recursion_on_a_thread_of_the_users_is_an_error_and_the_node_lives(net, endless):
    @dc.at("C")
    def look(f):
        threading.stack_size(2**20)
        with ThreadPoolExecutor(1) as pool:
            return type(pool.submit(f, 0).exception()).__name__

    assert look(dc.anywhere(endless)) == "RecursionError"


@pytest.mark.heavy
@pytest.mark.timeout(300)
def test_twenty_thousand_calls_wait_on_one_node_at_once(net):
    @dc.at("A")
    def crowd():
        waiting, everyone = [], dc.ref(threading.Event())

        def leaf(_):
            waiting.append(1)
            if len(waiting) == 20_000:
                everyone.set()
            return everyone.wait()

        def level(sizes):
            each = leaf if len(sizes) == 1 else lambda _: level(sizes[1:])
            return sum(dc.parmap(each, range(sizes[0])))

        return level((20, 20, 50))

    assert crowd() == 20_000
