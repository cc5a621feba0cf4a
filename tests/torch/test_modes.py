"""PyTorch's modes belong to the call that set them."""

import asyncio
import time
import types

import pytest
import torch

import dcesh_ray as dc
from tests.twice import twice

BLOCKS = {
    "no_grad": (lambda: torch.no_grad(), (False, False, torch.float32, "cpu")),
    "inference": (lambda: torch.inference_mode(), (False, True, torch.float32, "cpu")),
    "autocast": (lambda: torch.autocast("cpu"), (True, False, torch.bfloat16, "cpu")),
    "device": (lambda: torch.device("meta"), (True, False, torch.float32, "meta")),
}
USUAL = (True, False, torch.float32, "cpu")


def state():
    product = torch.ones(2, 2, requires_grad=True) @ torch.ones(2, 2)
    return product.requires_grad, product.is_inference(), product.dtype, product.device.type


def nap():
    time.sleep(0.05)


@twice([*(inside for _, inside in BLOCKS.values()), USUAL] * 2, locus=["A", "driver"])
def test_calls_that_overlap_keep_their_own_modes_and_leave_none(dc, locus):
    wait = dc.at("B")(nap)

    @dc.at(locus)
    def inside(name):
        with BLOCKS[name][0]() if name else torch.enable_grad():
            wait()
            return state()

    names = [*BLOCKS, None]
    jobs = [job.result() for job in [dc.submit(inside, name) for name in names]]
    return [*jobs[:-1], dc.at(locus)(state)(), *dc.parmap(inside, names)]


@twice([False, False, True])
def test_callbacks_and_branches_are_inside_their_callers_no_grad(dc):
    @dc.at("A")
    def look(relay):
        with torch.no_grad():
            inside = [relay(lambda: state()[0]), *dc.parmap(lambda _: state()[0], [0])]
        return [*inside, state()[0]]

    return look(lambda f: f())


async def state_later():
    await asyncio.sleep(0)
    return state()


WAYS = {
    "call": lambda: dc.at("A")(state)(),
    "chain": lambda: dc.at("A")(lambda: dc.at("B")(state)())(),
    "coroutine": lambda: dc.at("A")(state_later)(),
    "job": lambda: dc.submit(dc.at("A")(state)).result(),
    "job here": lambda: dc.submit(state).result(),
    "pool": lambda: dc.parmap(dc.at("workers")(lambda _: state()), range(4))[-1],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["no_grad", "inference", "autocast"])
def test_the_callers_modes_hold_in_a_call_and_no_longer(net, name, way):
    block, inside = BLOCKS[name]
    with block():
        assert WAYS[way]() == inside
    assert WAYS[way]() == USUAL


@twice([True, False])
def test_a_callee_can_turn_gradients_on_again_for_its_callback(dc):
    @dc.at("A")
    def relay(look):
        with torch.enable_grad():
            inside = look()
        return [inside, look()]

    with torch.no_grad():
        return relay(lambda: state()[0])


@pytest.mark.needs_processes("modules")
def test_modes_hold_for_a_function_that_imports_pytorch_itself(ray_address):
    def look():
        import torch

        return torch.is_grad_enabled()

    with dc.connect(["A"]), torch.no_grad():
        assert dc.at("A")(types.FunctionType(look.__code__, {}))() is False


@twice([False, True])
def test_a_mode_that_a_call_leaves_set_is_there_for_the_next(dc):
    switch = dc.at("A")(lambda on: torch.set_grad_enabled(on) and None)
    return [switch(on) or dc.at("A")(state)()[0] for on in (False, True)]


def test_coroutines_on_one_loop_keep_their_own_modes(net):
    @dc.at("A")
    async def inside(on):
        with torch.set_grad_enabled(on):
            await asyncio.sleep(0.1)
            return state()[0]

    jobs = [dc.submit(inside, on) for on in (False, True, False)]
    assert [job.result() for job in jobs] == [False, True, False]
    assert dc.at("A")(state)() == USUAL


@twice([2.0, 4.0, 6.0])
def test_backward_passes_that_wait_in_hooks_overlap(dc):
    @dc.at("A")
    def gradient(k, wait):
        x = torch.ones((), requires_grad=True)
        y = x * k
        y.register_hook(lambda _: wait())
        (2 * y).backward()
        return x.grad.item()

    return [job.result() for job in [dc.submit(gradient, k, nap) for k in (1, 2, 3)]]
