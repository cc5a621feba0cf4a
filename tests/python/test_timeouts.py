"""`with dc.timeout(seconds)`."""

import asyncio
import threading
import time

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
