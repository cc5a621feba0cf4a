"""The networks on a machine that is not the paper's, and has several nodes active at once."""

from random import Random

from dcesh_ray.language.machines.networks import (
    AsyncNetwork,
    async_steps,
    receive,
    send,
    sync_steps,
)

START = {"a": ("x", "y"), "b": ("z",), "inbox": ()}


def post(i, machine, message):
    if i == "inbox":
        return message and receive("get", message, (*machine, message))
    return send("put", machine[0], machine[1:]) if machine and message is None else None


def delivered(seed):
    network, order = AsyncNetwork(START), Random(seed)
    while taken := next(async_steps(post, network, order), None):
        network = taken[2]
    assert network.soup == ()
    return "".join(network.nodes["inbox"])


def test_the_soup_keeps_no_order_and_a_seed_fixes_one():
    orders = [delivered(seed) for seed in range(60)]
    assert set(orders) == {"xyz", "xzy", "zxy", "yxz", "yzx", "zyx"}
    assert orders == [delivered(seed) for seed in range(60)]


def test_a_rendezvous_keeps_each_senders_order():
    def ends(nodes):
        following = [after for _, after in sync_steps(post, nodes)]
        return set().union(*map(ends, following)) or {"".join(nodes["inbox"])}

    assert ends(START) == {"xyz", "xzy", "zxy"}
