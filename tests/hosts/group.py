"""A group that spans two hosts loses a rank as it trains. `python -m tests.hosts.group` runs it."""

import json
import os
import socket

import torch
import torch.distributed as dist

import dcesh_ray as dc
from tests.hosts.hosts import hosts

GROUP = {"ranks": 2, "num_cpus": 1, "label_selector": {"role": "!db"}, "max_restarts": 1}


def fit(model, wrapped, xs, step=len):
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(6):
        optimiser.zero_grad()
        (wrapped(xs) - 3 * xs).pow(2).mean().backward()
        optimiser.step()
        step(socket.gethostname())


@dc.at("gpu", retries=1)
def train(model, xs, is_doomed):
    dist.init_process_group("gloo")
    wrapped, own = torch.nn.parallel.DistributedDataParallel(model), xs[dist.get_rank() :: 2]
    fit(model, wrapped, own, lambda host: is_doomed(host) and os._exit(1))


def refusal(address):
    """Ask for more ranks than fit. Return the error, and whether anything is still held."""
    import ray

    try:
        dc.connect({"loci": {"gpu": GROUP | {"ranks": 3}}}, address=address)
    except dc.PlacementError as error:
        states = {each["state"] for each in ray.util.placement_group_table().values()}
        return str(error), sorted(states)


def play():
    import ray

    with hosts() as h, ray.init(h.address):
        refused = refusal(h.address)
        xs, steps = torch.linspace(0, 1, 8)[:, None], []
        alone, model = torch.nn.Linear(1, 1), torch.nn.Linear(1, 1)
        model.load_state_dict(alone.state_dict())
        fit(alone, alone, xs)

        def is_doomed(host):
            steps.append(host)
            return host == "edge" and steps.count(host) == 3

        with dc.connect({"loci": {"gpu": GROUP}}, address=h.address) as net:
            train(model, xs, is_doomed)
            restarts = [net.status()[name]["restarts"] for name in dc.loci("gpu")]
        is_exact = torch.allclose(model.weight, alone.weight)
    print(
        json.dumps(
            {
                "is exact": is_exact,
                "hosts": sorted(set(steps)),
                "restarts": restarts,
                "refused": refused,
            }
        )
    )


if __name__ == "__main__":
    play()
