"""Stops real calls at random moments, and checks that the same work then runs as if nothing had.

    python -m tests.stress SECONDS [SEED] [actor|direct]

A hang ends it, with the last steps and each locus's calls. Moments depend on the machine, so a
seed does not repeat a run: keep what it finds as a test of its own.
"""

import asyncio
import collections
import contextlib
import logging
import os
import random
import signal
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.integrate import quad

import dcesh_ray as dc

MORTAL = {"max_restarts": -1}
LOCI = {"A": None, "B": MORTAL, "pool": {"replicas": 2}, "threaded": {"max_concurrency": 3}}
HANG_SECONDS = 60
# A restart takes seconds, so few of the stops are kills.
WEIGHTS = (30, 30, 30, 1)
KINDS = ("Lock", "RLock", "Condition", "Semaphore")

LOG = logging.getLogger("stress")

on_a, on_b, on_pool, on_threads = map(dc.at, LOCI)


class Guard:
    def __init__(self):
        self._locks = {kind: getattr(threading, kind)() for kind in KINDS}
        self._async_lock = asyncio.Lock()

    def lock(self, kind):
        return dc.ref(self._locks.get(kind, self._async_lock))

    def run(self, kind, f):
        with self._locks[kind]:
            return f()

    @contextlib.contextmanager
    def transaction(self):
        with self._locks["Lock"]:
            yield


class Knot:
    def __init__(self):
        self.itself = self


@on_b
def inside(manager, f):
    with manager:
        return f()


@on_b
def count(n):
    yield from range(n)


@on_b
async def count_slowly(n):
    for item in range(n):
        await asyncio.sleep(0)
        yield item


class Work:
    """Each public method does some work, and checks its result."""

    def __init__(self, choose):
        self._choose = choose
        self._guards = on_a(Guard)(), on_threads(Guard)()
        self._own_lock = dc.ref(threading.Lock())

    def _in_turn(self, enter):
        assert dc.parmap(lambda n: enter(lambda: n), range(4)) == [0, 1, 2, 3]

    def nested(self):
        there = self._choose([on_a, on_threads])(lambda n, f: n and 1 + f(n - 1))

        def back(n):
            return there(n, back)

        assert back(12) == 12

    def fan_out(self):
        assert dc.parmap(on_pool(abs), range(200)) == list(range(200))

    def generators(self):
        assert list(count(5)) + list(dc.stream(count(200))) == [*range(5), *range(200)]

    def large(self):
        double = on_a(lambda array: on_b(lambda array: 2 * array)(array))
        assert double(np.ones(200_000)).sum() == 400_000

    def logs(self):
        assert on_b(lambda f: [LOG.warning("%d", n) or f(n) for n in range(3)])(abs) == [0, 1, 2]

    def threads(self):
        @on_a
        def spread(f):
            with ThreadPoolExecutor(3) as pool:
                return list(pool.map(f, range(6)))

        assert spread(lambda n: n) == list(range(6))

    def solvers(self):
        solve = on_b(lambda f: round(quad(f, 0, 1)[0], 6))
        assert dc.parmap(solve, [lambda _: 1.0, lambda _: 2.0]) == [1, 2]

    def finalizers(self):
        note = on_b(abs)
        assert on_a(lambda: [weakref.finalize(Knot(), note, 1).alive for _ in range(5)])()[0]

    def locks_at_home(self):
        guard, kind = self._choose(self._guards), self._choose(KINDS)
        self._in_turn(lambda f: guard.run(kind, f))

    def locks_from_afar(self):
        lock = self._choose([self._own_lock, *map(self._guards[0].lock, KINDS)])
        with lock:
            pass
        self._in_turn(lambda f: inside(lock, f))

    def condition(self):
        with (condition := self._guards[0].lock("Condition")):
            assert not condition.wait(0.003)
        assert dc.submit(inside, condition, int).result() == 0

    def transaction(self):
        with self._guards[0].transaction():
            assert on_b(abs)(-1) == 1

    def coroutines(self):
        lock = self._guards[0].lock("asyncio")

        async def read():
            async with lock:
                return [item async for item in count_slowly(3)]

        async def main():
            return await asyncio.gather(read(), read())

        assert asyncio.run(main()) == [[0, 1, 2]] * 2


WORKS = [name for name in vars(Work) if not name.startswith("_")]


def by_ctrl_c(work, seconds):
    is_due = [True]

    def interrupt(*_):
        if is_due:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    timer = threading.Timer(seconds, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    with contextlib.suppress(KeyboardInterrupt):
        timer.start()
        work()
        is_due.clear()
    timer.join()


def by_timeout(work, seconds):
    with contextlib.suppress(TimeoutError), dc.timeout(seconds):
        work()


def by_cancelling(work, seconds):
    job = dc.submit(work)
    time.sleep(seconds)
    if not job.cancel():
        job.result()


def by_killing(work, seconds):
    ask = dc.at("B", retries=3)(os.getpid)
    timer = threading.Timer(seconds, os.kill, [pid := ask(), signal.SIGKILL])
    timer.start()
    with contextlib.suppress(dc.NodeLostError):
        work()
    while ask() == pid:
        time.sleep(0.05)


def watch(net, steps):
    while time.monotonic() - steps[-1][0] < HANG_SECONDS:
        time.sleep(1)
    print("it hangs after", [step[1:] for step in steps], net.status(), sep="\n", file=sys.stderr)
    os._exit(1)


def main(seconds, seed="0", links="actor"):
    chance, done = random.Random(seed), collections.Counter()
    LOG.addHandler(logging.NullHandler())
    with dc.connect({"loci": LOCI, "links": links}, local=True) as net:
        work, usual = Work(chance.choice), {}
        for name in WORKS * 2:
            started = time.monotonic()
            getattr(work, name)()
            usual[name] = time.monotonic() - started
        end = time.monotonic() + float(seconds)
        steps = collections.deque([(time.monotonic(),)], 3)
        threading.Thread(target=watch, args=[net, steps], daemon=True).start()
        while time.monotonic() < end:
            name = chance.choice(WORKS)
            (stop,) = chance.choices([by_ctrl_c, by_timeout, by_cancelling, by_killing], WEIGHTS)
            steps.append((time.monotonic(), name, stop.__name__))
            stop(getattr(work, name), 1e-4 + chance.random() * usual[name])
            getattr(work, name)()
            done[stop.__name__] += 1
    print(f"{len(WORKS)} kinds of work hold, stopped so often: {dict(done)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
