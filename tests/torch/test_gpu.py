"""Tensors on GPUs. The tests that need one are skipped without it, and need no Ray:

pytest --mode=in-process tests/torch/test_gpu.py
"""

import pickle
import threading

import pytest
import torch

import dcesh_ray as dc
from dcesh_ray.integrations import ThisProcess
from dcesh_ray.integrations.torch import tensors
from tests import processes

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU")


class Tagged(torch.Tensor):
    pass


@needs_gpu
@pytest.mark.parametrize("kind", [torch.Tensor, Tagged])
def test_a_tensor_stays_on_its_gpu_unless_the_node_has_reserved_none(net, monkeypatch, kind):
    tensor = torch.arange(6.0, device="cuda").view(2, 3).T.as_subclass(kind)
    back = dc.at("A")(lambda t: t)(tensor)
    assert back.is_cuda and type(back) is kind and torch.equal(back, tensor)
    monkeypatch.setattr(ThisProcess, "may_use_gpus", False)
    back = dc.at("A")(lambda: torch.ones(2, device="cuda").as_subclass(kind))()
    assert back.is_cpu and type(back) is kind


@needs_gpu
def test_backward_over_two_gpu_loci_makes_its_calls_on_the_callers_thread(net):
    threads, x = [], torch.ones(3, device="cuda", requires_grad=True)
    y = dc.at("A")(lambda x: dc.at("B")(lambda x: x * 2)(x) * 3)(x)
    y.register_hook(lambda _: threads.append(threading.current_thread()))
    y.sum().backward()
    assert x.grad.tolist() == [6] * 3 and threads == [threading.current_thread()]


@needs_gpu
def test_a_model_on_a_gpu_is_saved_and_loaded_there(tmp_path):
    make, seen = dc.at("gpu")(lambda: torch.nn.Linear(2, 2).cuda()), []
    for _ in range(2):
        with dc.connect({"storage_path": tmp_path}, in_process=True):
            seen.append(dc.fetch(dc.durable("model", make)).weight)
    assert seen[1].is_cuda and torch.equal(*seen)


@pytest.mark.parametrize("device", ["cuda:3", "mps:0"])
def test_what_left_a_gpu_arrives_on_the_cpu_of_a_node_that_has_none(monkeypatch, device):
    monkeypatch.setattr(ThisProcess, "may_use_gpus", False)
    data = torch.arange(3.0).view(torch.uint8)
    storage = tensors.restore_storage(data, device, torch.float32)
    make, (inner, kind, (_, *layout), state) = torch.ones(3).as_subclass(Tagged).__reduce_ex__(5)
    arrived = make(inner, kind, (storage, *layout), state)
    assert type(arrived) is Tagged and arrived.is_cpu and arrived.tolist() == [0, 1, 2]
    rebuild, fields = tensors.reduce(torch.ones(2))
    data = pickle.loads(pickle.dumps(fields[0], 5))
    assert rebuild(data, *fields[1:4], device, *fields[5:]).is_cpu


def test_a_pytorch_that_is_too_old_is_named():
    code = """
        import torch, dcesh_ray as dc
        torch.__version__ = type(torch.__version__)("2.3.1")
        dc.connect(in_process=True)
        dc.at("A")(len)([])
    """
    assert (
        "needs PyTorch 2.5 or later, and this is 2.3.1"
        in processes.run(processes.python(code)).stderr
    )
