"""Functions that were written for `torchrun` run unchanged on a group."""

import datetime
import os
import runpy
import sys
import time

import pytest
import torch
import torch.distributed as dist
from torch import nn

import dcesh_ray as dc
from tests.examples import EXAMPLES

pytestmark = pytest.mark.timeout(300)

XS = torch.linspace(0, 1, 8)[:, None]


@pytest.fixture
def group(ray_address):
    return dc.connect({"loci": {"gpu": {"ranks": 2}}})


def fresh():
    model = nn.Linear(1, 1)
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.5)
    return model


def fit(model, xs, backward=torch.Tensor.backward):
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimiser.zero_grad()
        backward((model(xs) - 3 * xs).pow(2).mean())
        optimiser.step()


def with_ddp(model):
    dist.init_process_group("gloo")  # Like many such functions, it never ends the group.
    fit(nn.parallel.DistributedDataParallel(model), XS[dist.get_rank() :: 2])
    return model.weight.item()


def with_fsdp(_):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    model = fully_shard(nn.Sequential(fresh()), mesh=init_device_mesh("cpu", (2,)))
    fit(model, XS[dist.get_rank() :: 2])
    weight = model[0].weight.full_tensor().item()
    dist.destroy_process_group()
    return weight


def with_accelerate(model):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    fit(accelerator.prepare(model), XS[accelerator.process_index :: 2], accelerator.backward)
    accelerator.end_training()
    return model.weight.item()


def with_lightning(_):
    import lightning

    class Fit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = fresh()

        def training_step(self, xs):
            return (self.model(xs) - 3 * xs).pow(2).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=3, **quiet)
    trainer.fit(module := Fit(), torch.utils.data.DataLoader(XS, batch_size=4))
    return module.model.weight.item()


@pytest.mark.parametrize("train", [with_ddp, with_fsdp, with_accelerate, with_lightning])
def test_it_gives_the_weights_of_one_process_at_each_run(group, train):
    fit(alone := fresh(), XS)
    for _ in range(2):
        assert dc.at("gpu")(train)(fresh()) == pytest.approx(alone.weight.item())


def test_a_rank_that_waits_in_a_collective_does_not_hide_the_error_or_stop_the_next_run(group):
    @dc.at("gpu")
    def total(has_typo):
        dist.init_process_group("gloo")
        if has_typo and dist.get_rank():
            raise KeyError("learning_rat")
        dist.all_reduce(ones := torch.ones(1))
        return ones.item()

    with pytest.raises(KeyError, match="learning_rat"):
        total(True)
    assert total(False) == 2


FOUR_GPUS = pytest.mark.skipif(torch.cuda.device_count() < 4, reason="it needs four GPUs")


@pytest.mark.parametrize("on_gpus", [False, pytest.param(True, marks=FOUR_GPUS)])
@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("data_parallel.py", "y = 3.00 x + 1.00\n"),
        ("learner.py", "rollout/0 prefers action 2\nrollout/1 prefers action 2\n"),
    ],
)
def test_the_examples(ray_address, capsys, monkeypatch, name, output, on_gpus):
    topology = [str(EXAMPLES.parent / "cluster/group.yaml")] if on_gpus else []
    monkeypatch.setattr(sys, "argv", [name, *topology])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert capsys.readouterr().out == output


def test_a_run_does_not_meet_the_addresses_of_earlier_runs_that_are_still_held(group):
    @dc.at("gpu")
    def run(held, method):
        url = method and f"tcp://{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        rank = int(os.environ["RANK"])
        time.sleep(0.1 * (rank == len(held) % 2))  # The other rank reads the store first.
        dist.init_process_group("gloo", url, datetime.timedelta(seconds=20), 2, rank)
        held.append(dist.distributed_c10d._get_default_store())
        dist.all_reduce(total := torch.ones(1))
        dist.destroy_process_group()
        return total.item()

    held = dc.at("gpu")(lambda: dc.ref([]))()
    assert [run(held, method) for method in [None] * 4 + ["tcp"] * 2] == [2] * 6
