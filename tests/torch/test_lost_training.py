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
        over_a_global_that_a_locus_uses,
        with_backward_on_a_copy_of_the_model,
        with_backward_on_a_copy_of_its_output,
    ],
)
def test_an_optimiser_whose_gradients_go_to_a_copy_warns_once(net, setup):
    assert train(setup) == [(dc.LostChangeWarning, __file__)]


@pytest.mark.parametrize(
    "setup", [with_the_model_passed_in, over_a_model_that_was_returned, through_a_generator]
)
def test_an_optimiser_that_trains_does_not_warn(net, setup):
    assert train(setup) == train(setup, steps_first=True) == []


def test_running_statistics_that_change_on_a_copy_are_a_lost_change(net):
    model, forward = nn.BatchNorm1d(2), dc.at("A")(lambda model, x: model(x))
    with warnings.catch_warnings(action="error"):
        forward(model.eval(), X)
    with pytest.warns(dc.LostChangeWarning, match="`model`"):
        forward(model.train(), X)


@pytest.mark.parametrize("kind", ["nn.Linear(2, 1)", "torch.ones(2, requires_grad=True)"])
def test_a_global_that_is_trained_here_after_it_has_left_warns_once(net, kind):
    script = {"__name__": "__main__", "dc": dc, "torch": torch, "nn": nn}
    exec(f"MODEL = {kind}; show = dc.at('A')(lambda: repr(MODEL))", script)
    model, show = script["MODEL"], script["show"]
    parameters = list(model.parameters()) if isinstance(model, nn.Module) else [model]
    with warnings.catch_warnings(action="error"):
        show()
        sum(each.sum() for each in parameters).backward()
        show()
    torch.optim.SGD(parameters, 0.1).step()
    with pytest.warns(dc.LostChangeWarning, match="`MODEL` was changed in place") as told:
        show(), show()
    assert len(told) == 1


def test_a_generator_that_is_sent_again_as_it_was_gives_a_warning(net):
    draw = dc.at("A")(lambda rng: torch.rand(1, generator=rng))
    rng = torch.Generator().manual_seed(1)
    first = draw(rng)
    with pytest.warns(dc.LostChangeWarning, match="`rng`"):
        assert draw(rng) == first == torch.rand(1, generator=rng)


@pytest.mark.filterwarnings("error")
def test_a_generator_that_is_sent_again_and_not_drawn_from_gives_no_warning(net):
    states = dc.at("A")(lambda rng, kept=[]: kept.extend(rng.get_state() for _ in range(9)))
    rng = torch.Generator()
    assert [states(rng) for _ in range(4)] == [None] * 4
