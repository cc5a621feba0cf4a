"""The camera example on a host behind NAT: `python -m tests.hosts.device SECONDS_AWAY`.

The device is away for that long, then has its connections reset, and then loses its power.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import dcesh_ray as dc
from tests.examples import EXAMPLES
from tests.hosts.hosts import hosts
from tests.waiting import eventually

DCESH = Path(sys.executable).with_name("dcesh")
RESET = "nft add rule ip cuts in iifname eth0 meta l4proto tcp reject with tcp reset"


def play(seconds_away):
    with hosts(outside=["edge"]) as h:
        os.environ["RAY_ADDRESS"] = h.address
        example = [EXAMPLES / "camera.py", EXAMPLES.parent / "cluster/device.yaml", "0.3"]
        program = subprocess.Popen([sys.executable, *example], stdout=-1, stderr=-1, text=True)
        seen = {"notice": next(line for line in program.stderr if "waits for a device" in line)}
        serve = [DCESH, "serve", "camera", "edge", "--address", h.client_address]
        h.run("edge", *serve)
        net = dc.connect(name="camera")

        def film_for_a_while():
            count = net.stats()["gpu"]["messages"]
            eventually(lambda: net.stats()["gpu"]["messages"] > count + 4, 120)

        film_for_a_while()
        seen["ports"] = h.sh("edge", "cat /proc/net/tcp /proc/net/tcp6").count(" 0A ")
        h.cut("edge")
        time.sleep(seconds_away)
        seen["status"] = net.status()["edge"]
        h.heal()
        film_for_a_while()
        h.sh("edge", f"{RESET}; sleep 3")
        h.heal()
        film_for_a_while()
        h.cut("edge")  # With no power, it sends no goodbye.
        h.sh("edge", f"kill -9 {net.status()['edge']['pid']}; sleep 1")
        h.heal()
        h.run("edge", *serve)
        seen["output"], seen["errors"] = program.communicate(timeout=200)
        seen["restarts"] = net.status()["edge"]["restarts"]
        net.stop()
    print(json.dumps(seen))


if __name__ == "__main__":
    play(float(sys.argv[1]))
