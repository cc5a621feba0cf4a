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
def test_what_would_leave_the_part_out_is_refused(net, walk):
    model = Whole(linear(1.0), far_part(dc, 1.0))
    for _ in range(2):
        with pytest.raises(dc.TransferError, match=r"leave out .* Back at A"):
            walk(model)
    walk(model.front)


def test_a_deep_copy_of_the_whole_has_a_part_of_its_own(net):
    def program(dc):
        model = Whole(linear(1.0), far_part(dc, 1.0)).eval()
        best = copy.deepcopy(model)
        model.back.scale = 2
        return best(X).tolist(), model(X).tolist(), list(best.state_dict())

    best, latest, _ = compare(program)
    assert best != latest


def test_the_attribute_is_the_ref_itself_for_as_long_as_it_is_set(net):
    first, second, near = far_part(dc, 1.0), far_part(dc, 2.0), linear(1.0)
    model = Whole(linear(1.0), first)
    assert model.back is first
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


def test_a_checkpoint_of_the_near_parts_alone_lacks_the_far_parts_keys(net):
    def program(dc):
        model, state = (
            Whole(linear(1.0), far_part(dc, 1.0)),
            linear(2.0).state_dict(prefix="front."),
        )
        with pytest.raises(RuntimeError, match="Missing key"):
            model.load_state_dict(state)
        return model.load_state_dict(state, strict=False).missing_keys

    assert compare(program) == ["back.layer.weight", "back.layer.bias"]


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


def step_by_hand(model):
    with torch.no_grad():
        for parameter in list(model.parameters()):
            parameter -= 0.1 * parameter.grad


CHANGES = [freeze, freeze_by_name, clear, overwrite, step_by_hand]
CHANGES += [
    lambda model: nn.utils.clip_grad_norm_(model.parameters(), 0.001),
    lambda model: [nn.init.uniform_(each) for each in model.parameters()],
    lambda model: [each.detach()[0].zero_() for each in model.parameters()],
    lambda model: [setattr(each, "grad", None) for each in model.parameters()],
    lambda model: torch.optim.SGD(model.parameters(), 0.1).step(),
    lambda model: sum(each.norm() for each in model.parameters()).backward(),
]


@pytest.mark.parametrize("change", CHANGES)
def test_changing_copies_of_its_parameters_is_refused(net, change):
    model = far_part(dc, 1.0).eval()
    model(X).sum().backward()
    with pytest.raises(dc.TransferError, match="copy"):
        change(model)


def test_they_can_be_cloned_saved_and_passed_on(net, tmp_path):
    weight, _ = parameters = list(far_part(dc, 1.0).parameters())
    torch.save(parameters, tmp_path / "saved")
    copies = weight.clone(), copy.deepcopy(weight), torch.load(tmp_path / "saved")[0]
    with torch.no_grad():
        assert [each.add_(1).sum().item() for each in copies] == [8, 8, 8]
    assert dc.at("B")(lambda w: w.sum().item())(weight) == 4
    assert repr(weight) == repr(linear(1.0).weight)


def test_reading_them_is_not(net):
    model = far_part(dc, 1.0).eval()
    assert sum(parameter.numel() for parameter in model.parameters()) == 6
    assert model.forward(X).data.clamp_(max=4).tolist() == [[4, 4], [4, 4]]
