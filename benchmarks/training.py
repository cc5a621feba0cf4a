"""A step of a model that is split over two loci, beside the same step by hand on two Ray actors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import ray
import torch
from torch import nn

import dcesh_ray as dc
from benchmarks.harness import Row

BATCH = 64
#: The width of the layers, and the steps in one turn.
SIZES = [(256, 20), (1024, 8), (2048, 3)]


class Half:
    def __init__(self, width: int, outputs: int) -> None:
        torch.manual_seed(0)
        torch.set_num_threads(1)
        self.net = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs))
        self.optimiser = torch.optim.SGD(self.net.parameters(), 0.01)
        self.data = torch.randn(BATCH, width)

    def _step(self) -> None:
        """The last step's update rides in this step's call, on both sides."""
        self.optimiser.step()
        self.optimiser.zero_grad()

    def features(self) -> Any:
        self._step()
        return self.net(self.data)

    def loss(self, features: Any) -> Any:
        self._step()
        return self.net(features).pow(2).mean()

    def keep_features(self) -> Any:
        self.kept = self.features()
        return self.kept.detach()

    def keep_loss(self, features: Any) -> float:
        self.input = features.requires_grad_()
        self.kept = self.loss(features)
        return float(self.kept.detach())

    def loss_backward(self) -> Any:
        self.kept.backward()
        return self.input.grad

    def features_backward(self, gradient: Any) -> None:
        self.kept.backward(gradient)


def rows(net: dc.Network, is_direct: bool = False) -> Iterator[Row]:
    name = "direct links: a training step" if is_direct else "a training step over two loci"
    for width, steps in SIZES[:1] if is_direct else SIZES:
        yield _row(f"{name}, layers {width:,} wide", width, steps)


def _row(name: str, width: int, steps: int) -> Row:
    shapes = {"A": (width, width), "B": (width, 1)}
    front, back = (dc.at(at)(lambda shape: dc.ref(Half(*shape)))(shapes[at]) for at in shapes)
    first, second = (ray.remote(num_cpus=0)(Half).remote(*shape) for shape in shapes.values())

    def ours() -> float:
        for _ in range(steps):
            loss = back.loss(front.features())
            loss.backward()
        return round(loss.item(), 5)

    def by_hand() -> float:
        for _ in range(steps):
            loss = ray.get(second.keep_loss.remote(first.keep_features.remote()))
            ray.get(first.features_backward.remote(second.loss_backward.remote()))
        return round(loss, 5)

    return Row(name, ours, by_hand, 1.2, steps, 30)
