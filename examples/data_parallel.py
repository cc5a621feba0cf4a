"""Data-parallel training on a group of ranks. A callback in this script stops it early.

python examples/data_parallel.py                      # two ranks on this machine
python examples/data_parallel.py cluster/group.yaml   # one rank for each GPU
"""

import os
import sys

import torch
import torch.distributed as dist
from torch import nn

import dcesh_ray as dc


@dc.at("gpu")
def train(model, xs, ys, is_good_enough):
    """This is what `torchrun` would run. The trained weights end up in the caller's model."""
    has_gpu = torch.cuda.is_available()
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if has_gpu else "cpu")
    dist.init_process_group("nccl" if has_gpu else "gloo")
    share = slice(dist.get_rank(), None, dist.get_world_size())
    xs, ys = xs[share].to(device), ys[share].to(device)
    wrapped = nn.parallel.DistributedDataParallel(model.to(device))
    optimiser = torch.optim.SGD(model.parameters(), lr=0.2)
    for _ in range(1000):
        optimiser.zero_grad()
        (loss := nn.functional.mse_loss(wrapped(xs), ys)).backward()
        optimiser.step()
        dist.all_reduce(total := loss.detach())
        if is_good_enough(total.item() / dist.get_world_size()):
            break
    model.cpu()
    dist.destroy_process_group()


def main(topology=None):
    torch.manual_seed(0)
    model, xs = nn.Linear(1, 1), torch.linspace(-1, 1, 64)[:, None]
    with dc.connect(topology or {"loci": {"gpu": {"ranks": 2}}}):
        train(model, xs, 3 * xs + 1, lambda loss: loss < 1e-6)
    print(f"y = {model.weight.item():.2f} x + {model.bias.item():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
