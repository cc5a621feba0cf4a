"""A change to a copy is reported once, and nothing else is."""

import array
import collections
import dataclasses
import functools
import io
import random
import types
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import dcesh_ray as dc
from tests.waiting import eventually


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
    "large array": (lambda x: np.negative(x, out=x).sum(), np.ones((1000, 1000))),
    "large frame": (lambda x: x.__imul__(2).shape, pd.DataFrame({"a": range(50_000)})),
    "plain array": (lambda x: x.append(2), array.array("i")),
    "long list": (lambda x: x.pop(), list(range(5000))),
    "bound method": (lambda x: x.add(1), types.SimpleNamespace(add=[].append)),
    "file": (lambda x: x.write("a"), io.StringIO()),
    "cell": (lambda x: x.iloc.__setitem__((0, 0), 5), pd.DataFrame({"a": [1, 2]})),
    "generator": (lambda x: x.random(), np.random.default_rng(0)),
    "old generator": (lambda x: x["rng"].rand(), {"rng": np.random.RandomState(0)}),
    "Python's generator": (lambda x: x.items[0].random(), Box([random.Random(0)])),
    "column": (lambda x: x.insert(0, "b", 1), pd.DataFrame({"a": range(50_000)})),
}
NO_CHANGES = {
    "returned": (lambda x: x.append(1) or {"it": x}, []),
    "part returned": (lambda x: x.items.append(1) or x.items, Box()),
    "undone": (lambda x: x.append(x.pop()), [1.5]),
    "cached": (lambda x: x.size, Box()),
    "private": (lambda x: setattr(x, "_seen", 1), Box()),
    "frame": (lambda x: x.describe().shape and x["a"].sum(), pd.DataFrame({"a": [1, 2]})),
    "large frame": (lambda x: x.to_numpy().sum(), pd.DataFrame({"a": range(50_000), "b": np.nan})),
    "large records": (len, np.zeros(50_000, np.dtype("i1, f8", align=True))),
    "frame of lists": (lambda x: x["a"].sum(), pd.DataFrame({"a": [[1], [2]]})),
    "file": (lambda x: x.read() and x.close(), io.BytesIO(b"a")),
    "default": (lambda x: x["missing"] + 1, collections.defaultdict(int)),
    "ref": (lambda x: x["log"].append(1), {"log": dc.ref([])}),
    "unused generator": (lambda x: None, np.random.default_rng(0)),
    "returned generator": (lambda x: (x.random(), x), random.Random(0)),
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


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_only_a_generator_that_is_sent_again_as_it_was_gives_a_warning(net, make):
    draw = dc.at("A")(lambda rng: rng.random())
    first, kept = make(0).random(), make(0)
    with warnings.catch_warnings(action="error", category=dc.LostChangeWarning):
        assert [draw(make(0)), draw(make(0)), draw(kept)] == [first] * 3
    with pytest.warns(dc.LostChangeWarning, match="`rng`"):
        assert draw(kept) == first
    shared, alone = dc.ref(kept), make(0)
    assert [draw(shared), draw(shared)] == [alone.random(), alone.random()]


ITERATORS = {
    "list": lambda: iter([1.5, 2.5, 3.5]),
    "range": lambda: iter(range(3)),
    "dict": lambda: iter({"a": 1, "b": 2, "c": 3}.items()),
    "deque": lambda: iter(collections.deque("abc")),
    "nested": lambda: enumerate(zip(map(abs, (1, 2, 3)), reversed("abc"), strict=True)),
    "filter": lambda: filter(None, [0, 1, 2, 3]),
}


@pytest.mark.parametrize("name", ITERATORS)
def test_only_an_iterator_that_is_sent_again_as_it_was_and_read_gives_a_warning(net, name):
    make, take = ITERATORS[name], dc.at("A")(lambda items: next(items))
    (first, second, _), kept = make(), make()
    with warnings.catch_warnings(action="error", category=dc.LostChangeWarning):
        assert [take(make()), take(make()), take(kept), next(kept)] == [first] * 4
        assert [dc.at("A")(lambda items: None)(kept) for _ in range(2)] == [None] * 2
    with pytest.warns(dc.LostChangeWarning, match="`items`"):
        assert take(kept) == second


def test_an_iterator_that_was_sent_does_not_keep_what_it_reads(net):
    box = Box()
    held = weakref.ref(box)
    dc.at("A")(bool)(iter([box]))
    del box
    eventually(lambda: held() is None)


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


def test_a_change_is_reported_also_when_the_call_raises(net):
    @dc.at("A")
    def record(log):
        log.append(1)
        raise KeyError

    with pytest.warns(dc.LostChangeWarning, match="`log`"), pytest.raises(KeyError):
        record([])


def test_assigning_a_captured_variable_is_a_lost_change(net):
    count = 0

    @dc.at("A")
    def bump():
        def inner():
            nonlocal count
            count += 1

        inner()

    with pytest.warns(dc.LostChangeWarning, match="`bump` assigns its copy of `count`") as told:
        bump(), bump()
    assert [warning.filename for warning in told] == [__file__]


GLOBALS = """
import argparse, functools, numpy as np, pandas as pd
class Settings:
    rate = 1
    @functools.cached_property
    def double(self): return 2
CONFIG, ARGS, LONG = {"fit": {"rate": 1}}, argparse.Namespace(rate=1), list(range(999))
OWN, UNUSED = Settings(), []
WEIGHTS, LAYERS = np.zeros(100_000), {"bias": np.zeros(3)}
TABLE = pd.DataFrame({"a": [1.0, None], "b": ["x", "y"]})
read = dc.at("A")(lambda: len((CONFIG, ARGS, LONG, OWN, WEIGHTS, LAYERS, TABLE)))
"""


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ("CONFIG['fit']['rate'] = 2", "CONFIG"),
        ("ARGS.rate = 2", "ARGS"),
        ("LONG.pop()", "LONG"),
        ("OWN.rate = 2", "OWN"),
        ("WEIGHTS -= 1", "WEIGHTS"),
        ("LAYERS['bias'][1] = 1", "LAYERS"),
        ("TABLE['c'] = 1", "TABLE"),
        ("TABLE['b'] = ['y', 'z']", "TABLE"),
        ("TABLE.loc[0, 'a'] = 5", "TABLE"),
        ("TABLE.columns = ['c', 'd']", "TABLE"),
        ("WEIGHTS = WEIGHTS - 1", None),
        ("TABLE.describe(); TABLE.to_numpy(); TABLE['a'] = TABLE['a']", None),
        ("CONFIG = {**CONFIG, 'more': 1}", None),
        ("CONFIG['fit']['rate'] = 1", None),
        ("OWN.double; OWN._seen = 1", None),
        ("UNUSED.append(1)", None),
    ],
)
def test_a_global_that_changes_in_place_after_it_has_left_warns_once(net, change, name):
    script = {"__name__": "__main__", "dc": dc}
    with warnings.catch_warnings(record=True, action="always") as told:
        exec(f"{GLOBALS}\nLONG.pop(); read(); {change}; read(); read()", script)
    assert [str(each.message).split("`")[1] for each in told] == ([name] if name else [])


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("make", [lambda: tqdm(file=io.StringIO()), Unloadable])
def test_an_argument_that_cannot_be_copied_gets_the_error_that_suggests_ref(net, make):
    with pytest.raises(dc.TransferError, match=r"dc\.ref"):
        dc.at("A")(id)(make())
