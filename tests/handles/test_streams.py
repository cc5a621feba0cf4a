"""`stream`, jobs that are passed on, and `Executor`."""

import asyncio
import concurrent.futures as futures
import itertools
import threading
import time

import numpy as np
import pytest
from scipy.optimize import differential_evolution

import dcesh_ray as dc
from dcesh_ray.loans.packing import Call
from dcesh_ray.node.application import STREAM_BYTES
from tests.waiting import eventually


@dc.at("A")
class Source:
    def __init__(self):
        self.made, self.is_closed = 0, False

    def items(self, size=0):
        try:
            for self.made in itertools.count(1):
                yield np.zeros(size, "uint8") if size else self.made
        finally:
            self.is_closed = True


def settled(read):
    """The value, once it has stopped changing."""
    while (first := read()) != (time.sleep(0.15) or read()):
        pass
    return first


def test_a_stream_runs_ahead_by_so_many_items_and_a_plain_generator_does_not(net):
    source = Source()
    plain = source.items()
    assert (next(plain), settled(lambda: source.made)) == (1, 1)
    with dc.stream(source.items(), ahead=10) as items:
        assert (next(items), settled(lambda: source.made)) == (1, 10)
        assert list(itertools.islice(items, 500)) == list(range(2, 502))
        assert settled(lambda: source.made) <= 511
    assert source.is_closed and list(items) == []


def test_a_stream_bounds_what_is_ahead_in_bytes(net):
    source = Source()
    with dc.stream(source.items(STREAM_BYTES // 4), ahead=1000) as frames:
        assert next(frames).flags.writeable
        assert settled(lambda: source.made) <= 6


def test_an_item_leaves_as_soon_as_it_is_made(net):
    @dc.at("A")
    def tokens(turn):
        for n in range(3):
            yield n
            turn.acquire()

    turn = dc.ref(threading.Semaphore(0))
    assert [turn.release() or n for n in dc.stream(tokens(turn))] == [0, 1, 2]


def test_an_error_comes_after_the_items_before_it(net):
    items = dc.stream(dc.at("A")(lambda: (1 / n for n in (1, 2, 0, 4)))())
    time.sleep(0.1)
    assert [next(items), next(items)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(items)
    assert list(items) == []


@pytest.mark.parametrize("is_stuck", [False, True])
def test_dropping_a_stream_stops_its_producer_and_runs_its_finally(net, is_stuck):
    @dc.at("A")
    def endless(note):
        try:
            while True:
                yield threading.Event().wait(1000 * is_stuck * note("item"))
        finally:
            note("finally")

    notes = []
    items = dc.stream(endless(lambda text: notes.append(text) or len(notes) > 1))
    next(items)
    del items
    eventually(lambda: notes[-1] == "finally")


@pytest.mark.parametrize("reader", ["driver", "B", "A"])
def test_a_stream_serves_async_generators_iterables_and_async_for_anywhere(net, reader):
    @dc.at("A")
    async def later():
        for n in range(3):
            await asyncio.sleep(0)
            yield n

    @dc.at(reader)
    async def read(*sources):
        async with dc.stream(sources[0]) as items:
            first = [n async for n in items]
        return first, [n async for n in dc.stream(sources[1])], list(dc.stream(sources[2]))

    assert read(later(), dc.at("A")(lambda: dc.ref([5, 6]))(), later()) == (
        [0, 1, 2],
        [5, 6],
        [0, 1, 2],
    )


def test_a_job_crosses_as_a_pointer_and_comes_home_as_itself(net):
    gate = dc.ref(threading.Event())
    job = dc.submit(dc.at("A")(lambda gate: gate.wait() and [lambda: dc.here()]), gate)
    use = dc.at("B")(lambda job: (job.result()[0](), job))
    waiting = dc.submit(use, job)
    assert "<Job <lambda> on A: running for" in repr(job)
    gate.set()
    assert waiting.result() == use(job) == ("A", job)
    assert dc.at("B")(lambda: dc.submit(dc.at("C")(dc.here)))().result() == "C"


def test_a_passed_job_gives_its_error_and_can_be_cancelled_there(net):
    failing = dc.submit(dc.at("A")(lambda: 1 / 0))
    assert dc.at("B")(lambda job: type(job.exception()))(failing) is ZeroDivisionError
    endless = dc.submit(dc.at("A")(time.sleep), 1000)
    assert dc.at("B")(lambda job: job.cancel())(endless) and endless.cancelled()


@dc.at("A")
def make_large(note):
    """Gives a result that says where it is unpacked."""
    time.sleep(0.2)
    return np.ones(10**6), Call(note.append, (Call(dc.here, ()),))


@dc.at("A")
def make_with_code():
    class Large:
        data = np.ones(10**6)

        def place(self):
            return dc.here()

    time.sleep(0.2)
    return Large()


@pytest.mark.parametrize("has_ended", [True, False])
def test_the_code_in_a_passed_jobs_result_finds_its_globals(net, has_ended):
    dc.at("B")(lambda: __import__("tests.waiting") and None)()  # B then knows our package.
    job = dc.submit(make_with_code)
    if has_ended:
        job.result()
    assert dc.at("B")(lambda job: job.result().place())(job) == "B"


def test_the_large_result_of_a_passed_job_does_not_pass_through_the_driver(net):
    places = []
    job = dc.submit(make_large, dc.ref(places))
    assert dc.at("B")(lambda job: job.result()[0].sum())(job) == 10**6
    assert places == ["B"]
    assert (job.result()[0].sum(), places) == (10**6, ["B", "driver"])


class Scaled:
    factor = 1

    def __call__(self, x):
        return self.factor * x


def test_an_executor_runs_any_callable_on_its_pool_and_keeps_the_contract(net):
    with dc.Executor("workers") as executor:
        assert isinstance(executor, futures.Executor)
        assert list(executor.map(pow, range(4), [2] * 9, chunksize=3)) == [0, 1, 4, 9]
        assert executor.submit(dc.here).result().startswith("workers/")
        scaled = Scaled()
        for scaled.factor in (2, 3):
            assert executor.submit(scaled, x=1).result() == scaled.factor
        assert type(executor.submit(Scaled).result()) is Scaled
        assert isinstance(executor.submit(id, threading.Lock()).exception(), dc.TransferError)
        with pytest.raises(TimeoutError):
            next(executor.map(time.sleep, [0.3], timeout=0.01))
        last = executor.submit(time.sleep, 0.1)
    assert last.done()
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(int)


def test_an_executor_cancels_only_what_has_not_started(net):
    executor = dc.Executor("A")
    executor.submit(time.sleep, 0).result()
    first, second, third = (executor.submit(time.sleep, 0.5) for _ in range(3))
    eventually(first.running)
    assert (first.cancel(), second.running(), second.cancel()) == (False, False, True)
    executor.shutdown(cancel_futures=True)
    assert (first.result(0), third.cancelled()) == (None, True)


def test_an_executor_works_for_scipy_and_asyncio(net):
    async def main():
        return await asyncio.get_running_loop().run_in_executor(executor, dc.here)

    with dc.Executor("A") as executor:
        assert asyncio.run(main()) == "A"
        for workers in (executor, executor.map):
            options = {"workers": workers, "updating": "deferred", "rng": 1, "maxiter": 3}
            found = differential_evolution(lambda x: (x[0] - 1) ** 2, [(-5, 5)], **options)
            assert found.x[0] == pytest.approx(1, abs=1e-4)
