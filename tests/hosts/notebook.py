"""A notebook behind NAT, whose link fails in four ways: `python -m tests.hosts.notebook`.

The notebook is this same file, run on `edge` with the cluster's address. It has that host's `nft`
and `ip`, so it breaks its own link.
"""

import faulthandler
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import dcesh_ray as dc

DROP = "nft add rule ip cuts in iifname eth0 drop"
RESET = "nft add rule ip cuts in iifname eth0 meta l4proto tcp reject with tcp reset"
HEAL = "nft flush chain ip cuts in"
MOVE = "ip addr del 10.77.0.3/24 dev eth0; ip addr add 10.77.0.9/24 dev eth0"
GRACE_SECONDS = 10


def sh(script):
    subprocess.run(["sh", "-ec", script], check=True)


@dc.at("db")
def work(report, rows):
    for step in range(20):
        rows.append(report(step))
        time.sleep(0.1)
    return bytes(20 * 10**6)


def through(outage):
    """Run a job whose callbacks the outage cuts off, and say whether all of it ran once."""
    heard, rows, is_under_way = [], dc.at("db")(list)(), threading.Event()

    def report(step):
        heard.append(step)
        is_under_way.set()
        return -step

    job = dc.submit(work, report, rows)
    is_under_way.wait()
    sh(outage)
    faulthandler.dump_traceback_later(200, exit=True)  # A hang then shows where it is.
    size = len(job.result())
    return (size, heard, dc.fetch(rows)) == (20 * 10**6, [*range(20)], [*range(0, -20, -1)])


def be_the_notebook(address):
    import ray

    net = dc.connect(["db"], address=address, name="lab")
    own, seen = ray.put("kept"), {}
    seen["silence"] = through(f"{DROP}; sleep 35; {HEAL}")
    seen["new address"] = through(MOVE)
    seen["own object"] = ray.get(own)
    seen["expired session"] = through(f"{RESET}; sleep {3 * GRACE_SECONDS}; {HEAL}")
    sh(DROP)
    try:
        with dc.timeout(3):
            dc.at("db")(len)(bytes(10**6))
    except TimeoutError:
        seen["obeys timeout"] = True
    net.close()
    seen["has closed"] = True
    sh(HEAL)
    print(json.dumps(seen))


def play():
    from tests.hosts.hosts import hosts
    from tests.waiting import eventually

    os.environ["RAY_CLIENT_RECONNECT_GRACE_PERIOD"] = str(GRACE_SECONDS)
    with hosts(outside=["edge", "gpu"]) as h:
        h.run("edge", sys.executable, Path(__file__).resolve(), h.client_address).wait(500)
        print((h.folder / "edge-run.log").read_text(), end="")
        with dc.connect(address=h.address, name="lab") as net:
            # The notebook could not say that it was leaving, so its last will does.
            eventually(lambda: len(net._node.roster.drivers) == 1, 60)


if __name__ == "__main__":
    be_the_notebook(sys.argv[1]) if sys.argv[1:] else play()
