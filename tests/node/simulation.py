"""Real nodes in memory, under lost packets, cut links, deaths, cancellations and locks.

Every tenth schedule is of a named network, whose drivers come and go. Another tenth is of durable
objects, another of a pool that is resized, and another of lent data.

python -m tests.node.simulation 100000
python -m tests.node.simulation 1000 --first 4 --step 10  # only those of durable objects
"""

import argparse
import gc
import io
import multiprocessing
import random
import sys
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import CancelledError
from contextlib import contextmanager, redirect_stderr, suppress

import dcesh_ray as dc
from dcesh_ray.handles import current_node
from dcesh_ray.scheduler import current_task
from dcesh_ray.scheduler.locks import RLock
from tests.generate import whole_language_program
from tests.memory import MemoryNetwork, Stuck
from tests.node import drivers, durables, lending, resizing

LOCI = {"main": None, "A": None, "B": None, "C": None, "pool": 2}
NODES = ["main", "A", "B", "C", "pool/0", "pool/1"]
TARGETS = ["A", "B", "C", "pool"]
#: One process runs so many schedules.
SHARE = 250

#: The pointers that plans have told each node to keep.
KEPT = defaultdict(list)


class Planned(Exception):
    pass


class Unloadable:
    """Packs well, and fails to load."""

    def __reduce__(self):
        return int, ("no number",)


def note(label):
    """Counts runs outside the network, so that a death loses no count."""
    RUNS[label] += 1


RUNS = Counter()
#: Life -> its lock, and the plans that are inside it.
GUARDS = {}


def kept():
    return KEPT[current_node().node_id]


def guarded(plan, tokens):
    """Only a plan of the same job may be inside the lock too. One lock, so there is no deadlock."""
    lock, inside = GUARDS.setdefault(current_node().node_id, (RLock(), []))
    entry = job_in(plan[0]), current_task()
    with lock:
        assert all(job == entry[0] for job, _ in inside), "two jobs are inside one lock"
        inside.append(entry)
        try:
            return perform(plan, tokens)
        finally:
            inside.remove(entry)


def job_in(label):
    return job_in(label[0]) if isinstance(label, tuple) else label


def perform(plan, tokens):
    """Carry out `plan` here. A token is (name, a function that gives that name)."""
    label, steps = plan
    note(label)
    tokens = list(tokens)
    for index, (step, target, inner, pick) in enumerate(steps):
        name, token = tokens[pick % len(tokens)]
        if step == "make":
            tokens.append(make_token((label, index)))
        elif step == "cycle":
            tokens.append(make_cycle((label, index), CALL[target], CALL[TARGETS[pick % 4]]))
        elif step == "use":
            assert token() == name, "a pointer reached another closure"
        elif step == "drop" and len(tokens) > 1:
            del tokens[pick % len(tokens)]
        elif step == "keep":
            kept().append((name, token))
        elif step == "fetch" and kept():
            tokens.append(kept().pop(pick % len(kept())))
        elif step == "call":
            tokens += PERFORM[target](inner, tokens)
        elif step == "callback":
            tokens += CALL[target](perform, inner, tokens)
        elif step == "locked":
            tokens += GUARDED(inner, tokens)
        elif step == "catch":
            try:
                tokens += PERFORM[target](inner, tokens)
            except (Planned, dc.NodeLostError):
                tokens.append(make_token((label, index)))
        elif step == "parmap":
            branches = [((inner[0], n), inner[1] if n == 0 else []) for n in range(4)]
            tokens += dc.parmap(lambda p, t=target, ts=tokens: PERFORM[t](p, ts), branches)[0]
        elif step in ("submit", "abandon"):
            job = dc.submit(PERFORM[target], inner, tokens)
            if step == "abandon":
                tokens += PERFORM[target](((inner[0], "beside"), []), tokens)
                job.cancel()
        elif step == "unloadable":
            with suppress(dc.TransferError):
                CALL[target](len, [Unloadable(), tokens])
        elif step == "raise":
            raise Planned(tokens)
    return tokens[-3:]


def make_token(name):
    return name, lambda: name


def make_cycle(name, there, elsewhere):
    """A token whose closure is in a ring over up to three nodes. Using it goes round the ring."""

    def token(is_back=False):
        return name if is_back else ring[0](True)

    ring = [there(FORWARD, elsewhere(FORWARD, token))]
    return name, token


FORWARD = dc.anywhere(lambda f: lambda *args: f(*args))
PERFORM = {target: dc.at(target)(lambda plan, tokens: perform(plan, tokens)) for target in TARGETS}
GUARDED = dc.at("A")(lambda plan, tokens: guarded(plan, tokens))
CALL = {target: dc.at(target)(lambda f, *args: f(*args)) for target in TARGETS}
EMPTY = {name: dc.at(name)(lambda: kept().clear()) for name in NODES}

STEPS = ["make", "use", "drop", "keep", "fetch"] * 4 + ["raise", "unloadable", "cycle", "cycle"]
NESTED = ["call", "call", "callback", "catch", "locked", "parmap", "submit", "abandon"] * 2


def make_plan(rng, label, depth):
    steps = []
    for index in range(rng.randint(2, 5)):
        step = rng.choice(STEPS + NESTED if depth else STEPS)
        inner = (
            make_plan(rng, (*label, index), depth - 1) if step in NESTED else ((*label, index), [])
        )
        steps.append((step, rng.choice(TARGETS), inner, rng.randrange(100)))
    return label, steps


def outcome(job):
    try:
        return "value", job.result()
    except CancelledError:
        return "cancelled", None
    except dc.NodeLostError as error:
        return "lost", error.locus
    except Planned:
        return "raised", None


def simulate(seed):
    """Run one schedule, check the promises, and say how its calls ended."""
    try:
        kinds = {
            2: lending.simulate,
            9: drivers.simulate,
            4: durables.simulate,
            7: resizing.simulate,
        }
        return kinds.get(seed % 10, _simulate)(seed)
    except BaseException as error:
        error.add_note(f"to see this again: simulate({seed})")
        raise


def _simulate(seed):
    rng = random.Random(seed)
    net = MemoryNetwork(LOCI, seed, faults=rng.choice([0, 0.03, 0.2]))
    RUNS.clear()
    GUARDS.clear()
    jobs = [
        net.submit(PERFORM[rng.choice(TARGETS)], make_plan(rng, (n,), 3), [make_token("first")])
        for n in range(rng.randint(1, 3))
    ]
    source = whole_language_program(seed, ["main", "A", "B", "C"]) if seed % 3 == 0 else None
    if source is not None:
        jobs.append(net.start(source))
    killed, cancelled = set(), set()
    hazard = rng.choice([0, 0.005, 0.02])
    while net.step() or (net.cuts and (net.heal() or True)):
        if rng.random() < 0.01:
            net.look_for_cycles()
        if net.faults and rng.random() < 0.01:
            net.cut(*rng.sample(["driver", *NODES], 2)) if rng.random() < 0.6 else net.heal()
        if rng.random() < hazard and len(killed) < 3:
            killed.add(name := rng.choice(NODES))
            net.kill(name, restart=rng.random() < 0.5)
        if rng.random() < hazard / 2:
            cancelled.add(index := rng.randrange(len(jobs)))
            jobs[index].cancel()
    if not all(job.done() for job in jobs):
        raise Stuck("a call never ended")
    endings = Counter()
    for index in range(len(jobs)):
        ending, value = outcome(jobs[index])
        endings[ending] += 1
        assert ending != "cancelled" or index in cancelled
        assert ending != "lost" or value in killed
        if ending == "value" and source is not None and index == len(jobs) - 1:
            assert repr(value) == repr(
                MemoryNetwork(["main"]).run(whole_language_program(seed, []))
            )
    assert set(RUNS.values()) <= {1}, "a call ran twice"
    held = [
        node_id for node_id, (lock, _) in GUARDS.items() if node_id in net.nodes and lock.locked()
    ]
    assert not held, "a lock was left held"
    del jobs, value
    for name in NODES:
        if net.driver.roster.nodes[name] in net.nodes:
            net.call(EMPTY[name])
    KEPT.clear()
    leftovers = net.leftovers()
    assert not leftovers, leftovers
    assert not (miscounted := net.miscounted()), miscounted
    net.close()
    return endings


@contextmanager
def quick_collections():
    """Each schedule ends with a collection, which must not have to look at the whole process."""
    gc.collect()
    gc.freeze()
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()


def simulate_afresh(seed):
    gc.freeze()  # Collections then skip what the killed nodes of earlier schedules have left.
    return simulate(seed)


@quick_collections()
def simulate_many(seeds):
    return sum(map(simulate_afresh, seeds), Counter())


@quick_collections()
def try_many(seeds):
    """Return how the calls ended, the traceback of each seed that failed, and the CPU time."""
    endings, failures, start = Counter(), {}, time.process_time()
    for seed in seeds:
        try:
            with redirect_stderr(io.StringIO()):  # Nodes report the jobs that nobody has read.
                endings += simulate_afresh(seed)
        except (Exception, CancelledError):
            failures[seed] = traceback.format_exc(limit=-4)
    return len(seeds), endings, failures, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description="Run the schedules of a range of seeds.")
    parser.add_argument("count", type=int, help="how many schedules to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--step", type=int, default=1, help="with 10, all are of one kind")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count * options.step, options.step)
    shares = [seeds[start : start + SHARE] for start in range(0, len(seeds), SHARE)]
    done, total, failed, seconds = 0, Counter(), [], 0
    # Each share has a fresh process, which frees what its killed nodes have left.
    with multiprocessing.Pool(options.processes, maxtasksperchild=1) as pool:
        for count, endings, failures, took in pool.imap_unordered(try_many, shares):
            done, total, seconds = done + count, total + endings, seconds + took
            failed += failures
            for seed, trace in failures.items():
                print(f"seed {seed} FAILED\n{trace}")
            cost = f"{1000 * seconds / done:.0f} ms of CPU each"
            print(f"{done} of {len(seeds)} run, {len(failed)} failed, {cost}", flush=True)
    print(f"{done - len(failed)} schedules held; {dict(total)}")
    sys.exit(f"failing seeds: {sorted(failed)}" if failed else 0)


if __name__ == "__main__":
    from tests.node import simulation  # Nodes must find this module by its name.

    simulation.main()
