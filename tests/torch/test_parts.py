"""A model with a part on another locus, and a model that is handled from afar."""

import copy

import pytest
import torch
from torch import nn

import dcesh_ray as dc
from tests.twice import compare

pytestmark = [pytest.mark.timeout(300), pytest.mark.filterwarnings("error::UserWarning")]

X = torch.tensor([[1.0, 2.0], [3.0, 1.0]])


def linear(value):
    layer = nn.Linear(2, 2)
    for parameter in layer.parameters():
        nn.init.constant_(parameter, value)
    return layer


def far_part(dc, value):
    @dc.at("A")
    class Back(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.drop, self.scale = linear(value), nn.Dropout(1.0), 1

        def forward(self, x):
            return self.drop(self.layer(x)) * self.scale

    return Back()


class Whole(nn.Module):
    def __init__(self, front, back):
        super().__init__()
        self.front, self.back = front, back

    def forward(self, x):
        return self.back(self.front(x))

    def __getitem__(self, index):
        return (self.front, self.back)[index]


@pytest.mark.parametrize("join", [Whole, nn.Sequential])
def test_calls_modes_and_checkpoints_reach_the_part(net, join):
    def program(dc):
        model, other = (join(linear(value), far_part(dc, value)) for value in (1.0, 2.0))
        dropped = model(X).tolist()
        model.eval()
        model[1].scale = 3
        model(X).sum().backward()
        state = other.state_dict()
        model.load_state_dict(state)
        *keys, last = state
        odd = model.load_state_dict({k: state[k] for k in keys} | {last + "x": X}, strict=False)
        return dropped, model[0].bias.grad.tolist(), list(state), model(X).tolist(), tuple(odd)

    dropped, gradient, keys, *_ = compare(program)
    assert (dropped, gradient, len(keys)) == ([[0, 0], [0, 0]], [12, 12], 4)


@pytest.mark.parametrize(
    "walk", [lambda m: list(m.parameters()), nn.Module.double, lambda m: m.apply(id)]
)
def test_what_leaves_the_part_out_says_so_once_and_works_on_the_rest(net, walk):
    model = Whole(linear(1.0), far_part(dc, 1.0))
    with pytest.warns(dc.LostChangeWarning, match="leaves out .* Back at A") as told:
        walk(model)
    assert [warning.filename for warning in told] == [__file__]
    assert list(model.parameters()) == [model.front.weight, model.front.bias]


def test_the_attribute_is_the_ref_itself_for_as_long_as_it_is_set(net):
    first, second, near = far_part(dc, 1.0), far_part(dc, 2.0), linear(1.0)
    model = Whole(linear(1.0), first)
    assert model.back is first is copy.deepcopy(model).back
    for value in (second, None, first, near, second):
        model.back = value
        assert model.back is value
    del model.back
    assert not hasattr(model, "back")


@pytest.mark.parametrize("locus", ["A", "B"])
def test_the_whole_crosses_with_its_part(net, locus):
    model = Whole(linear(1.0), far_part(dc, 1.0)).eval()
    assert dc.at(locus)(lambda m: (m(X).tolist(), len(m.state_dict())))(model) == (
        model(X).tolist(),
        4,
    )


def test_on_the_parts_own_locus_the_whole_has_all_its_parameters(net):
    def program(dc):
        @dc.at("A")
        def names(model):
            return [name for name, _ in model.named_parameters()]

        return names(Whole(linear(1.0), far_part(dc, 1.0)))

    assert compare(program)[2:] == ["back.layer.weight", "back.layer.bias"]


@pytest.mark.parametrize("locus", ["A", "B"])
def test_gradients_reach_both_parts_of_a_whole_that_is_passed_on(net, locus):
    def program(dc):
        model = Whole(linear(1.0), far_part(dc, 1.0)).eval()
        dc.at(locus)(lambda m: m(X))(model).sum().backward()
        return model.front.bias.grad.tolist(), model.back.layer.bias.grad.tolist()

    assert compare(program) == ([4, 4], [2, 2])


def test_a_checkpoint_of_the_near_parts_alone_loads_with_a_warning(net):
    model = Whole(linear(1.0), far_part(dc, 1.0))
    with pytest.warns(dc.LostChangeWarning, match="nothing for .* Back at A"):
        model.load_state_dict(linear(2.0).state_dict(prefix="front."))
    assert model.front.bias.tolist() == [2, 2]


def test_a_hook_is_removed_by_its_handle(net):
    def program(dc):
        model, seen = far_part(dc, 1.0), []
        handle = model.layer.register_forward_hook(lambda *_: seen.append("forward"))
        model(X)
        handle.remove()
        with model.register_forward_pre_hook(lambda *_: seen.append("before")):
            model(X)
        model(X)
        return seen

    assert compare(program) == ["forward", "before"]


def freeze(model):
    for parameter in model.parameters():
        parameter.requires_grad = False


def freeze_by_name(model):
    for name, parameter in model.named_parameters():
        if name.endswith("bias"):
            parameter.requires_grad_(False)


def clear(model):
    for parameter in model.parameters():
        parameter.data.zero_()


def overwrite(model):
    model.state_dict()["layer.bias"].copy_(X[0])


@pytest.mark.parametrize("change", [freeze, freeze_by_name, clear, overwrite])
def test_changing_copies_of_its_parameters_is_a_warning(net, change):
    with pytest.warns(dc.LostChangeWarning, match="changes the copy"):
        change(far_part(dc, 1.0))


def test_reading_them_is_not(net):
    model = far_part(dc, 1.0).eval()
    assert sum(parameter.numel() for parameter in model.parameters()) == 6
    assert model.forward(X).data.clamp_(max=4).tolist() == [[4, 4], [4, 4]]
