"""A ref behaves as its object does."""

import asyncio
import collections.abc
import contextlib
import copy
import dataclasses
import inspect
import json
import operator
import pickle
import random
import threading

import numpy as np
import pytest

import dcesh_ray as dc
from tests.twice import twice


@dataclasses.dataclass(order=True)
class Vector:
    x: int
    tags: list = dataclasses.field(default_factory=list)

    @property
    def double(self):
        return 2 * self.x

    @double.setter
    def double(self, value):
        self.x = value // 2

    def __getattr__(self, name):
        if name.startswith("times_"):
            return self.x * int(name[6:])
        raise AttributeError(name)

    def __add__(self, other):
        return Vector(self.x + other) if isinstance(other, int) else NotImplemented

    def __isub__(self, other):
        self.x -= other
        return self

    def __neg__(self):
        return Vector(-self.x)

    def __index__(self):
        return self.x

    def __format__(self, spec):
        return f"<{self.x:{spec}}>"

    def scale(self, by: int, *, plus=0):
        return self.x * by + plus


def in_place(apply):
    return lambda obj, value: apply(obj, value) is obj


OPERATIONS = [
    *(len, bool, str, list, abs, int, float, round, sum, operator.neg, operator.index),
    *(lambda x: list(reversed(x)), lambda x: f"{x:>4}", lambda x: x.double, lambda x: x.times_3),
    *(lambda x: x.pop(), lambda x: x.copy(), lambda x: x.shape, lambda x: x.nothing),
    lambda x: np.asarray(x) if hasattr(x, "__getitem__") else None,
]
WITH_A_VALUE = [
    *(operator.eq, operator.ne, operator.lt, operator.ge, operator.contains, divmod),
    *(operator.add, operator.sub, operator.mul, operator.or_, operator.and_, operator.floordiv),
    *(operator.getitem, operator.delitem, lambda x, v: operator.setitem(x, 1, v)),
    *(lambda x, v: v + x, lambda x, v: v * x, lambda x, v: v | x, lambda x, v: v == x),
    *map(in_place, (operator.iadd, operator.isub, operator.ior)),
    *(lambda x, v: x.append(v), lambda x, v: x.add(v), lambda x, v: x.update(v)),
    *(lambda x, v: setattr(x, "double", v), lambda x, v: x.tags.append(v)),
]
VALUES = [0, 1, 2, -1, 1.5, None, [1, 2], {1: 2}, {2, 7}, (0,), slice(1, None), Vector(3)]
OBJECTS = [[3, 1, 2], {0: 5, 1: 6}, {1, 2, 3}, np.arange(1, 4), Vector(3)]


def outcome(operation, obj, *values):
    try:
        with np.errstate(all="ignore"):
            return repr(dc.fetch(operation(obj, *copy.deepcopy(values))))
    except Exception as error:
        return type(error)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("home", ["A", "driver"])
@pytest.mark.parametrize("start", OBJECTS, ids=lambda obj: type(obj).__name__)
def test_random_operations_give_the_same_results_and_errors_as_on_the_object(net, start, home):
    rng, make = random.Random(7), dc.at(home)(dc.ref)
    for _ in range(12):
        real, remote = copy.deepcopy(start), make(copy.deepcopy(start))
        for _ in range(25):
            is_unary = rng.random() < 0.35
            operation = rng.choice(OPERATIONS if is_unary else WITH_A_VALUE)
            values = [] if is_unary else [rng.choice(VALUES)]
            said = inspect.getsource(operation) if inspect.isfunction(operation) else operation
            assert outcome(operation, remote, *values) == outcome(operation, real, *values), (
                said,
                values,
                real,
            )
        assert repr(dc.fetch(remote)) == repr(real)


@twice((4, 6, [["a"], ["b", "c"]], False))
def test_a_change_deep_inside_an_object_is_real(dc):
    vector = dc.at("A")(Vector)(3, [[], ["b"]])
    vector.x += 1
    vector.tags[0].append("a")
    for tags in vector.tags:
        if "b" in tags:
            tags += ["c"]
    snapshot = copy.deepcopy(vector.tags)
    snapshot.clear()
    vector.extra = 1
    del vector.extra
    return vector.x, vector.times_2 - 2, dc.fetch(vector.tags), hasattr(vector, "extra")


def test_immutable_attributes_are_copies_and_an_item_of_the_given_object_is_too(net):
    holder = dc.at("A")(lambda: dc.ref(Vector(np.float32(1), (1, "a"))))()
    assert (type(holder.x), type(holder.tags)) == (np.float32, tuple)
    assert type(dc.at("A")(lambda: dc.ref({"k": []}))()["k"]) is list


def test_a_method_call_and_reading_an_attribute_are_one_trip_each_and_repr_is_none(net):
    vector = dc.at("A")(lambda: dc.ref(Vector(2)))()
    before = net.stats()["driver"]["messages"]
    assert (vector.scale(2), vector.x, repr(vector)) == (4, 2, "<ref to Vector at A>")
    assert isinstance(vector, Vector) and hash(vector) == hash(vector)
    assert np.asarray(dc.at("A")(lambda: dc.ref(np.ones(500)))()).sum() == 500
    assert net.stats()["driver"]["messages"] - before == 4


def test_objects_on_different_loci_compare_by_value(net):
    @dataclasses.dataclass(frozen=True)
    class Point:
        x: int

    lists = [dc.at(locus)(lambda: dc.ref([1]))() for locus in "AB"]
    points = [dc.at(locus)(Point)(1) for locus in "AAB"]
    assert lists[0] == lists[1] and lists[0] + lists[1] == [1, 1]
    assert points[0] == points[1] == points[2] and len(set(points)) == 1
    assert points[0] != lists[0] and lists[0] != threading.Lock()


def test_inspect_sees_methods_also_of_a_class_that_is_not_known_here(net):
    @dc.at("A")
    def make():
        class Hidden(Vector, collections.abc.Sized):
            async def later(self, seconds=1):
                pass

            def __len__(self):
                return 0

        return dc.ref(Hidden(1))

    hidden = make()
    assert isinstance(hidden, Vector) and not isinstance(hidden, list)
    assert inspect.ismethod(hidden.later) and inspect.iscoroutinefunction(hidden.later)
    assert str(inspect.signature(hidden.later)) == "(seconds=1)"
    assert list(inspect.signature(hidden.scale).parameters) == ["by", "plus"]
    assert hidden.scale.__code__ == Vector.scale.__code__
    assert {"x", "scale"} <= set(dir(hidden))


@pytest.mark.parametrize("use", [pickle.dumps, json.dumps, b"".__add__, lambda r: r._x])
def test_code_that_needs_the_real_thing_names_fetch(net, use):
    with pytest.raises((TypeError, AttributeError, dc.TransferError), match=r"dc\.fetch"):
        use(dc.at("A")(lambda: dc.ref({}))())


def test_a_notebook_shows_the_value_and_its_locus(net):
    from IPython.core.formatters import DisplayFormatter

    shown, _ = DisplayFormatter().format(dc.at("A")(lambda: dc.ref([1, 2]))())
    assert shown == {"text/plain": "[1, 2]\n<ref to list at A>"}


class Unloadable(Exception):
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize(
    "make", [lambda: OSError(threading.Lock()), StopIteration, Unloadable, KeyboardInterrupt]
)
def test_a_remote_with_always_exits_and_the_exception_comes_back_as_itself(net, make):
    @dc.at("A")
    def guard(note):
        @contextlib.contextmanager
        def block():
            try:
                yield
            finally:
                note("block")

        class Raising(contextlib.AbstractContextManager):
            def __exit__(self, kind, error, traceback):
                note(kind.__name__)
                raise error

        return dc.ref(block()), dc.ref(Raising())

    notes, error = [], make()
    outer, inner = guard(notes.append)
    with pytest.raises(type(error)) as raised, outer, inner:
        raise error
    assert raised.value is error
    assert notes == [type(error).__name__, "block"]


def test_an_exception_thrown_into_a_generator_comes_back_as_itself(net):
    numbers, error = dc.at("A")(lambda: (n for n in range(3)))(), KeyError(threading.Lock())
    next(numbers)
    with pytest.raises(KeyError) as raised:
        numbers.throw(error)
    assert raised.value is error


@twice(["in", 0, "echo", 2, "closed", "out"])
def test_async_generators_and_async_with_cross(dc):
    @dc.at("A")
    async def tokens(note):
        try:
            with np.errstate(divide="raise"):
                yield (yield 0)
                await asyncio.sleep(0)
                for n in range(2, 9):
                    yield n
        finally:
            note("closed")

    @dc.at("B")
    def session(note):
        @contextlib.asynccontextmanager
        async def block():
            yield "in"
            note("out")

        return dc.ref(block())

    async def main(log):
        async with session(log.append) as name, contextlib.aclosing(tokens(log.append)) as stream:
            log += [name, await anext(stream), await stream.asend("echo")]
            async for n in stream:
                log.append(n)
                break
        return log

    return asyncio.run(main([]))


class Trainer:
    def __init__(self):
        self.should_stop, self.parts, self.guard = False, [Vector(1)], threading.Lock()


class Hooks:
    def on_start(self, trainer):
        """A library's default."""

    def on_end(self, model):
        return model


@twice((True, 5, 7, ["list", "ndarray"]), kind=["object", "function", "pinned"])
def test_what_a_live_callback_does_to_what_it_is_handed_is_real(dc, kind):
    def step(trainer, others, array):
        trainer.should_stop = True
        trainer.parts[0].x = 5
        others[0].x = 7
        return [type(others).__name__, type(array).__name__]

    class Callback:
        __call__ = staticmethod(step)

    @dc.at("A")
    def fit(callback):
        trainer, other = Trainer(), Vector(0)
        kinds = callback(trainer, [other], array=np.ones(2))
        return trainer.should_stop, trainer.parts[0].x, other.x, kinds

    return fit(dc.live({"object": Callback(), "function": step, "pinned": dc.at("B")(step)}[kind]))


def test_a_hook_that_a_live_object_does_not_override_costs_no_trip(net):
    class Mine(Hooks):
        pass

    @dc.at("A")
    def fit(hooks):
        return hooks.on_start(Trainer()), hooks.on_end(1), isinstance(hooks, Hooks)

    dc.at("A")(lambda: Hooks)()
    before = net.stats()["A"]["messages"]
    assert fit(dc.live(Mine())) == (None, 1, True)
    assert net.stats()["A"]["messages"] - before == 1
