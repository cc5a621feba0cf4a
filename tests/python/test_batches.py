"""`batch`, and the errors of `parmap`'s items."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dcesh_ray as dc


@dc.batch(max_batch_size=8)
def invert(xs, *, scale=1):
    time.sleep(0.02)
    return [(by / x, len(xs)) for x, by in zip(xs, scale, strict=True)]


@dc.batch(max_batch_size=8)
async def invert_later(xs, *, scale=1):
    await asyncio.sleep(0.02)
    return [(by / x, len(xs)) for x, by in zip(xs, scale, strict=True)]


def by_threads(f, items):
    with ThreadPoolExecutor(24) as threads:
        return list(threads.map(f, items))


def by_jobs(f, items):
    return [job.result() for job in [dc.submit(f, x) for x in items]]


def by_asyncio(f, items):
    async def main():
        return await asyncio.gather(*(dc.submit(f, x) for x in items))

    return asyncio.run(main())


def by_another_node(f, items):
    return dc.at("B")(lambda f, items: dc.parmap(f, items))(f, items)


@pytest.mark.parametrize("body", [invert, invert_later])
@pytest.mark.parametrize("locus", ["A", "threaded"])
@pytest.mark.parametrize("way", [by_threads, by_jobs, by_asyncio, dc.parmap, by_another_node])
def test_batches_fill_and_each_caller_gets_its_own_result(net, way, locus, body):
    values, sizes = zip(*way(dc.at(locus)(body), range(1, 49)), strict=True)
    assert list(values) == [1 / x for x in range(1, 49)] and max(sizes) == 8


@pytest.mark.parametrize("body", [invert, invert_later])
def test_one_bad_item_fails_alone(net, body):
    results = dc.parmap(dc.at("A")(body), range(-10, 10), return_exceptions=True)
    error = results.pop(10)
    assert type(error) is ZeroDivisionError and error.__notes__ == ["in item 10 of parmap: 0"]
    assert [value for value, _ in results] == [1 / x for x in range(-10, 10) if x]
    assert dc.at("A")(body)(4, scale=2) == (0.5, 1)


def test_it_works_with_no_network():
    async def main():
        return await asyncio.gather(*map(invert_later, range(1, 9)))

    assert invert(2) == (0.5, 1) and asyncio.run(main()) == [(1 / x, 8) for x in range(1, 9)]
    assert max(size for _, size in by_threads(invert, range(1, 49))) == 8


def test_each_instance_has_its_own_batches_and_a_wait_fills_them(net):
    @dc.at("A")
    class Scale:
        def __init__(self, by):
            self.by = by

        @dc.batch(max_batch_size=3, batch_wait_timeout_s=100)
        def apply(self, xs):
            return np.array(xs) * self.by * len(xs)

        @dc.batch(batch_wait_timeout_s=0.01)
        def alone(self, xs):
            return xs

    scales, jobs = (Scale(1), Scale(10)), []
    for x in range(6):
        jobs.append(dc.submit(scales[x % 2].apply, x))
        assert scales[0].alone(x) == x
    assert [job.result(20) for job in jobs] == [0, 30, 6, 90, 12, 150]


@pytest.mark.parametrize("cancelled", [0, 1])
def test_a_cancelled_call_harms_no_other(net, cancelled):
    @dc.at("A")
    @dc.batch(max_batch_size=3, batch_wait_timeout_s=0.5)
    def slow(xs, gates):
        gates[-1]()
        return xs

    begun, go = threading.Event(), dc.ref(threading.Event())
    jobs = [dc.submit(slow, x, lambda: begun.set() or go.wait()) for x in range(3)]
    assert begun.wait(20)
    jobs.pop(cancelled).cancel()
    go.set()
    assert [job.result(20) for job in jobs] == [x for x in range(3) if x != cancelled]


@pytest.mark.parametrize("result", [[1, 2], None, {0: 0}, np.float64(1), np.array(1)])
def test_a_result_that_is_no_list_of_that_length_names_the_function(result):
    @dc.batch
    def wrong(xs):
        return result

    with pytest.raises(dc.DceshError, match="`wrong` was given 1 items"):
        wrong(0)


def test_mistakes_name_their_fix():
    with pytest.raises(TypeError, match=r"under any @dc\.at"):
        dc.batch()(dc.at("A")(lambda xs: xs))
    with pytest.raises(TypeError, match="named parameters"):
        dc.batch()(lambda *xs: xs)
    with pytest.raises(ValueError, match="1 or more"):
        dc.batch(0)
    with pytest.raises(TypeError, match="missing a required argument"):
        invert()


def test_parmap_names_the_item_and_can_return_any_error_but_its_own_timeout(net):
    length = dc.at("workers")(len)
    with pytest.raises(TypeError) as raised:
        dc.parmap(length, ["a", 10**100])
    assert raised.value.__notes__[0].startswith("in item 1 of parmap: 1000")
    assert len(raised.value.__notes__[0]) < 80
    results = dc.parmap(length, [threading.Lock(), "ab", 3], return_exceptions=True)
    assert list(map(type, results)) == [dc.TransferError, int, TypeError]
    wait = dc.at("A")(lambda seconds: threading.Event().wait(seconds))
    with pytest.raises(TimeoutError), dc.timeout(0.1):
        dc.parmap(wait, [100], return_exceptions=True)
