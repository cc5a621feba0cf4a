"""Training that would come to nothing stops, and says why."""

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


def over_a_model_that_a_locus_keeps_a_copy_of():
    model = nn.Linear(2, 1)
    forward = dc.at("A")(lambda model: lambda x: model(x))(model)
    return model.parameters(), lambda: forward(X).sum().backward()


def train(setup, steps_first=False):
    """Return whether the first parameter has changed."""
    parameters, backward = setup()
    optimiser = torch.optim.SGD(parameters := list(parameters), 0.1)
    before = parameters[0].tolist()
    if steps_first:
        optimiser.step()
    for _ in range(4):
        optimiser.zero_grad()
        backward()
        optimiser.step()
    return parameters[0].tolist() != before


@pytest.mark.parametrize(
    ("setup", "fix"),
    [
        (over_a_refs_parameters, "Train, freeze, clip or initialise it in a method there"),
        (with_backward_on_a_copy_of_its_output, "call backward in the caller"),
        (over_a_model_that_a_locus_keeps_a_copy_of, "pass the model to each call"),
    ],
)
def test_training_whose_gradients_go_to_a_copy_is_refused(net, setup, fix):
    with pytest.raises(dc.DceshError, match=fix):
        train(setup)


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
def test_an_optimiser_that_trains_is_not(net, setup):
    assert train(setup) and train(setup, steps_first=True)


class Keeper(nn.Linear):
    def note(self, seen):
        self.last = self(X)
        seen.append(self.last)


def collected_by_a_hook(model):
    seen = []
    model.register_forward_hook(lambda module, args, out: seen.append(out))
    model(X)
    return seen[0]


def put_in_an_argument(model):
    model.note(seen := [])
    return seen[0]


def fetched(model):
    model.note([])
    return dc.fetch(model.last)


def read_as_a_global(_):
    script = {"__name__": "__main__", "dc": dc, "HIDDEN": nn.Linear(2, 1)(X)}
    exec("out = dc.at('A')(lambda: HIDDEN * 2)()", script)
    return script.pop("out")


def passed_on_to_a_third_locus(model):
    return dc.at("B")(lambda h: h * 2)(collected_by_a_hook(model))


@pytest.mark.parametrize(
    "way",
    [
        collected_by_a_hook,
        put_in_an_argument,
        fetched,
        read_as_a_global,
        passed_on_to_a_third_locus,
    ],
)
def test_a_gradient_never_ends_in_silence_at_the_copy_of_a_computed_tensor(net, way):
    hidden = way(dc.at("A")(Keeper)(2, 1))
    assert hidden.detach().shape == (4, 1)
    with pytest.raises(dc.DceshError, match="copy of a tensor that another locus has computed"):
        hidden.sum().backward()


def test_a_callee_can_take_the_gradient_of_its_own_argument(net):
    slope = dc.at("A")(lambda h: torch.autograd.grad((h * h).sum(), h)[0])
    assert slope(torch.ones(1, requires_grad=True) * 2).tolist() == [4]


def by_a_callback(w):
    return dc.at("A")(lambda f: f(torch.ones(1)) * 2)(lambda x: x * w)


def by_a_callback_of_a_third_locus(w):
    return dc.at("B")(lambda f: dc.at("A")(lambda f: f(torch.ones(1)))(f) * 2)(lambda x: x * w)


def by_a_job(w):
    return dc.at("B")(lambda job: job.result() * 2)(dc.submit(dc.at("A")(lambda x: x * 1), w))


def by_a_global(w):
    script = {"__name__": "__main__", "dc": dc, "W": w}
    exec("out = dc.at('A')(lambda: W * 2)()", script)
    return script.pop("out")


@pytest.mark.parametrize(
    "ask", [torch.autograd.grad, lambda loss, w: loss.backward(inputs=[w])], ids=["grad", "inputs"]
)
@pytest.mark.parametrize("is_leaf", [True, False])
@pytest.mark.parametrize(
    "way", [by_a_callback, by_a_callback_of_a_third_locus, by_a_job, by_a_global]
)
def test_a_pass_that_would_miss_a_part_of_a_gradient_is_refused(net, way, is_leaf, ask):
    w, other = (torch.ones(1, requires_grad=True) for _ in range(2))
    w = w if is_leaf else w * 1
    loss = way(w) + w + 3 * other
    with pytest.raises(dc.DceshError, match="would miss that part"):
        ask(loss, w)
    assert torch.autograd.grad(loss, other)[0].tolist() == [3]
