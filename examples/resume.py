"""A training job whose node is killed goes on from its last checkpoint.

python examples/resume.py
"""

import os
import random
import tempfile

import dcesh_ray as dc


@dc.at("gpu", rebuild=True, retries=2)
class Readings:
    """Cheap to make again, so it is never saved."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.rows = [(x, 3 * x + rng.gauss(0, 0.1)) for x in (rng.gauss() for _ in range(200))]

    def slope_at(self, weight):
        return sum(x * (weight * x - y) for x, y in self.rows) / len(self.rows)


@dc.at("gpu", retries=2)
class Trainer:
    def __init__(self, readings):
        self.readings, self.weight, self.epoch = readings, 0.0, 0

    def fit(self, epochs, on_epoch):
        while self.epoch < epochs:
            on_epoch(self.epoch, os.getpid())
            self.weight -= 0.8 * self.readings.slope_at(self.weight)
            self.epoch += 1
            dc.checkpoint()
        return self.weight


begun = []


def preempt(epoch, pid):
    begun.append(epoch)
    if begun == [0, 1, 2, 3]:
        os.kill(pid, 9)


with tempfile.TemporaryDirectory() as folder:
    with dc.connect({"storage_path": folder, "loci": {"gpu": {"max_restarts": 2}}}, local=True):
        trainer = dc.durable("run-1", Trainer, Readings(seed=0))
        weight = trainer.fit(6, preempt)
    print(f"epochs begun: {begun}; weight: {weight:.1f}")
