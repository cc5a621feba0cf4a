"""A step of a model that is split over two loci, beside the same step by hand on two Ray actors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import ray
import torch
from torch import nn

import dcesh_ray as dc
from benchmarks.harness import Row

STEPS, BATCH, WIDTH = 20, 64, 256


class Half:
    def __init__(self, outputs: int) -> None:
        torch.manual_seed(0)
        torch.set_num_threads(1)
        self.net = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Linear(WIDTH, outputs))
        self.optimiser = torch.optim.SGD(self.net.parameters(), 0.01)
        self.data = torch.randn(BATCH, WIDTH)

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


def rows(net: dc.Network) -> Iterator[Row]:
    front, back = (dc.at(at)(lambda n: dc.ref(Half(n)))(n) for at, n in (("A", WIDTH), ("B", 1)))
    first, second = (ray.remote(num_cpus=0)(Half).remote(n) for n in (WIDTH, 1))

    def ours() -> float:
        for _ in range(STEPS):
            loss = back.loss(front.features())
            loss.backward()
        return round(loss.item(), 5)

    def by_hand() -> float:
        for _ in range(STEPS):
            loss = ray.get(second.keep_loss.remote(first.keep_features.remote()))
            ray.get(first.features_backward.remote(second.loss_backward.remote()))
        return round(loss, 5)

    yield Row("a training step over two loci", ours, by_hand, 1.1, STEPS, 30)
