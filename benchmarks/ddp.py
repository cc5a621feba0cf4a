"""One DDP loop, which a group, `torchrun` and Ray Train all run. As a script it is torchrun's."""

from __future__ import annotations

import time

import torch
import torch.distributed as dist
from torch import nn

WIDTH, BATCH, STEPS = 512, 64, 100


def loop(steps: int) -> tuple[float, float]:
    """Return the time of day after the first step, and the seconds that `steps` more take."""
    torch.set_num_threads(1)
    layers = nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH)
    model = nn.parallel.DistributedDataParallel(nn.Sequential(*layers))
    optimiser, data = torch.optim.SGD(model.parameters(), 0.01), torch.randn(BATCH, WIDTH)
    ends = []
    for _ in range(1 + steps):
        optimiser.zero_grad()
        model(data).pow(2).mean().backward()
        optimiser.step()
        ends.append(time.time())
    return ends[0], ends[-1] - ends[0]


def run(steps: int) -> tuple[float, float]:
    dist.init_process_group("gloo")
    try:
        return loop(steps)
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    # Both ranks stay, as a group's do, and run the loop for each line that rank 0 reads.
    dist.init_process_group("gloo")
    is_first = dist.get_rank() == 0
    while True:
        wanted = [int(input()) if is_first else 0]
        dist.broadcast_object_list(wanted)
        if not wanted[0]:
            break
        seconds = loop(wanted[0])[1]
        if is_first:
            print(seconds, flush=True)
