"""Calls that change lent data, under lost packets, deaths, retries and cancellations.

Every tenth schedule of `tests.node.simulation` is one of these. Each checks that no call hangs,
and that a call's changes come back once if it has returned, and otherwise at most once.
"""

import random
from collections import Counter
from concurrent.futures import CancelledError

import dcesh_ray as dc
from tests.memory import MemoryNetwork, Stuck

LOCI = {"A": None, "B": None, "pool": 2}
NODES = ["A", "B", "pool/0", "pool/1"]

SCRIPT = """
log, table, moment = [], {}, None

def work(label, steps, own, back):
    seen = [moment]
    for n, (step, locus, retries) in enumerate(steps):
        log.append((label, n))
        own.append((label, n))
        if step == "call":
            seen += WORK[locus, retries]((label, n), [("note", None, 0)], own, back)
        elif step == "job":
            job = dc.submit(WORK[locus, retries], (label, n), [("note", None, 0)], own, back)
            seen += job.result()
        elif step == "back":
            assert back(own, (label, n)), "the callback missed a change"
        elif step == "store":
            table[label, n] = own
    return [*seen, moment]

def back(own, entry):
    return entry in own and entry in log

WORK = {(at, n): dc.at(at, retries=n)(work) for at in ("A", "B", "pool") for n in (0, 2)}

def start(plans):
    global moment
    jobs = []
    for moment, (locus, retries, steps) in enumerate(plans):
        jobs.append((dc.submit(WORK[locus, retries], moment, steps, own := [], back), own))
    return jobs
"""
STEPS = ["note", "call", "call", "job", "back", "store"]


def simulate(seed):
    rng = random.Random(seed)
    net = MemoryNetwork(LOCI, seed, faults=rng.choice([0, 0.03, 0.2]))
    exec(SCRIPT, script := {"__name__": "__main__", "dc": dc})

    def place():
        return rng.choice(list(LOCI)), rng.choice([0, 2])

    plans = [
        (*place(), [(rng.choice(STEPS), *place()) for _ in range(rng.randint(1, 4))])
        for _ in range(rng.randint(1, 4))
    ]
    jobs, hazard, deaths = net.call(script["start"], plans), rng.choice([0, 0, 0.004, 0.02]), 0
    while net.step():
        if rng.random() < hazard and deaths < 2:
            deaths += 1
            net.kill(rng.choice(NODES), restart=True)
        if rng.random() < hazard / 2:
            rng.choice(jobs)[0].cancel()
    if not all(job.done() for job, _ in jobs):
        raise Stuck("a call never ended")
    endings, log = Counter(), Counter(script["log"])
    assert set(log.values()) <= {1}, "a change came back twice"
    for label, ((job, own), (_, _, steps)) in enumerate(zip(jobs, plans, strict=True)):
        assert len(own) == len(set(own)), "a change to an argument came back twice"
        try:
            assert set(job.result()) == {label}, "a job saw another's moment"
        except (CancelledError, dc.DceshError) as error:
            assert hazard, error
            endings["cancelled" if type(error) is CancelledError else "lost"] += 1
            continue
        endings["value"] += 1
        expected = []
        for n, (step, _, _) in enumerate(steps):
            expected += [(label, n), ((label, n), 0)] if step in ("call", "job") else [(label, n)]
            assert step != "store" or script["table"][label, n] is own
        assert own == expected
        assert all(entry in log for entry in expected), "a change was lost"
    net.close()
    return endings
