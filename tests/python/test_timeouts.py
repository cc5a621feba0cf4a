"""`with dc.timeout(seconds)`."""

import asyncio
import threading
import time
from concurrent import futures

import pytest

import dcesh_ray as dc
from tests.waiting import eventually


@dc.at("A")
def forever(note=None):
    try:
        dc.ref(threading.Event()).wait()
    finally:
        if note:
            note("unwound")


async def awaiting():
    await dc.submit(forever)


WAITS = {
    "call": lambda: forever(),
    "parmap": lambda: dc.parmap(forever, [None] * 3),
    "branches": lambda: dc.parmap(lambda _: forever(), range(3)),
    "job": lambda: dc.submit(forever).result(),
    "await": lambda: asyncio.run(awaiting()),
}


@pytest.mark.parametrize("locus", ["driver", "B"])
@pytest.mark.parametrize("how", WAITS)
def test_the_calls_inside_end_with_a_timeout_error(net, locus, how):
    @dc.at(locus)
    def run(wait):
        try:
            with dc.timeout(0.15):
                wait()
        except TimeoutError as error:
            return str(error)

    assert "0.15 s" in run(dc.anywhere(WAITS[how]))


def test_the_far_end_unwinds_and_calls_after_the_block_have_no_limit(net):
    notes = []
    dc.at("A")(lambda f: None)(forever)
    with pytest.raises(TimeoutError), dc.timeout(0.5):
        forever(notes.append)
    eventually(lambda: notes == ["unwound"])
    with dc.timeout(0.1):
        job = dc.submit(dc.at("A")(time.sleep), 0.3)
    assert job.result() is None


def test_timeouts_nest_and_the_nearest_limit_wins(net):
    with pytest.raises(TimeoutError, match=r"0\.4 s"), dc.timeout(0.4):
        with pytest.raises(TimeoutError, match=r"0\.05 s"), dc.timeout(0.05):
            forever()
        with dc.timeout(100):
            forever()


def test_a_job_from_outside_the_block_goes_on(net):
    job = dc.submit(forever)
    with pytest.raises(TimeoutError), dc.timeout(0.05):
        job.result()
    assert job.cancel()


def test_once_the_time_is_up_no_call_starts_but_those_that_tidy_up(net):
    lock, notes = dc.at("A")(lambda: dc.ref(threading.Lock()))(), []
    note = dc.at("B")(lambda f, text: f(text))
    with pytest.raises(TimeoutError), dc.timeout(0.3), lock:
        try:
            time.sleep(0.35)
            note(notes.append, "late")
        finally:
            note(notes.append, "tidy")
    assert (notes, lock.locked()) == (["tidy"], False)


@pytest.mark.parametrize("seconds", [-1, float("nan"), "5", None])
def test_seconds_is_a_number(seconds):
    with pytest.raises((TypeError, ValueError), match="timeout takes"):
        dc.timeout(seconds)


nap = dc.at("A")(lambda seconds: threading.Event().wait(seconds))


@dc.at("A")
def slow_items():
    threading.Event().wait(30)
    yield


async def by_await(job):
    await job


async def by_gather(job):
    await asyncio.gather(job)


async def by_wait(job):
    futures.wait([job])


async def by_as_completed(job):
    list(futures.as_completed([job]))


@pytest.mark.parametrize("wait", [by_await, by_gather, by_wait, by_as_completed])
def test_every_way_to_wait_for_an_earlier_job_obeys_the_time_limit(net, wait):
    async def main():
        with pytest.raises(TimeoutError, match="time limit"), dc.timeout(0.1):
            await wait(job)

    job = dc.submit(nap, 30)
    asyncio.run(main())
    assert not job.done() and job.cancel()


def test_async_for_over_an_earlier_stream_obeys_the_time_limit(net):
    async def main():
        with pytest.raises(TimeoutError, match="time limit"), dc.timeout(0.1):
            await anext(items)

    with dc.stream(slow_items()) as items:
        asyncio.run(main())


def test_remote_blocks_under_a_time_limit_leave_no_timers(net):
    lock = dc.at("A")(lambda: dc.ref(threading.Lock()))()
    before = len(net._node.transport._timers)
    with dc.timeout(1000):
        for _ in range(50):
            with lock:
                pass
    assert len(net._node.transport._timers) < before + 5


def test_very_short_sleeps_end(net):
    @dc.at("A")
    def naps():
        return len([time.sleep(n % 100 * 1e-7) for n in range(10_000)])

    with dc.timeout(60):
        assert naps() == 10_000


def test_a_timeout_can_be_entered_again_nested_and_on_two_threads(net):
    limit, both_inside = dc.timeout(0.05), threading.Barrier(2)

    def time_out(meet=int):
        with pytest.raises(TimeoutError), limit:
            with limit:
                meet()
            forever()
        return dc.at("B")(abs)(-1)

    assert [time_out(), time_out()] == [1, 1]
    with futures.ThreadPoolExecutor(2) as threads:
        assert list(threads.map(time_out, [both_inside.wait] * 2)) == [1, 1]


def test_a_timeout_that_has_been_used_can_be_sent_and_entered_there(net):
    @dc.at("B")
    def time_out(limit):
        try:
            with limit:
                forever()
        except TimeoutError:
            return "timed out"

    limit = dc.timeout(0.05)
    with limit:
        pass
    assert time_out(limit) == "timed out"


def test_a_generator_that_leaves_its_timeout_does_not_lift_its_readers(net):
    def rows():
        with dc.timeout(100):
            yield

    next(started := rows())
    with pytest.raises(TimeoutError), dc.timeout(0.05):
        started.close()
        forever()
