"""One model on two machines, trained with one ordinary `loss.backward()`.

The first layers stay on `edge` with the data, and the rest are on `gpu`. It needs PyTorch.

    python examples/split_training.py                          # on a laptop
    python examples/split_training.py cluster/gpu-edge.yaml    # on a cluster
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import nn

import dcesh_ray as dc


class Part:
    def __init__(self, *layers):
        self.net = nn.Sequential(*layers)
        self.optimiser = torch.optim.Adam(self.net.parameters(), 0.01)

    def step(self):
        self.optimiser.step()
        self.optimiser.zero_grad()


@dc.at("edge")
class Front(Part):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(nn.Linear(64, 32), nn.ReLU())
        self.images, self.labels = map(torch.tensor, load_digits(return_X_y=True))

    def features(self):
        return self.net(self.images.float() / 16), self.labels


@dc.at("gpu")
class Back(Part):
    def __init__(self):
        torch.manual_seed(1)
        super().__init__(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 10))

    def __call__(self, features):
        return self.net(features)


dc.connect(*sys.argv[1:])
front, back = Front(), Back()
for _ in range(100):
    features, labels = front.features()
    scores = back(features)
    loss = nn.functional.cross_entropy(scores, labels)
    loss.backward()  # runs here, then on gpu, then on edge
    front.step()
    back.step()
print(f"accuracy {(scores.argmax(1) == labels).float().mean():.1f}")
