"""A change to a copy is reported once, and nothing else is."""

import collections
import dataclasses
import functools
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import dcesh_ray as dc


@dataclasses.dataclass
class Box:
    items: list = dataclasses.field(default_factory=list)
    _seen: int = 0

    @functools.cached_property
    def size(self):
        return len(self.items)


class Hook:
    def __init__(self):
        seen = []
        self._call = lambda: seen.append(1)

    def __call__(self):
        self._call()


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def told_by(change, value, locus="A"):
    @dc.at(locus)
    def work(first, thing):
        return change(thing)

    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        work(0, value)
        dc.submit(work, 0, thing=value).result()
        dc.parmap(functools.partial(work, 0), [value] * 4)
    return [warning for warning in told if warning.category is dc.LostChangeWarning]


CHANGES = {
    "list": (lambda x: x.append(1), []),
    "order": (lambda x: x.sort(), [2, 1]),
    "dict": (lambda x: x["a"].update(b=1), {"a": {}}),
    "set": (lambda x: x.discard(1), {1}),
    "attribute": (lambda x: setattr(x, "name", "n"), Box()),
    "nested": (lambda x: x[0].items.append(1), (Box(),)),
    "captured": (lambda x: x(), Hook()),
    "array": (lambda x: x.fill(2), np.ones(3)),
}
NO_CHANGES = {
    "returned": (lambda x: x.append(1) or {"it": x}, []),
    "part returned": (lambda x: x.items.append(1) or x.items, Box()),
    "undone": (lambda x: x.append(x.pop()), [1.5]),
    "cached": (lambda x: x.size, Box()),
    "private": (lambda x: setattr(x, "_seen", 1), Box()),
    "frame": (lambda x: x.describe().shape and x["a"].sum(), pd.DataFrame({"a": [1, 2]})),
    "default": (lambda x: x["missing"] + 1, collections.defaultdict(int)),
    "ref": (lambda x: x["log"].append(1), {"log": dc.ref([])}),
    "wrapper": (lambda x: x.count(1), Wrapper([1])),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_lost_change_gives_one_warning_at_the_users_line(net, name):
    change, value = CHANGES[name]
    (warning,) = told_by(dc.anywhere(change), value, "workers" if name == "list" else "A")
    assert "`work` changed its copy of `thing`" in str(warning.message)
    assert "dc.ref" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("name", NO_CHANGES)
def test_what_loses_nothing_gives_no_warning(net, name):
    change, value = NO_CHANGES[name]
    assert told_by(dc.anywhere(change), value) == []


def test_a_captured_variable_and_a_methods_parameter_are_named(net):
    log = []

    @dc.at("A")
    class Filler:
        def fill(self, target):
            target.append(1)

    with pytest.warns(dc.LostChangeWarning, match="`log`"):
        dc.at("A")(lambda: log.append(1))()
    with pytest.warns(dc.LostChangeWarning, match="`Filler.fill` changed its copy of `target`"):
        dc.submit(Filler().fill, []).result()


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("make", [lambda: tqdm(file=io.StringIO()), Unloadable])
def test_an_argument_that_cannot_be_copied_gets_the_error_that_suggests_ref(net, make):
    with pytest.raises(dc.TransferError, match=r"dc\.ref"):
        dc.at("A")(id)(make())
