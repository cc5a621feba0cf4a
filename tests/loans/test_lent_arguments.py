"""What a call does to its arguments is done to the caller's own objects."""

import array
import collections
import copy
import dataclasses
import functools
import gc
import io
import itertools
import pathlib
import pickle
import random
import re
import sys
import threading
import time
import types
import weakref
from http import cookiejar

import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import dcesh_ray as dc
from dcesh_ray.loans.kinds import form_of
from tests.waiting import eventually


@dataclasses.dataclass
class Box:
    items: list = dataclasses.field(default_factory=list)
    _seen: int = 0

    @functools.cached_property
    def size(self):
        return len(self.items)


@dataclasses.dataclass(slots=True)
class Point:
    x: int = 0


class Hook:
    def __init__(self):
        count = 0

        def call():
            nonlocal count
            count += 1
            return count

        self.call = call


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


class Jar(cookiejar.CookieJar):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "_cookies_lock"}

    def __setstate__(self, state):
        vars(self).update(state, _cookies_lock=threading.RLock())


class Copier:
    """Its copy copies its part once more, so that the two lists are not each other's."""

    def __init__(self):
        self.items = [1]

    def __getstate__(self):
        return {"items": self.items}

    def __setstate__(self, state):
        self.items = list(state["items"])


def plainly(x):
    return repr(x.tolist()) if isinstance(x, np.ndarray) else repr(x)


def frame():
    return pd.DataFrame({"a": [1.0, None], "b": ["x", "y"]})


COOKIE = cookiejar.Cookie(0, "a", "b", None, 0, "x", 0, 0, "/", 0, 0, None, 0, None, None, {})
#: How to make a value, how to change it, and how to read it.
CHANGES = {
    "list": (list, lambda x: x.append(1), repr),
    "order": (lambda: [2, 1, 3], lambda x: x.sort(reverse=x[0] < x[1]), repr),
    "long list": (lambda: list(range(5000)), lambda x: x.pop(70), repr),
    "equal value": (lambda: [1, 0.0], lambda x: x.__setitem__(slice(2), [True, -x[1]]), repr),
    "dict": (lambda: {"a": {}}, lambda x: x["a"].update({len(x["a"]): 1}), repr),
    "order of keys": (
        lambda: {"a": 1, "b": 2},
        lambda x: x.update([(k := min(x), x.pop(k))]),
        repr,
    ),
    "set": (lambda: {1, 2}, lambda x: x.symmetric_difference_update({min(x), max(x) + 1}), sorted),
    "deque": (lambda: collections.deque([1], 2), lambda x: x.appendleft(x[0] + 1), repr),
    "counter": (collections.Counter, lambda x: x.update("aab"), repr),
    "default": (lambda: collections.defaultdict(list), lambda x: x[len(x)], dict),
    "ordered": (lambda: collections.OrderedDict(a=1, b=2), lambda x: x.move_to_end("a"), repr),
    "bytes": (lambda: bytearray(9), lambda x: x.__setitem__(3, x[3] + 1), repr),
    "plain array": (lambda: array.array("i"), lambda x: x.append(2), repr),
    "private attribute": (Box, lambda x: setattr(x, "_seen", x._seen + 1), repr),
    "slot": (Point, lambda x: setattr(x, "x", x.x + 1), repr),
    "in a tuple": (lambda: (Box(),), lambda x: x[0].items.append(1), repr),
    "cached property": (Box, lambda x: x.size, vars),
    "captured": (Hook, lambda x: x.call(), lambda x: x.call()),
    "bound method": (
        lambda: types.SimpleNamespace(add=[].append),
        lambda x: x.add(1),
        lambda x: x.add.__self__,
    ),
    "wrapper": (lambda: Wrapper([1]), lambda x: x.append(2), lambda x: x.inner),
    "own state": (Jar, lambda x: x.set_cookie(COOKIE), len),
    "copied part": (Copier, lambda x: x.items.append(2), vars),
    "array": (lambda: np.ones(3), lambda x: x.__imul__(2), plainly),
    "view": (lambda: np.ones((3, 4))[:, ::2], lambda x: x.__iadd__(1), lambda x: plainly(x.base)),
    "large array": (lambda: np.ones((600, 600)), lambda x: x[5, 7:9].__iadd__(1).sum(), np.sum),
    "objects": (lambda: np.array([[], None], object), lambda x: x[0].append(1), plainly),
    "records": (lambda: np.zeros(3, np.dtype("i1, f8", align=True)), lambda x: x.fill(1), plainly),
    "masked": (lambda: np.ma.array([1, 2]), lambda x: x.__setitem__(0, np.ma.masked), repr),
    "cell": (frame, lambda x: x.iloc.__setitem__((0, 0), x.iloc[0, 0] + 1), repr),
    "column": (frame, lambda x: x.insert(0, f"c{x.shape[1]}", 1), repr),
    "text": (io.StringIO, lambda x: x.write("a"), lambda x: (x.tell(), x.getvalue())),
    "position": (lambda: io.BytesIO(b"abcd"), lambda x: x.read(1), lambda x: x.read()),
    "generator": (lambda: np.random.default_rng(0), lambda x: x.random(), lambda x: x.random()),
    "old generator": (lambda: np.random.RandomState(0), lambda x: x.rand(), lambda x: x.rand()),
    "Python's generator": (lambda: random.Random(0), lambda x: x.random(), lambda x: x.random()),
    "iterator": (lambda: iter([1.5, 2.5, 3.5, 4.5]), next, list),
    "range": (lambda: iter(range(5)), next, list),
    "items": (lambda: iter(dict.fromkeys("abcd").items()), next, list),
    "nested iterators": (lambda: zip(map(abs, range(5)), "abcde", strict=True), next, list),
    "enumerate": (lambda: enumerate("abcde"), next, list),
    "cycle": (lambda: itertools.cycle("abcd"), next, next),
    "held count": (lambda: [itertools.count()], lambda x: next(x[0]), repr),
    "reads that fill caches": (
        lambda: [pathlib.Path("a/b"), pd.Index([1, 2]), re.compile("a"), frame()],
        lambda x: (hash(x[0]) * 0, x[1].get_loc(2), x[2].findall("a"), x[3].describe().shape),
        repr,
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_the_callers(net, name):
    make, change, read = CHANGES[name]
    work = dc.anywhere(lambda x: plainly(change(x)))
    call = dc.at("A")(lambda x: work(x))
    through = dc.at("B")(lambda x: call(x))
    alone, lent = make(), make()
    expected = [plainly(change(alone)) for _ in range(3)]
    assert [call(lent), dc.submit(call, x=lent).result(), through(lent)] == expected
    assert read(lent) == read(alone)


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_a_global_is_the_drivers_and_goes_to_every_locus(net, name):
    make, change, read = CHANGES[name]
    alone, script = make(), {"__name__": "__main__", "dc": dc, "x": make()}
    script["work"] = dc.anywhere(lambda x: plainly(change(x)))
    exec("a, b = (dc.at(locus)(lambda: work(x)) for locus in 'AB')", script)
    steps = [script["a"], lambda: plainly(change(script["x"])), script["b"], script["a"]]
    assert [step() for step in steps] == [plainly(change(alone)) for _ in steps]
    assert read(script["x"]) == read(alone)
    script.clear()


def test_the_callers_objects_keep_their_identity(net):
    @dc.at("A")
    def rearrange(rows, table):
        table["first"], table["new"] = rows.pop(0), [rows]
        return table["first"], table["new"], rows

    first, table = Box(), {}
    rows = [first]
    found = rearrange(rows, table)
    assert found[0] is first is table["first"]
    assert found[1] is table["new"]
    assert found[2] is rows is table["new"][0]


def test_changes_come_back_with_an_exception_which_holds_the_callers_object(net):
    @dc.at("A")
    def record(log):
        log.append(1)
        raise KeyError(log)

    with pytest.raises(KeyError) as raised:
        record(log := [])
    assert raised.value.args[0] is log == [1]


def test_what_a_locus_keeps_is_a_copy(net):
    @dc.at("A")
    class Keeper:
        def __init__(self, items):
            self.items = items
            items.append("made")

        def add(self):
            self.items.append("later")
            return self.items

    keeper = Keeper(items := [])
    assert (keeper.add(), items) == (["made", "later"], ["made"])


def test_a_deep_copy_keeps_the_callers_object_as_it_is(net):
    items = [[]]
    dc.at("A")(lambda x: x[0].append(1))(copy.deepcopy(items))
    assert items == [[]]


def test_a_captured_variable_is_lent_both_ways(net):
    count, should_stop = 0, False

    def check():
        nonlocal should_stop
        should_stop = count == 3

    @dc.at("A")
    def work():
        nonlocal count
        while not should_stop:
            count += 1
            check()

    work()
    assert count == 3


@pytest.mark.parametrize("size", [3, 100_000])
def test_a_callback_sees_the_changes_so_far_and_its_caller_sees_the_callbacks(net, size):
    weights, seen = np.zeros(size), []

    @dc.at("A")
    def train(weights, on_step):
        for _ in range(3):
            weights[0] += 1
            on_step()
        return weights[1]

    def on_step():
        seen.append(weights[0])
        weights[1] += 10

    assert dc.at("B")(lambda w, f: train(w, f))(weights, on_step) == 30
    assert (seen, list(weights[:2])) == ([1, 2, 3], [3, 30])


def test_a_callback_that_reaches_nothing_lent_brings_nothing_back_early(net):
    weights, steps, started = np.zeros(100_000), [], threading.Event()

    @dc.at("A")
    def train(weights, on_step):
        weights += 1
        on_step()
        while True:
            time.sleep(0.01)

    job = dc.submit(train, weights, lambda: steps.append(1) or started.set())
    assert started.wait(20)
    job.cancel()
    assert dc.at("A")(int)() == 0
    assert (steps, weights.any()) == ([1], False)


@pytest.mark.parametrize("size", [1, 50_000])
@pytest.mark.parametrize("read", [list, lambda items: list(dc.stream(items))])
def test_a_generators_changes_are_back_when_it_ends(net, read, size):
    @dc.at("A")
    def count(log):
        for n in range(3):
            log.append(n)
            yield n
        log.append("end")

    log = [None] * size
    assert read(count(log)) == [0, 1, 2]
    assert log[size:] == [0, 1, 2, "end"]


def test_a_generator_that_is_dropped_brings_back_what_it_has_done(net):
    @dc.at("A")
    def count(log):
        for n in itertools.count():
            log.append(n)
            yield n

    log = [None] * 50_000
    assert next(count(log)) == 0
    eventually(lambda: log[-1] == 0)


@pytest.mark.parametrize(
    ("value", "change", "path"),
    [
        ({"a": []}, lambda x: x["a"].append(threading.Lock()), r"thing\['a'\]"),
        # From Python 3.14 a count cannot be copied, and is lent as a ref.
        *[(itertools.count(), next, "thing")] * (sys.version_info < (3, 14)),
        (np.broadcast_to(np.ones(1), 1), lambda x: x.fill(2), "thing"),
    ],
)
def test_a_change_that_cannot_be_written_back_names_the_variable_and_ref(net, value, change, path):
    work = dc.anywhere(lambda x: change(x))
    with pytest.raises(dc.TransferError, match=rf"the change to `{path}` on `A`.*dc\.ref"):
        dc.at("A")(lambda thing: work(thing) and None)(value)


def test_a_loan_that_has_ended_holds_nothing(net):
    @dc.at("A")
    class Spy:
        def look(self, box, on_step):
            self.seen = weakref.ref(box)
            box.items.append(1)
            on_step(box)

        def is_held(self):
            return self.seen() is not None

    spy, box = Spy(), Box()
    held = weakref.ref(box)
    gc.disable()
    try:
        spy.look(box, lambda box: None)
        del box
        eventually(lambda: held() is None and not spy.is_held())
    finally:
        gc.enable()


def test_a_broadcast_is_never_compared(net):
    table = dc.broadcast({"rows": [1]})
    assert dc.at("A")(lambda t: t["rows"].append(2) or t["rows"])(table) == [1, 2]
    assert table == {"rows": [1]}


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("make", [lambda: tqdm(file=io.StringIO()), Unloadable])
def test_an_argument_that_cannot_be_copied_gets_the_error_that_suggests_ref(net, make):
    with pytest.raises(dc.TransferError, match=r"dc\.ref"):
        dc.at("A")(id)(make())


@pytest.mark.parametrize("make", [np.zeros, bytearray, lambda size: [0] * size])
def test_one_item_that_has_changed_is_all_that_goes_back(make):
    value = make(10**6)
    form = form_of(value)
    before = form.read(value)
    value[5] = 1
    assert len(pickle.dumps(form.diff(before, form.read(value)))) < 1000


@pytest.mark.parametrize(
    "views",
    [lambda a: (a, a[:2]), lambda a: (a[1:], a), lambda a: (a.T, a[:, 0]), lambda a: (a[::-1], a)],
)
def test_a_change_to_one_of_two_views_is_refused_and_writes_nothing(net, views):
    whole = np.zeros((3, 3))
    with pytest.raises(dc.TransferError, match=r"`one` was changed on `A`.*memory with `other`"):
        dc.at("A")(lambda one, other: one.fill(1) or other.sum())(*views(whole))
    assert not whole.any()


def test_views_that_are_only_read_or_share_no_element_are_lent(net):
    whole = np.zeros((2, 2))
    dc.at("A")(lambda one, other: one.fill(1) or other.fill(2))(whole[:, 0], whole[:, 1])
    assert dc.at("A")(lambda one, other: one.sum() + other.sum())(whole, whole[0]) == 9
