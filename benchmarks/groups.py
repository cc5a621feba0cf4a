"""Groups beside Ray Train and `torchrun`, and `each` beside `ray.put`."""

from __future__ import annotations

import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray
import torch
from ray.train import RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer
from torch import nn

import dcesh_ray as dc
from benchmarks import ddp
from benchmarks.harness import Row, Seconds

GROUP = {"loci": {"ranks": {"ranks": 2}}}
REPLICAS = 4


@dc.at("ranks")
def train(steps: int) -> tuple[float, float]:
    return ddp.run(steps)


def first_step_on_a_new_group() -> Seconds:
    start = time.time()
    with dc.connect(GROUP):
        return Seconds(train(0)[0] - start)


def first_step_on_this_group() -> Seconds:
    start = time.time()
    return Seconds(train(0)[0] - start)


def first_step_with_ray_train() -> Seconds:
    with tempfile.TemporaryDirectory() as folder:
        note = Path(folder, "first step")

        def loop() -> None:
            first_step = ddp.loop(0)[0]
            if torch.distributed.get_rank() == 0:
                note.write_text(str(first_step))

        start = time.time()
        scaling, storing = ScalingConfig(num_workers=2), RunConfig(storage_path=folder)
        TorchTrainer(loop, scaling_config=scaling, run_config=storing).fit()
        return Seconds(float(note.read_text()) - start)


def step_row() -> Iterator[Row]:
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", ddp.__file__]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes) as peer:

        def with_torchrun() -> Seconds:
            print(ddp.STEPS, file=peer.stdin, flush=True)
            return Seconds(float(peer.stdout.readline()))

        def ours() -> Seconds:
            return Seconds(train(ddp.STEPS)[1])

        yield Row("a step of DDP", ours, with_torchrun, 1.02, ddp.STEPS)
        peer.communicate("0\n")


def model_of_100_mb() -> nn.Module:
    return nn.Sequential(*(nn.Linear(1024, 1024) for _ in range(24)))


class Policy:
    def __init__(self) -> None:
        torch.set_num_threads(1)
        self.model = model_of_100_mb()

    def set_weights(self, weights: dict[str, Any]) -> None:
        self.model.load_state_dict(weights)

    def probe(self) -> float:
        return self.model[-1].bias.sum().item()


@dc.at("pool", rebuild=True)
def make_policy() -> Any:
    return dc.ref(Policy())


def weights_rows() -> Iterator[Row]:
    weights, policy = model_of_100_mb().state_dict(), make_policy()
    actors = [ray.remote(num_cpus=0)(Policy).remote() for _ in range(REPLICAS)]

    def by_hand() -> list[float]:
        stored = ray.put(weights)
        ray.get([actor.set_weights.remote(stored) for actor in actors])
        return ray.get([actor.probe.remote() for actor in actors])

    for keep, label in ((False, ""), (True, ", and kept")):

        def ours(keep: bool = keep) -> list[float]:
            dc.each(policy.set_weights, keep=keep)(weights)
            return list(dc.each(policy.probe)().values())

        yield Row(f"100 MB of weights to four replicas{label}", ours, by_hand, 0.8)


def rows() -> Iterator[Row]:
    ray.init("local", num_cpus=4, log_to_driver=False, logging_level=logging.ERROR)
    try:
        name = "from a running Ray to the first step of DDP"
        yield Row(name, first_step_on_a_new_group, first_step_with_ray_train, 0.5)
        with dc.connect(GROUP):
            name = "the same, for a second run"
            yield Row(name, first_step_on_this_group, first_step_with_ray_train, 0.05)
            yield from step_row()
        with dc.connect({"loci": {"pool": {"replicas": REPLICAS}}}):
            yield from weights_rows()
    finally:
        ray.shutdown()
