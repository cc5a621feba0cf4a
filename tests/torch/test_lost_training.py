"""Training that would come to nothing says so."""

import warnings

import pytest
import torch
from torch import nn

import dcesh_ray as dc

pytestmark = pytest.mark.timeout(300)

X = torch.ones(4, 2)


def over_a_refs_parameters():
    model = dc.at("A")(lambda: dc.ref(nn.Linear(2, 1)))()
    head = nn.Linear(1, 1)
    return [*model.parameters(), *head.parameters()], lambda: head(model(X)).sum().backward()


def over_a_global_that_a_locus_uses():
    script = {"__name__": "__main__", "dc": dc, "MODEL": nn.Linear(2, 1)}
    exec("forward = dc.at('A')(lambda x: MODEL(x))", script)
    return script["MODEL"].parameters(), lambda: script["forward"](X).sum().backward()


def with_backward_on_a_copy_of_the_model():
    model = nn.Linear(2, 1)
    return model.parameters(), lambda: dc.at("A")(lambda m: m(X).sum().backward())(model)


def with_backward_on_a_copy_of_its_output():
    model = nn.Linear(2, 1)
    return model.parameters(), lambda: dc.at("A")(lambda h: h.sum().backward())(model(X))


def through_a_generator():
    model, parts = nn.Linear(2, 1), dc.at("A")(lambda h: (row.sum() for row in h))
    return model.parameters(), lambda: sum(parts(model(X))).backward()


def with_the_model_passed_in():
    model = nn.Linear(2, 1)
    return model.parameters(), lambda: dc.at("A")(lambda m: m(X))(model).sum().backward()


def over_a_model_that_was_returned():
    model = dc.at("A")(lambda: nn.Linear(2, 1))()
    return model.parameters(), lambda: model(X).sum().backward()


def train(setup, steps_first=False):
    parameters, backward = setup()
    optimiser = torch.optim.SGD(parameters, 0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if steps_first:
            optimiser.step()
        for _ in range(4):
            optimiser.zero_grad()
            backward()
            optimiser.step()
    return [(each.category, each.filename) for each in caught]


@pytest.mark.parametrize(
    "setup",
    [
        over_a_refs_parameters,
        with_backward_on_a_copy_of_its_output,
    ],
)
def test_an_optimiser_whose_gradients_go_to_a_copy_warns_once(net, setup):
    assert train(setup) == [(dc.LostChangeWarning, __file__)]


@pytest.mark.parametrize(
    "setup",
    [
        over_a_global_that_a_locus_uses,
        with_backward_on_a_copy_of_the_model,
        with_the_model_passed_in,
        over_a_model_that_was_returned,
        through_a_generator,
    ],
)
def test_an_optimiser_that_trains_does_not_warn(net, setup):
    assert train(setup) == train(setup, steps_first=True) == []
