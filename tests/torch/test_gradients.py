"""`backward` flows through every locus that took part."""

import asyncio
import dataclasses
import functools
import os
import random
import runpy
import sys
import weakref

import psutil
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional

import dcesh_ray as dc
from dcesh_ray.integrations.torch.tensors import nearest_device
from tests import unmarked
from tests.examples import EXAMPLES
from tests.twice import compare, twice
from tests.waiting import eventually

pytestmark = pytest.mark.timeout(300)


@dataclasses.dataclass
class Pair:
    left: object
    right: object


def mix(a, b, unused):
    hidden = (a * b).tanh()
    return hidden, hidden.sin() + a, a


class Mixer:
    def mix(self, *args):
        return mix(*args)


async def mix_later(*args):
    await asyncio.sleep(0)
    return mix(*args)


def in_containers(a, b, unused):
    there = dc.at("A")(lambda p: {"out": Pair(*mix(p.left[0], p.right["b"], None)[:2])})
    pair = there(Pair([a, unused], {"b": b}))["out"]
    return pair.left, pair.right


KINDS = {
    "pinned": lambda: dc.at("A")(mix),
    "pointer": lambda: dc.at("A")(lambda: lambda *args: mix(*args))(),
    "method": lambda: dc.at("A")(lambda: dc.ref(Mixer()))().mix,
    "callback": lambda: functools.partial(dc.at("A")(lambda f, a, *r: f(a * 2, *r)), mix),
    "chain": lambda: dc.at("A")(lambda a, *rest: dc.at("B")(mix)(a.exp(), *rest)),
    "job": lambda: lambda *args: dc.submit(dc.at("A")(mix), *args).result(),
    "coroutine": lambda: dc.at("A")(mix_later),
    "containers": lambda: in_containers,
}


@pytest.mark.parametrize("kind", KINDS)
def test_gradcheck_passes_through_each_kind_of_call(net, kind):
    inputs = [torch.randn(2, dtype=torch.double, requires_grad=True) for _ in range(3)]
    call = KINDS[kind]()
    assert all(output.requires_grad for output in call(*inputs))
    assert torch.autograd.gradcheck(call, inputs)


class Layer:
    def __init__(self, seed):
        numbers = torch.Generator().manual_seed(seed)
        self.weight = nn.Parameter(torch.randn(3, 3, generator=numbers))

    def run(self, x, *later):
        hidden = (x @ self.weight).tanh()
        return hidden + later[0](hidden, *later[1:]) if later else hidden

    def gradient(self):
        return None if self.weight.grad is None else self.weight.grad.round(decimals=4).tolist()


def random_network(dc, seed):
    rng = random.Random(seed)
    homes = [rng.choice(["A", "B", "driver"]) for _ in range(4)]
    layers = [dc.at(home)(lambda n: dc.ref(Layer(n)))(seed + n) for n, home in enumerate(homes)]
    start = torch.arange(6.0).reshape(2, 3).requires_grad_()
    values = [start / 6]
    for _ in range(5):
        first, *later = (layer.run for layer in rng.choices(layers, k=rng.randint(1, 3)))
        values.append(first(rng.choice(values) * rng.choice(values), *later))
    loss = sum(value.sum() for value in rng.sample(values, 2))
    loss.backward(retain_graph=(again := rng.random() < 0.3))
    if again:
        loss.backward()
    return [*(layer.gradient() for layer in layers), start.grad.tolist()]


@pytest.mark.parametrize("seed", range(25))
def test_a_random_network_over_random_loci_has_the_gradients_of_one_process(net, seed):
    for alone, split in zip(random_network(unmarked, seed), random_network(dc, seed), strict=True):
        assert (alone is None) == (split is None)
        if alone is not None:
            torch.testing.assert_close(
                torch.tensor(split), torch.tensor(alone), atol=1e-3, rtol=1e-3
            )


def fit(loss, make_optimiser):
    torch.manual_seed(0)
    model = nn.Linear(4, 1)
    optimiser = make_optimiser(model.parameters())
    for _ in range(30):
        optimiser.zero_grad()
        loss(model(torch.ones(4)), torch.tensor([3.0])).backward()
        optimiser.step()
    return round(model(torch.ones(4)).item(), 3)


SGD = functools.partial(torch.optim.SGD, lr=0.05)


@twice(3.0, loss=[functional.mse_loss, lambda p, y: ((p - y) ** 2).mean(), nn.MSELoss()])
def test_a_loss_and_an_optimiser_that_are_passed_in_train_the_model(dc, loss):
    return dc.at("A")(fit)(loss, SGD)


def test_a_model_that_is_passed_in_gets_its_gradients_and_grad_leaves_the_homes_alone(net):
    def program(dc):
        model = nn.Linear(2, 1)
        dc.at("A")(lambda model: model(torch.ones(2)).sum())(model).backward()
        layer, x = dc.at("B")(lambda: dc.ref(Layer(0)))(), torch.ones(3, requires_grad=True)
        (gradient,) = torch.autograd.grad(layer.run(x).sum(), x)
        return model.weight.grad.tolist(), layer.gradient(), gradient.tolist()

    assert compare(program)[:2] == ([[1, 1]], None)


def test_the_graph_at_home_is_kept_only_while_it_can_be_used(net):
    def graphs():
        return net.stats()["A"]["closures"] - before

    layer, x = dc.at("A")(lambda: dc.ref(Layer(0)))(), torch.ones(3, requires_grad=True)
    before = net.stats()["A"]["closures"]
    with torch.no_grad():
        plain = layer.run(x)
    model, parameter = dc.at("A")(lambda x: (nn.Linear(1, 1), nn.Parameter(x)))(x)
    assert (plain.requires_grad, model.weight.is_leaf, parameter.is_leaf) == (False, True, True)
    assert graphs() == 0
    used, dropped = layer.run(x), layer.run(x)
    assert graphs() == 2
    used.sum().backward()
    del dropped
    eventually(lambda: graphs() == 0)
    with pytest.raises(RuntimeError, match="second time"):
        used.sum().backward()


@pytest.mark.parametrize("keeps", ["tensor", "container"])
def test_gradients_flow_through_a_tensor_that_the_callee_keeps_too(net, keeps):
    def program(dc):
        @dc.at("A")
        class Front(Layer):
            def forward(self, x):
                self.saved = {"hidden": self.run(x)}
                return self.saved if keeps == "container" else dict(self.saved)

        front, x = Front(0), torch.ones(3, requires_grad=True)
        (front.forward(x)["hidden"].pow(2) + x).sum().backward()
        return front.gradient(), x.grad.round(decimals=4).tolist()

    assert compare(program)[0] is not None


def test_a_kept_tensor_that_was_changed_in_place_since_is_refused(net):
    @dc.at("A")
    class Cell:
        def step(self, x):
            self.hidden = x + 1
            return self.hidden

        def decay(self):
            self.hidden.mul_(0.5)

    cell = Cell()
    hidden = cell.step(torch.ones(1, requires_grad=True))
    cell.decay()
    with pytest.raises(dc.DceshError, match=r"changed in place .* Return its \.clone"):
        hidden.backward()


def test_training_can_be_split_by_hand_with_detached_tensors(net):
    def program(dc):
        @dc.at("A")
        class Front(Layer):
            def forward(self, x):
                self.saved = self.run(x)
                return self.saved.detach().requires_grad_()

            def backward(self, gradient):
                self.saved.backward(gradient)

        front = Front(0)
        hidden = front.forward(torch.ones(3))
        dc.at("B")(lambda h: h.pow(2).sum().backward())(hidden)
        front.backward(hidden.grad)
        return front.gradient()

    assert compare(program) is not None


@pytest.mark.parametrize("part", [lambda t: t, lambda t: t[:1]], ids=["whole", "view"])
def test_no_tensor_with_retain_grad_is_left_for_another_thread_to_free(net, part):
    """PyTorch's hook for it crashes if the tensor goes while backward runs."""
    x = torch.zeros(2, requires_grad=True)
    hidden = dc.at("A")(torch.sin)(x)
    assert not hidden.retains_grad
    hidden.retain_grad()
    loss, held = dc.at("B")(torch.sum)(part(hidden)), weakref.ref(hidden)
    del hidden
    assert held() is None
    loss.backward()
    assert x.grad.sum() == len(part(x))


def test_what_cannot_be_right_says_so_and_names_anywhere(net):
    def initialise(layer):
        if isinstance(layer, nn.Linear):
            layer.weight.data.zero_()

    @dc.at("A")
    def zeroed(f):
        return not nn.Sequential(*[nn.ReLU()] * 6, nn.Linear(2, 2)).apply(f)[-1].weight.any()

    @dc.at("A")
    def count(collate):
        return sum(
            map(len, torch.utils.data.DataLoader(range(8), 4, num_workers=1, collate_fn=collate))
        )

    programs = [
        (
            functools.partial(dc.at("A")(fit), functional.mse_loss),
            lambda ps: torch.optim.SGD(ps, 0.05),
            3.0,
        ),
        (count, lambda batch: list(batch), 8),
    ]
    assert zeroed(initialise)
    for program, function, expected in programs:
        with pytest.raises(dc.DceshError, match="anywhere"):
            program(function)
        assert program(dc.anywhere(function)) == expected
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(dc.DceshError, match="second derivatives"):
        torch.autograd.grad(dc.at("A")(torch.sin)(x), x, create_graph=True)


@twice([[2.0, 0.0], [0.0, 2.0]])
def test_gradients_flow_through_a_sparse_tensor(dc):
    x = torch.eye(2, requires_grad=True)
    torch.sparse.sum(dc.at("A")(lambda s: s * s)(x.to_sparse())).backward()
    return x.grad.tolist()


def first_of(values):
    return values[0] if isinstance(values, tuple) else values["best"].values


@twice(
    [0.0, 0.0, 1.0],
    pick=[
        lambda x: x.max(0),
        lambda x: x.topk(1),
        lambda x: (x[2:].sort().values,),
        lambda x: {"best": x.kthvalue(3)},
    ],
)
def test_gradients_flow_through_the_named_tuples_that_pytorch_returns(dc, pick):
    x = torch.arange(3.0, requires_grad=True)
    first_of(dc.at("A")(pick)(x)).sum().backward()
    return x.grad.tolist()


def test_what_gradients_cannot_follow_is_refused_with_its_cause(net):
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(RuntimeError, match=r"Call its \.clone\(\) first"):
        dc.at("A")(lambda h: functional.relu(h, inplace=True))(x * 2)
    with forward_ad.dual_level(), pytest.raises(dc.TransferError, match="forward-mode"):
        dc.at("A")(lambda h: h * 2)(forward_ad.make_dual(torch.ones(1), torch.ones(1)))


def test_functions_that_only_compute_run_where_they_are_called(net):
    is_pointer = dc.at("A")(lambda f: repr(f).endswith("at driver>"))
    pure = [torch.relu, functional.max_pool2d, torch.linalg.norm, nn.init.zeros_, SGD]
    effects = [
        torch.manual_seed,
        torch.save,
        torch.randn,
        torch.set_num_threads,
        functools.partial(torch.add, other=torch.ones(1)),
    ]
    assert dc.parmap(is_pointer, pure + effects) == [False] * 5 + [True] * 5


@pytest.mark.parametrize(
    "tensor",
    [
        torch.tensor(1.5, dtype=torch.bfloat16),
        torch.empty(0, 3),
        torch.arange(24.0).reshape(1, 2, 3, 4).contiguous(memory_format=torch.channels_last),
        torch.arange(12).reshape(3, 4).t(),
        torch.tensor([1 + 2j]).conj(),
        torch.arange(10**6)[5:500_000:2],
        torch.arange(10**6)[7:],
        torch.tensor([1 + 2j]).conj().imag,
        torch.ones(1).expand(3, 1),
        torch.tensor([True, False]),
        torch.eye(2).to_sparse(),
    ],
    ids=lambda tensor: str(tensor.dtype),
)
def test_a_tensor_comes_back_as_it_left(net, tensor):
    back = dc.fetch(dc.at("A")(lambda x: dc.ref(x))(tensor))
    torch.testing.assert_close(back, tensor)
    assert back.is_sparse or back.stride() == tensor.clone().stride() or back.shape[-1] == 1


def test_a_tensor_can_still_be_resized_on_both_sides_of_a_call(net):
    tensor = torch.ones(2)
    assert dc.at("A")(lambda model: len(model.bias.data.resize_(9)))(nn.Linear(1, 1)) == 9
    assert len(dc.at("A")(lambda x: x)(tensor).resize_(9)) == len(tensor.resize_(9)) == 9


def test_a_tensor_whose_memory_was_freed_is_refused(net):
    tensor = torch.ones(1000)
    tensor.untyped_storage().resize_(0)
    with pytest.raises(dc.TransferError, match="memory has been freed"):
        dc.at("A")(len)(tensor)


def test_a_cuda_tensor_arrives_on_a_device_that_is_there():
    places = [nearest_device("cuda:1", gpus) for gpus in range(3)]
    assert places == ["cpu", "cuda", "cuda:1"]


@pytest.mark.timeout(900)
def test_memory_is_flat_over_ten_thousand_steps(mode):
    dc.connect({"links": "direct"})
    layers = [dc.at(locus)(lambda: dc.ref(Layer(0)))() for locus in "AB"]
    processes = [psutil.Process(dc.at(locus)(os.getpid)()) for locus in ("A", "B", "driver")]

    def train(steps):
        for _ in range(steps):
            layers[1].run(layers[0].run(torch.ones(64, 3))).sum().backward()
        return [process.memory_info().rss for process in processes]

    before, after = train(500), train(10_000)
    assert max(b - a for a, b in zip(before, after, strict=True)) < 4 * 2**20


@pytest.mark.needs_processes("deaths")
def test_a_node_that_is_lost_before_backward_is_a_lost_node(ray_address):
    with dc.connect(["A"]):
        loss = dc.at("A")(torch.sum)(torch.ones(2, requires_grad=True))
        dc.submit(dc.at("A")(os._exit), 1).exception()
        with pytest.raises(dc.NodeLostError):
            loss.backward()


def test_the_example_trains_one_model_on_two_loci(mode, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["split_training.py"])
    runpy.run_path(str(EXAMPLES / "split_training.py"), run_name="__main__")
    assert capsys.readouterr() == ("accuracy 1.0\n", "")
