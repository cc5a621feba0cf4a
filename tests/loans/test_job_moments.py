"""A job keeps the values of its moment, also when it calls back to the node that started it."""

import threading
import types

import numpy as np
import pytest

import dcesh_ray as dc
from dcesh_ray.loans.upkeep import LoanUpkeep

#: A value, the lender's later change, the callback's change, and then what the job and lender have.
CHANGES = {
    "dict": ({"lr": 1}, "x['lr'] = 2", "x['n'] = 5", {"lr": 1, "n": 5}, {"lr": 2, "n": 5}),
    "list": ([1], "x.append(2)", "x.append(3)", [1, 3], [1, 2, 3]),
    "set": ({1}, "x.add(2)", "x.add(3)", {1, 3}, {1, 2, 3}),
    "nested": ({"a": [1]}, "x['a'][0] = 2", "x['a'] += [3]", {"a": [1, 3]}, {"a": [2, 3]}),
}


class Gate:
    """A callback that stays under way until the test lets it end."""

    def __init__(self):
        self.entered, self.opened = threading.Event(), threading.Event()

    def wait(self):
        self.entered.set()
        assert self.opened.wait(20)


@pytest.mark.parametrize("is_waiting", [False, True], ids=["before", "during"])
@pytest.mark.parametrize(
    ("value", "change", "read", "expected"),
    [
        ("1", "x = 2", "x", 1),
        ("{'lr': 1}", "x['lr'] = 2", "x['lr']", 1),
        ("types.SimpleNamespace(lr=1)", "x.lr = 2", "x.lr", 1),
        ("np.ones(2)", "x *= 2", "x.sum()", 2),
    ],
)
@pytest.mark.parametrize("given", ["", "x"], ids=["global", "argument"])
def test_a_callback_does_not_bring_a_job_the_drivers_later_changes(
    cell, given, value, change, read, expected, is_waiting
):
    gate = Gate()
    cell("def out(**values): globals().update(values)")(np=np, types=types, wait=gate.wait)
    cell(f"x = {value}\n@dc.at('A')\ndef train(wait, {given}): wait(); return {read}")
    job = cell(f"out = dc.submit(train, dc.ref(wait), {given})\ndel wait")
    assert not is_waiting or gate.entered.wait(20)
    cell(change + "\nout = None")
    gate.opened.set()
    assert job.result(20) == expected


@pytest.mark.parametrize("starter", ["driver", "B"])
@pytest.mark.parametrize("kind", CHANGES)
def test_a_job_sees_its_callbacks_change_to_an_argument_and_not_its_lenders(net, kind, starter):
    value, later, by_callback, for_job, for_lender = CHANGES[kind]

    @dc.at("A")
    def train(x, wait, callback):
        wait()
        callback()
        return repr(x)

    @dc.at(starter)
    def start(text, wait, let_go):
        x = eval(text)
        job = dc.submit(train, x, wait, lambda: exec(by_callback, {"x": x}))
        exec(later, {"x": x})
        let_go()
        return eval(job.result(20)), x

    gate = Gate()
    assert start(repr(value), dc.ref(gate.wait), dc.ref(gate.opened.set)) == (for_job, for_lender)


def test_a_class_that_no_variable_holds_lasts_as_long_as_the_call_that_was_given_it(net):
    class Row:
        pass

    def sweep():
        upkeep = net._node.code_cache.state[LoanUpkeep.__module__]
        upkeep._swept, upkeep._next_sweep = None, 0
        upkeep.tidy()

    @dc.at("A")
    def relay(make, sweep):
        row = make()
        sweep()
        return row

    assert type(relay(lambda: Row(), sweep)) is Row
