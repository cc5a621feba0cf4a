"""The program that wrote `store`, in format 1. Neither may change: every release must open it.

`program.py make` writes a store into `.dcesh/`, and `program.py check` reads one from there. The
tensors are in an object of their own, which is opened only by `program.py check tensors`.
"""

import dataclasses
import sys

import dcesh_ray as dc

dc.connect(["db", "app"], in_process=True)


@dataclasses.dataclass
class Row:
    text: str


@dc.at("app", rebuild=True)
def adder(n):
    return lambda x: x + n


@dc.at("app", rebuild=True)
class Scale:
    def __init__(self, by):
        self.by = by


@dc.at("db")
class Box:
    def __init__(self, *items):
        self.items = items

    def show(self):
        row, add, scale, other, make = self.items
        return row, add(1), scale.by, len(other.items[0]), make(1)(1)


@dc.at("db")
def model():
    import torch

    layer = torch.nn.Linear(2, 1)
    torch.nn.init.ones_(layer.weight)
    layer(torch.tensor([2.0, 3.0])).backward()
    return layer


if sys.argv[1] == "make":
    dc.durable(
        "small", Box, Row("é"), adder(2), Scale(4), dc.durable("large", Box, "x" * 270_000), adder
    )
    dc.durable("model", model)
elif sys.argv[2:] == ["tensors"]:
    import torch  # noqa: F401

    weight = dc.fetch(dc.durable("model", model)).weight
    assert weight.tolist() == [[1, 1]] and weight.requires_grad
    assert dc.durable("model", model).weight.grad.tolist() == [[2, 3]]
else:
    assert dc.durable("small", Box).show() == (Row("é"), 3, 4, 270_000, 2)
