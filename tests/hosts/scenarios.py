"""Programs for three hosts: `python -m tests.hosts.scenarios NAME` prints what one saw."""

import json
import os
import random
import runpy
import sys
import threading
import time
from pathlib import Path

import dcesh_ray as dc
from tests.hosts.hosts import hosts

ROOT = Path(__file__).parents[2]
LOCI = {
    "gpu": {"num_gpus": 1},
    "edge": {"resources": {"camera": 1}},
    "db": {"label_selector": {"role": "db"}},
    "spare": {"label_selector": {"role": "db"}},
}


class Site:
    count = 0

    def bump(self, seconds=0):
        time.sleep(seconds)
        self.count += 1
        return self.count

    def relay(self, other, seconds=0):
        return other.bump(seconds)


def site_at(locus):
    return dc.at(locus)(lambda: dc.ref(Site()))()


def away(h, seconds, job):
    """The seconds from the return of the edge host to the end of `job`."""
    time.sleep(0.7)
    h.cut("edge")
    time.sleep(seconds)
    h.heal()
    healed = time.monotonic()
    job.result(60)
    return round(time.monotonic() - healed, 1)


def outages(h):
    """Two chains bump one counter while links drop at random, with Ray's own settings."""
    gpu, edge, db = site_at("gpu"), site_at("edge"), site_at("db")
    rng, is_over, seen = random.Random(12), threading.Event(), []

    def keep_bumping(via):
        while not is_over.is_set():
            seen.append(via.relay(gpu))

    threads = [threading.Thread(target=keep_bumping, args=[via]) for via in (edge, db)]
    for thread in threads:
        thread.start()
    end = time.monotonic() + 60
    while time.monotonic() < end:
        h.cut(*rng.choice([("edge",), ("gpu", "edge"), ("gpu",)]))
        time.sleep(rng.uniform(1, 20))
        h.heal()
        time.sleep(12)  # Ray's health checks must get through now and then
    is_over.set()
    for thread in threads:
        thread.join()
    is_exact = sorted(seen) == list(range(1, gpu.bump()))
    delay = away(h, 15, dc.submit(edge.relay, gpu, 1.5))
    return {"bumps": len(seen), "is exact": is_exact, "delay": delay}


def two_minutes(h):
    """The edge host is away for two minutes, and then split from `gpu` for more than three."""
    gpu, edge = site_at("gpu"), site_at("edge")
    seen = {"first": edge.relay(gpu)}
    seen["delay"] = away(h, 120, dc.submit(edge.relay, gpu, 1.5))
    h.cut("gpu", "edge")
    split = dc.submit(edge.relay, gpu)
    dc.submit(dc.at("spare")(os._exit), 1).exception(30)
    seen["error"] = str(split.exception(220))
    h.heal()
    seen["afterwards"] = [edge.relay(gpu), edge.bump()]
    return seen


if __name__ == "__main__":
    scenario = globals()[sys.argv[1]]
    if scenario is two_minutes:
        os.environ.update(runpy.run_path(ROOT / "cluster/local.py")["PATIENCE"])
    with hosts() as h, dc.connect({"address": h.address, "loci": LOCI}):
        print(json.dumps(scenario(h)))
