"""The synchronous and the asynchronous network (section 4), over any machine.

A network may have several steps to choose from, so each function here yields all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias

Node: TypeAlias = str
Nodes: TypeAlias = Mapping[Node, Any]


class Transition(NamedTuple):
    """The paper's `i ⊢ m --tag--> machine`, by `rule`."""

    rule: str
    tag: Literal["silent", "send", "receive"]
    message: Any
    machine: Any


Relation: TypeAlias = Callable[[Node, Any, Any], Transition | None]
"""`relation(i, m, None)` is a silent step or a send. `relation(i, m, msg)` receives `msg`."""


class AsyncNetwork(NamedTuple):
    nodes: Nodes
    soup: tuple[Any, ...] = ()


def silent(rule: str, machine: Any) -> Transition:
    return Transition(rule, "silent", None, machine)


def send(rule: str, message: Any, machine: Any) -> Transition:
    return Transition(rule, "send", message, machine)


def receive(rule: str, message: Any, machine: Any) -> Transition:
    return Transition(rule, "receive", message, machine)


def update(nodes: Nodes, i: Node, machine: Any) -> Nodes:
    return {**nodes, i: machine}


def sync_steps(
    relation: Relation, nodes: Nodes
) -> Iterator[tuple[list[tuple[Node, Transition]], Nodes]]:
    """Yield each possible step, as the moves that make it up and the network after it."""
    for s in nodes:
        match relation(s, nodes[s], None):
            # silent-step
            case Transition(_, "silent", _, machine) as step:
                yield [(s, step)], update(nodes, s, machine)

            # comm-step
            case Transition(_, "send", msg, sender) as sent:
                nodes1 = update(nodes, s, sender)
                for r in nodes1:
                    if received := relation(r, nodes1[r], msg):
                        yield [(s, sent), (r, received)], update(nodes1, r, received.machine)


def async_steps(
    relation: Relation, network: AsyncNetwork, order: Random | None = None
) -> Iterator[tuple[Node, Transition, AsyncNetwork]]:
    """Yield each possible step, as the node that moves, its move, and the network after it.

    If `order` is given, it shuffles the steps.
    """
    nodes, soup = network
    choices: list[tuple[Node, int | None]] = [(i, k) for k in range(len(soup)) for i in nodes]
    choices += [(i, None) for i in nodes]
    if order is not None:
        order.shuffle(choices)
    for i, k in choices:
        if step := relation(i, nodes[i], None if k is None else soup[k]):
            rest = soup if k is None else soup[:k] + soup[k + 1 :]
            sent = (step.message,) if step.tag == "send" else ()
            yield i, step, AsyncNetwork(update(nodes, i, step.machine), rest + sent)
