"""PyTorch has no read-only tensors, so a write to a broadcast one must stay private."""

import torch

import dcesh_ray as dc


def test_a_model_is_equal_gives_gradients_and_sends_none_of_its_weights(net):
    model = torch.nn.Linear(500, 500)
    shared, x = dc.broadcast(model), torch.ones(500)
    job = dc.submit(dc.at("A")(lambda m, x: m(x).detach()), shared, x)
    assert job._call is None or job._call.size < 20_000
    assert torch.equal(job.result(), model(x)) and type(shared.weight) is torch.nn.Parameter
    dc.at("A")(lambda m, x: m(x).sum())(shared, x).backward()
    assert shared.bias.grad.tolist() == [1] * 500


def test_a_write_stays_with_its_copy_and_is_sent_as_any_change_is(net):
    shared = dc.broadcast(torch.zeros(10_000, dtype=torch.bfloat16)[::2])
    total = dc.at("A")(lambda t: t.sum().item())
    assert dc.at("A")(lambda t: t.fill_(1))(shared)[-1] == 1
    assert total(shared) == shared.sum() == 0
    shared.data[7] = 3
    assert total(shared) == 3
