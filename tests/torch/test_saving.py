"""Tensors, models and optimisers in a durable object."""

import shutil
import sys
from pathlib import Path

import torch

import dcesh_ray as dc
from dcesh_ray.integrations.torch import tensors
from tests import processes

SAMPLE = Path(__file__).parents[1] / "sturdy" / "format-1"


class Trainer:
    def __init__(self):
        torch.manual_seed(0)
        self.model = torch.nn.Linear(300, 300)
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr=0.1)

    def step(self):
        self.model(torch.ones(300)).square().mean().backward()  # The gradients add up.
        self.optimizer.step()
        return self.model.bias.tolist()


def test_training_that_is_loaded_before_each_step_equals_an_unbroken_run(tmp_path):
    unbroken = Trainer()
    for _ in range(3):
        with dc.connect({"storage_path": tmp_path}, in_process=True):
            assert dc.durable("run", dc.at("gpu")(Trainer)).step() == unbroken.step()


def test_a_tensor_that_was_saved_on_a_gpu_loads_on_the_device_that_is_there():
    restore, fields = tensors.save(torch.arange(3.0))
    loaded = restore(*fields[:4], "cuda:7", *fields[5:])
    assert loaded.tolist() == [0, 1, 2] and loaded.is_cuda == torch.cuda.is_available()


def test_the_tensors_in_the_sample_of_format_1_open(tmp_path):
    shutil.copytree(SAMPLE / "store", tmp_path / ".dcesh")
    done = processes.run([sys.executable, SAMPLE / "program.py", "check", "tensors"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
