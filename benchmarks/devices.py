"""python -m benchmarks.devices [COUNT]: a device beside Ray Client, and what COUNT of them cost.

It starts the cluster of cluster/local.py, so run it where no other is up. The traffic is that of
the loopback interface to Ray Client's port, and needs `nft`.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psutil

import dcesh_ray as dc
from benchmarks.harness import Row, compare, heading

LOCAL = [sys.executable, Path(__file__).parents[1] / "cluster/local.py"]
ADDRESS, CLIENT_PORT = "127.0.0.1:6379", 10001
CLIENT = f"ray://127.0.0.1:{CLIENT_PORT}"
CALLS, FRAMES, FRAME_BYTES, IDLE_SECONDS = 200, 200, 10**6, 60

# A process has one connection to Ray, so the peer's is in another.
PEER = f"""
import sys, warnings, ray
warnings.simplefilter("ignore")
ray.init({CLIENT!r}, logging_level="ERROR")

@ray.remote(num_cpus=0, resources={{"node:__internal_head__": 0.001}})  # Our locus is there too.
class Sink:
    def take(self, data):
        return len(data)

sink = Sink.remote()
for line in sys.stdin:
    if line == "calls\\n":
        total = sum(ray.get(sink.take.remote(b"1")) for _ in range({CALLS}))
    else:
        total = sum(ray.get([sink.take.remote(bytes({FRAME_BYTES})) for _ in range({FRAMES})]))
    print(total, flush=True)
"""


def frames() -> Any:
    return (bytes(FRAME_BYTES) for _ in range(FRAMES))


def compare_speeds() -> None:
    length, film = dc.at("edge")(len), dc.at("edge")(frames)
    with subprocess.Popen([sys.executable, "-c", PEER], stdin=-1, stdout=-1, text=True) as peer:

        def theirs(what: str) -> int:
            print(what, file=peer.stdin, flush=True)
            return int(peer.stdout.readline())

        calls = dc.at("gpu")(lambda: sum(length(b"1") for _ in range(CALLS)))
        compare(
            Row("one call from a locus to a device", calls, lambda: theirs("calls"), 1.2, CALLS)
        )
        stream = dc.at("gpu")(lambda: sum(map(len, dc.stream(film()))))
        name = f"{FRAMES} frames of 1 MB from a device"
        compare(Row(name, stream, lambda: theirs("frames"), 1.0, FRAMES))


def measure_idleness(device: psutil.Process) -> None:
    def seconds() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in (device, *device.children()))

    time.sleep(5)
    rules = "add table inet idle; add chain inet idle counts { type filter hook input priority 0; }"
    rules += "".join(
        f"; add rule inet idle counts tcp {end}port {CLIENT_PORT} counter" for end in "sd"
    )
    subprocess.run(["nft", rules], check=True)
    before = seconds()
    time.sleep(IDLE_SECONDS)
    share = (seconds() - before) / IDLE_SECONDS
    table = json.loads(subprocess.check_output(["nft", "-j", "list", "table", "inet", "idle"]))[
        "nftables"
    ]
    subprocess.run(["nft", "delete", "table", "inet", "idle"], check=True)
    size = sum(each["rule"]["expr"][-1]["counter"]["bytes"] for each in table if "rule" in each)
    print(f"idle: {size * 3600 / IDLE_SECONDS / 1e6:.2f} MB an hour, {share:.1%} of a core")


def memory_of(processes: list[psutil.Process]) -> int:
    return sum(each.memory_full_info().pss for each in processes)


def main(count: int) -> None:
    loci = {
        "gpu": None,
        "edge": {"dial_in": True},
        "many": {"dial_in": True, "max_replicas": count + 1},
    }
    with ExitStack() as undo:

        def start_device(locus: str) -> psutil.Process:
            command = [
                sys.executable,
                "-m",
                "dcesh_ray",
                "serve",
                "bench",
                locus,
                "--address",
                CLIENT,
            ]
            process = subprocess.Popen(command, stderr=-1, text=True)
            undo.callback(process.kill)
            assert any("serving" in line for line in process.stderr)
            return psutil.Process(process.pid)

        subprocess.run([*LOCAL, "start"], check=True, stdout=subprocess.DEVNULL)
        undo.callback(subprocess.run, [*LOCAL, "stop"], stdout=subprocess.DEVNULL)
        net = dc.connect({"loci": loci}, address=ADDRESS, name="bench")
        undo.callback(net.stop)
        device = start_device("edge")
        heading()
        compare_speeds()
        measure_idleness(device)
        head = psutil.Process(net.status()["gpu"]["pid"]).parent().parent()
        start_device("many")  # Its mailbox began with the network, so it is not counted.
        before = memory_of(head.children(recursive=True))
        last = [start_device("many") for _ in range(count)][-1]
        grown, own = memory_of(head.children(recursive=True)) - before, [last, *last.children()]
        # The mailboxes are all but two of its actors.
        actors = [each for each in head.children(recursive=True) if "Dcesh" in each.name()]
        mailbox = sorted(memory_of([each]) for each in actors)[len(actors) // 2]
        print(f"each of {count} devices: {grown / count / 1e6:.0f} MB on the cluster", end=" ")
        print(f"({mailbox / 1e6:.0f} MB of that in its mailbox),", end=" ")
        print(f"and {memory_of(own) / 1e6:.0f} MB on the device")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
