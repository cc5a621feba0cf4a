"""A model that a call trains is trained for its caller."""

import pytest
import torch
from torch import nn

import dcesh_ray as dc
from tests.twice import twice

pytestmark = pytest.mark.timeout(300)

SCRIPT = """
import torch
from torch import nn
torch.manual_seed(0)
x, y = torch.randn(8, 2), torch.randn(8, 1)
model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
optimiser = torch.optim.Adam(model.parameters(), 0.1, fused=FUSED)
schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)

def step(model, optimiser, schedule):
    optimiser.zero_grad()
    (loss := (model(x) - y).square().mean()).backward()
    optimiser.step(), schedule.step()
    return loss.item()

def step_globals():
    return step(model, optimiser, schedule)

losses = []
for locus in ("A", "driver", "B", "A"):
    losses += dc.at(locus)(step)(model, optimiser, schedule), dc.at(locus)(step_globals)()
    losses.append(step_globals())
out = losses, [each.tolist() for each in model.state_dict().values()], schedule.get_last_lr()
"""


@twice(True, is_fused=[False, True])
def test_training_goes_on_wherever_the_next_step_runs(dc, is_fused):
    exec(SCRIPT, script := {"__name__": "__main__", "dc": dc, "FUSED": is_fused})
    print(script["out"])
    return script["losses"][-1] < script["losses"][0]


@twice([1.0, 1.0, 1.0])
def test_an_optimiser_that_a_callback_builds_over_a_list_has_the_models_parameters(dc):
    @dc.at("A")
    def fit(make_optimiser):
        model = nn.Linear(1, 1)
        optimiser = make_optimiser(list(model.parameters()))
        own = optimiser.param_groups[0]["params"]
        return [
            float(a is b) for a, b in zip([*own, model], [*model.parameters(), model], strict=True)
        ]

    return fit(lambda parameters: torch.optim.SGD(parameters, 0.1))


def test_gradients_go_through_an_argument_that_is_a_global_too(net):
    x = torch.ones(2, requires_grad=True)
    script = {"__name__": "__main__", "hidden": x * 3}
    dc.at("A")(eval("lambda h: (h + hidden).sum()", script))(script["hidden"]).backward()
    script.clear()
    assert x.grad.tolist() == [6, 6]


def test_a_generator_goes_on_from_where_the_call_left_it(net):
    draw = dc.at("A")(lambda rng: torch.rand(1, generator=rng).item())
    lent, alone = (torch.Generator().manual_seed(1) for _ in range(2))
    assert [draw(lent), draw(lent)] == [torch.rand(1, generator=alone).item() for _ in range(2)]


def test_a_module_in_eval_mode_serves_a_pool(net):
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout()).eval()
    script = {"__name__": "__main__", "model": model, "torch": torch}
    predict = eval("lambda n: model(torch.full((1, 2), n / 9)).tolist()", script)
    assert dc.parmap(dc.at("workers")(predict), range(40)) == list(map(predict, range(40)))


def test_a_change_to_one_of_two_views_of_a_tensor_is_refused(net):
    whole = torch.zeros(4, dtype=torch.bfloat16)
    with pytest.raises(dc.TransferError, match=r"`one` was changed on `A`.*memory with `other`"):
        dc.at("A")(lambda one, other: one.add_(1).sum() + other.sum())(whole[1:], whole)
    assert whole.resize_(100).shape == (100,)
