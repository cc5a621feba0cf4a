"""Objects that each node makes for itself, while it lives. test_restarts.py has the deaths."""

import asyncio
import inspect
import threading
import time
import uuid

import pytest

import dcesh_ray as dc
from tests.waiting import eventually


class Model:
    def __init__(self, scale, on_end=None):
        self.scale, self.build, self.notes, self.on_end = scale, uuid.uuid4().hex, [], on_end

    def predict(self, x, seconds=0):
        time.sleep(seconds)
        return self.scale * x, dc.here(), self.build

    def to(self, device):
        return self

    async def later(self):
        return self.scale

    def __iter__(self):
        return iter(range(self.scale))

    def __enter__(self):
        self.notes.append("in")

    def __exit__(self, *_):
        self.notes.append("out")

    def __del__(self):
        if self.on_end is not None:
            self.on_end(dc.here())


OnA, OnPool = (dc.at(locus, rebuild=True)(Model) for locus in ("A", "workers"))


def test_a_handle_is_a_full_ref(net):
    model = OnA(3)
    model.scale += 1
    net.shared["model"] = model
    assert dc.at("B")(lambda f, m: (f(2)[0], m))(model.predict, net.shared.pop("model")) == (
        8,
        model,
    )
    assert isinstance(model, OnA) and model.to("cpu") == model != OnA(3)
    assert list(model) == list(dc.stream(model)) == [0, 1, 2, 3]
    assert list(inspect.signature(model.predict).parameters) == ["x", "seconds"]
    with model:
        assert dc.fetch(model.notes) == ["in"]

    async def main():
        return await model.later()

    assert asyncio.run(main()) == dc.submit(OnA, 4).result().scale == 4


def test_on_its_own_node_the_handle_copies_nothing(net):
    model = OnA(3)

    @dc.at("A")
    def use():
        model.lock = lock = threading.Lock()
        with model:
            return model.lock is lock, model.predict(1)[0], list(model.notes)

    assert use() == (True, 3, ["in"])


def test_a_function_may_give_a_function_or_a_ref_and_nothing_else(net):
    mark = dc.at("A", rebuild=True)
    add = mark(lambda n: lambda x: (x + n, dc.here()))(10)
    assert add(1) == dc.at("B")(lambda f: f(1))(add) == dc.at("A")(lambda: add(1))() == (11, "A")
    assert list(inspect.signature(add).parameters) == ["x"]
    assert mark(lambda: dc.ref([5]))()[0] == mark(dict)(a=5)["a"] == 5
    with pytest.raises(TypeError, match=r"gave a list. Return dc.ref"):
        mark(lambda: [5])()


def test_on_a_pool_each_replica_builds_once_and_calls_spread(net):
    model = OnPool(2)
    results, loci, builds = zip(
        *dc.parmap(lambda x: model.predict(x, 0.01), range(40)), strict=True
    )
    assert list(results) == list(range(0, 80, 2))
    assert len(set(loci)) == len(set(builds)) == 2
    assert dc.at("workers/1")(lambda: {model.predict(1)[1] for _ in range(5)})() == {"workers/1"}


def test_the_objects_are_freed_with_the_last_handle(net):
    ended = []
    holder = dc.at("B")(lambda model: lambda: model.scale)(OnPool(2, ended.append))
    net.stats()
    assert holder() == 2 and not ended
    del holder
    eventually(lambda: sorted(ended) == ["workers/0", "workers/1"])


def test_a_constructors_error_reaches_the_caller(net):
    with pytest.raises(KeyError, match="weights"):
        dc.at("A", rebuild=True)(lambda: {}["weights"])()
    with pytest.raises(dc.TransferError, match=r"an argument of `Model`.*args\[0\]"):
        OnA(threading.Lock())
