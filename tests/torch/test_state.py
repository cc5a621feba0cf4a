"""Gradients reach what a locus has kept from earlier calls."""

import os
import random
import weakref

import pytest
import torch
from torch import nn

import dcesh_ray as dc
from tests import unmarked
from tests.waiting import eventually

pytestmark = [pytest.mark.timeout(300), pytest.mark.filterwarnings("error")]


class Cell:
    def __init__(self, seed=0):
        numbers = torch.Generator().manual_seed(seed)
        self.weight = nn.Parameter(torch.randn(2, 2, generator=numbers, dtype=torch.double))
        self.reset()

    def reset(self):
        self.hidden = torch.zeros(2, dtype=torch.double)

    def step(self, x, *later):
        self.hidden = ((x + self.hidden) @ self.weight).tanh()
        mine = self.hidden.clone()
        return mine * later[0](mine.sin(), *later[1:]) if later else mine

    def step_in_place(self, x):
        self.step(x)
        return self.hidden

    def read(self):
        return self.hidden.sin()

    def store(self, x):
        self.hidden = x

    def gradient(self):
        return self.weight.grad


def cell_on(locus, dc=dc, seed=0):
    return dc.at(locus)(lambda: dc.ref(Cell(seed)))()


def powers(x):
    for power in (1, 2, 3):
        yield (x**power).sin()


def last_output(a, b):
    cell = cell_on("A")
    cell.step(a)
    cell.step(b.exp())
    return cell.step(a * b)


def every_output(a, b):
    cell = cell_on("A")
    return sum(cell.step(x) for x in (a, b.exp(), a * b)) + cell.read()


def fed_by_another_locus(a, b):
    cell = cell_on("A")
    return dc.at("B")(lambda cell, a: cell.step(a.exp()).sum())(cell, a) * cell.step(b)


def stored(a, b):
    first, second = cell_on("A"), cell_on("A")
    first.store(a), second.store(b.exp())
    return first.read() * second.read() + a


def state_itself(a, b):
    cell = cell_on("A")
    return sum(cell.step_in_place(x) for x in (a, b.exp(), a * b))


def closure(a, b):
    times = dc.at("A")(lambda a: lambda b: a * b)(a)
    return times(b) + dc.at("B")(lambda f, b: f(b.sin()))(times, b)


def called_back_in_a_later_call(a, b):
    use = dc.at("A")(lambda a: lambda f: f(lambda b: a * b) * a.sin())(a.exp())
    return use(lambda times: times(b))


def job_passed_on(a, b):
    job = dc.submit(dc.at("A")(lambda a: {"out": a.exp()}), a)
    return dc.at("B")(lambda job, b: job.result()["out"] * b)(job, b) + job.result()["out"]


WAYS = {
    **{way.__name__: way for way in (last_output, every_output, fed_by_another_locus, closure)},
    **{way.__name__: way for way in (called_back_in_a_later_call, job_passed_on)},
    **{way.__name__: way for way in (stored, state_itself)},
    "generator": lambda a, b: sum(dc.at("A")(powers)(a * b)),
    "stream": lambda a, b: sum(dc.stream(dc.at("A")(powers)(a * b))),
}


@pytest.mark.parametrize("way", WAYS)
def test_backward_gives_the_numerical_gradients(net, way):
    def total(*inputs):
        return WAYS[way](*inputs).sum()

    inputs = [
        torch.tensor(xs, dtype=torch.double, requires_grad=True) for xs in ([1, 0.5], [0.3, 2])
    ]
    total(*inputs).backward()
    with torch.no_grad():
        for x in inputs:
            for index, nudge in enumerate(torch.eye(2, dtype=torch.double) * 1e-6):
                up, down = (
                    total(*(each + sign * nudge if each is x else each for each in inputs))
                    for sign in (1, -1)
                )
                assert x.grad[index].item() == pytest.approx((up - down).item() / 2e-6, abs=1e-5)


@pytest.mark.parametrize(
    "way", ["last_output", "every_output", "stored", "state_itself", "generator", "stream"]
)
def test_gradcheck_passes(net, way):
    inputs = [torch.rand(2, dtype=torch.double, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(WAYS[way], inputs)


def random_cells(dc, seed):
    rng = random.Random(seed)
    cells = [cell_on(rng.choice(["A", "B", "C"]), dc, seed + n) for n in range(3)]
    start = torch.tensor([0.5, -1], dtype=torch.double, requires_grad=True)
    values = [start / 2]
    for _ in range(4):
        first, *later = (cell.step for cell in rng.choices(cells, k=rng.randint(1, 3)))
        values.append(first(rng.choice(values) * rng.choice(values), *later))
    sum(value.sum() for value in rng.sample(values, 2)).backward()
    return [*(cell.gradient() for cell in cells), start.grad]


@pytest.mark.parametrize("seed", range(40))
def test_random_cells_with_state_have_the_gradients_of_one_process(net, seed):
    torch.testing.assert_close(random_cells(dc, seed), random_cells(unmarked, seed))


def test_an_argument_is_held_only_while_its_copy_is(net):
    cell, x = cell_on("A"), torch.ones(2, dtype=torch.double, requires_grad=True) * 2
    held = weakref.ref(x)
    cell.step(x)
    del x
    assert held() is not None
    cell.reset()
    eventually(lambda: held() is None)


def test_a_stored_leaf_that_has_been_stepped_since_is_refused(net):
    cell, x = cell_on("A"), torch.ones(2, dtype=torch.double, requires_grad=True)
    cell.store(x)
    with torch.no_grad():
        x -= 0.1
    with pytest.raises(dc.DceshError, match="changed in place since"):
        cell.read().sum().backward()


def test_a_model_that_a_locus_was_given_to_keep_is_its_own(net):
    model = nn.Linear(2, 1)
    forward = dc.at("A")(lambda model: lambda x: model(x))(model)
    forward(torch.ones(2)).backward()
    assert model.weight.grad is None


def test_an_argument_that_was_changed_in_place_since_is_refused(net):
    cell, x = cell_on("A"), torch.ones(2, dtype=torch.double, requires_grad=True) * 2
    cell.step(x)
    x.mul_(2)
    loss = cell.read().sum()
    with pytest.raises(dc.DceshError, match="changed in place since"):
        loss.backward()


@pytest.mark.needs_processes("deaths")
def test_a_lost_sender_of_an_earlier_argument_fails_only_backward(ray_address):
    with dc.connect(["A", "B"]):
        cell = cell_on("A")
        feed = dc.at("B")(lambda c: c.step(torch.ones(2, requires_grad=True) * 2).tolist())
        hidden = feed(cell)
        dc.submit(dc.at("B")(os._exit), 1).exception()
        result = cell.read()
        torch.testing.assert_close(result, torch.tensor(hidden, dtype=torch.double).sin())
        with pytest.raises(dc.NodeLostError):
            result.sum().backward()
