"""Runs mixed work on real actors, and checks its results, that nothing hangs, and flat memory.

    python -m tests.soak SECONDS [SEED] [PART,PART...]

Five threads share a named network. They make calls under random timeouts, with very short sleeps,
cycles across nodes and prints. Meanwhile a second driver is suspended again and again, and one row
of each batch kills its pool replica. The last argument keeps only some of `PARTS`.
"""

import collections
import contextlib
import faulthandler
import io
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import weakref

import psutil

import dcesh_ray as dc
from dcesh_ray.cluster import laptop
from dcesh_ray.node.housekeeping import describe

NAME = "soak"
LOCI = {"A": None, "B": None, "pool": {"replicas": 2, "max_restarts": -1}}
THREADS, ROWS = 5, 40
HANG_SECONDS = 90
#: Memory is flat if no process gains more than this after the warm-up, which is a third of the run.
MOST_GAIN_MB = 12
#: Each object of a cycle weighs this much, so that cycles which stay show in the memory.
BALLAST = 20_000

on_a, on_b = dc.at("A"), dc.at("B")


class Link:
    def __init__(self, other=None):
        self.other, self._ballast = other, os.urandom(BALLAST)

    def around(self, steps):
        return [dc.here(), *(self.other.around(steps - 1) if steps else ())]


@on_a
def link_over_b(other):
    return dc.ref(Link(on_b(lambda other: dc.ref(Link(other)))(other)))


@on_a
def count_down(n, back):
    return n and 1 + back(n - 1)


@dc.anywhere
def nap(pauses):
    for seconds in pauses:
        time.sleep(seconds)
    return len(pauses)


@on_a
def say(word):
    print(f"{word} on A")
    return on_b(lambda: print(f"{word} on B") or word)()


@dc.at("pool", retries=1)
def square(row, poison):
    if row == poison:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.01)
    return row * row


class Screen(io.TextIOBase):
    """Stands for standard output, and keeps the latest that was written."""

    def __init__(self):
        self.latest = collections.deque(maxlen=2000)

    def write(self, text):
        self.latest.append(text)
        return len(text)


class Work:
    """Each public method does some work, and checks its result."""

    def __init__(self, chance):
        self._chance = chance
        self._kept = collections.deque(maxlen=3)
        self.rings = weakref.WeakSet()

    def calls(self):
        def back(n):
            return count_down(n, back)

        assert back(depth := self._chance.randrange(6)) == depth

    def sleeps(self):
        longest = self._chance.choice([1e-6, 1e-5, 1e-4])
        pauses = [self._chance.uniform(0, longest) for _ in range(20)]
        assert self._chance.choice([on_a, on_b])(lambda: nap(pauses))() == len(pauses)

    def cycles(self):
        self.rings.add(first := Link())
        first.other = link_over_b(dc.ref(first))
        if self._chance.random() < 0.01:
            self._kept.append(first)  # It outlives several searches, which must not free it.
        ring = self._chance.choice([first, *self._kept])
        assert ring.around(3) == ["driver", "A", "B", "driver"]

    def prints(self):
        assert say(word := f"{self._chance.getrandbits(64):x}") == word
        shown = "".join(sys.stdout.latest.copy())
        assert 0 <= shown.find(f"{word} on A") < shown.find(f"{word} on B"), "a print is missing"


WORKS = [name for name in vars(Work) if not name.startswith("_")]
PARTS = [*WORKS, "timeouts", "suspensions", "poison"]


class Soak:
    """Runs each activity in a thread of its own, and watches them from the main thread."""

    def __init__(self, net, seed, parts):
        self._net, self._seed, self._parts = net, seed, parts
        self._is_over = threading.Event()
        self._threads, self._failures = [], []
        self._counting = threading.Lock()
        #: Thread's name -> when its present step began, and what that step is.
        self._steps = {}
        self.done = collections.Counter()
        self.works = []
        self.colleague = None
        #: Process -> its resident megabytes, read about once a second after the warm-up.
        self.memory = collections.defaultdict(list)

    @contextlib.contextmanager
    def _step(self, what):
        name = threading.current_thread().name
        self._steps[name] = time.monotonic(), what
        yield
        del self._steps[name]
        with self._counting:
            self.done[what] += 1

    def _start(self, name, activity):
        def run():
            try:
                activity(random.Random(f"{self._seed} {name}"))
            except BaseException:
                self._failures.append(f"{name} failed:\n{traceback.format_exc()}")

        self._threads.append(thread := threading.Thread(target=run, name=name, daemon=True))
        thread.start()

    def _work(self, chance):
        self.works.append(work := Work(chance))
        kinds = [kind for kind in WORKS if kind in self._parts]
        while kinds and not self._is_over.is_set():
            kind = chance.choice(kinds)
            if "timeouts" in self._parts and chance.random() < 0.3:
                seconds = 10 ** chance.uniform(-4, -1)
                with self._step("timeouts"), contextlib.suppress(TimeoutError), dc.timeout(seconds):
                    getattr(work, kind)()
            with self._step(kind):
                getattr(work, kind)()

    def _poison(self, chance):
        while not self._is_over.is_set():
            poison = chance.randrange(ROWS)
            with self._step("poison"):
                jobs = [dc.submit(square, row, poison) for row in range(ROWS)]
                failed = {row: error for row, job in enumerate(jobs) if (error := job.exception())}
                assert list(failed) == [poison], f"row {poison} is poison, but see {failed}"
                assert isinstance(failed[poison], dc.NodeLostError), failed
                assert all(row == poison or job.result() == row**2 for row, job in enumerate(jobs))
            self._is_over.wait(chance.uniform(2, 8))

    def _suspend(self, chance):
        command = [sys.executable, "-u", "-m", "tests.soak", "colleague"]
        with tempfile.NamedTemporaryFile() as screen:
            self.colleague = other = subprocess.Popen(command, stdout=screen)
            while not self._is_over.is_set():
                with self._step("resumptions"):
                    before = os.path.getsize(screen.name)
                    while os.path.getsize(screen.name) < before + 200:
                        assert other.poll() is None, "the second driver has ended"
                        time.sleep(0.05)
                time.sleep(chance.random())
                with self._step("suspensions"):
                    other.send_signal(signal.SIGSTOP)
                    self._is_over.wait(chance.uniform(0.1, 5))
                    assert say("meanwhile") == "meanwhile"  # It must not wait for the suspended.
                    other.send_signal(signal.SIGCONT)

    def _measure(self, warm_up):
        node = self._net._node
        self._is_over.wait(warm_up)
        while not self._is_over.wait(1):
            with self._step("readings"):
                self.memory["driver"].append(psutil.Process().memory_info().rss / 1e6)
                # The pool's replicas are left out, as they are replaced all the time.
                lives = {"keeper": node.roster.keeper} | {n: node.roster.nodes[n] for n in "AB"}
                for name, life in lives.items():
                    self.memory[name].append(node.ask(life, describe)["memory"] / 1e6)

    def run(self, seconds):
        """Give what went wrong, if anything did."""
        for number in range(THREADS):
            self._start(f"worker {number}", self._work)
        for part, activity in {"poison": self._poison, "suspensions": self._suspend}.items():
            if part in self._parts:
                self._start(part, activity)
        self._start("memory", lambda _: self._measure(seconds / 3))
        end = time.monotonic() + seconds
        while not self._failures and any(thread.is_alive() for thread in self._threads):
            time.sleep(0.2)
            if (now := time.monotonic()) > end:
                self._is_over.set()
            steps = self._steps.copy().items()
            if stuck := {name: what for name, (began, what) in steps if now - began > HANG_SECONDS}:
                self._failures.append(f"no progress for {HANG_SECONDS} s in {stuck}")
                self._show_hang()
        self._is_over.set()
        return list(self._failures)

    def _show_hang(self):
        print(*self._failures, sep="\n", file=sys.stderr, flush=True)
        faulthandler.dump_traceback()
        within(20, lambda: print(repr(self._net.status()), file=sys.stderr))


def within(seconds, action):
    """Give up on `action` after some time, as it may hang too."""
    thread = threading.Thread(target=action, daemon=True)
    thread.start()
    thread.join(seconds)


def check_memory(memory):
    """Print each process's memory early and late, and give the complaints."""
    complaints = []
    for name, readings in memory.items():
        share = max(1, len(readings) // 4)
        early, late = statistics.median(readings[:share]), statistics.median(readings[-share:])
        print(f"{name:>6}: {early:6.1f} MB after the warm-up, {late:6.1f} MB at the end")
        if late - early > MOST_GAIN_MB:
            complaints.append(f"{name} gained {late - early:.1f} MB")
    return complaints if memory else ["the run was too short to read its memory"]


def colleague():
    """Be the second driver, whose calls print, until the soak ends this process."""
    dc.connect(name=NAME, local=True)
    while True:
        assert say("colleague") == "colleague"
        time.sleep(0.01)


def main(seconds, seed="0", parts=None):
    parts = parts.split(",") if parts else PARTS
    assert set(parts) <= set(PARTS), f"the parts are {PARTS}"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        os.environ["HOME"] = home  # The user's own named networks are left alone.
        net = dc.connect({"loci": LOCI}, name=NAME, local=True)
        soak = Soak(net, seed, parts)
        try:
            with contextlib.redirect_stdout(Screen()):
                failures = soak.run(float(seconds))
            print(f"steps: {dict(soak.done)}")
            print(f"cycles not yet freed: {(left := sum(len(work.rings) for work in soak.works))}")
            if left > 100 + soak.done["cycles"] / 2:
                failures.append("cycles are not freed under load")
            failures += check_memory(soak.memory)
        finally:
            if soak.colleague is not None:
                soak.colleague.kill()
                soak.colleague.wait()
            within(30, net.stop)
            if laptop.is_running(NAME):
                laptop.end_process(NAME)
    print("\n".join(failures) or "the soak holds", flush=True)
    if failures:
        os._exit(1)  # A usual exit could wait for what hangs.


if __name__ == "__main__":
    colleague() if sys.argv[1:] == ["colleague"] else main(*sys.argv[1:])
