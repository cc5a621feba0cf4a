"""Pinning a class that PyTorch also uses changes nothing for its other instances."""

import pytest
import torch
from torch import nn

import dcesh_ray as dc


@pytest.mark.parametrize("cls", [list, dict, tuple])
def test_gradients_are_right_after_a_container_class_was_pinned(net, cls):
    dc.at("C")(cls)()
    a, b = (torch.tensor([x], requires_grad=True) for x in (2.0, 3.0))
    times = dc.at("A")(lambda a: lambda b: a * b)(a)
    (times(b) + dc.at("B")(lambda f, b: f(b * 1))(times, b)).sum().backward()
    assert (a.grad.item(), b.grad.item()) == (6, 4)


def test_a_pinned_layer_trains_at_home_while_other_layers_are_copied(net):
    layer = dc.at("A")(nn.Linear)(2, 1)
    layer(torch.ones(2)).sum().backward()
    assert dc.at("A")(lambda layer: layer.weight.grad.tolist())(layer) == [[1, 1]]
    assert type(dc.at("A")(lambda: nn.Linear(2, 1))()) is nn.Linear
    assert dc.at("A")(lambda given: type(given) is nn.Linear)(nn.Linear(2, 1))
