"""Finalizers and signal handlers that make remote calls, wherever Python runs them."""

import gc
import os
import signal
import threading
import time
import weakref

import pytest

import dcesh_ray as dc
from tests.waiting import eventually

COUNT = 150


class Knot:
    def __init__(self):
        self.itself = self


def collect():
    """`gc.collect` does nothing, and gives 0, while another thread is in a collection."""
    eventually(lambda: Knot() is not None and gc.collect())


class Closing(Knot):
    def __init__(self, close):
        super().__init__()
        self.close = close

    def __del__(self):
        self.close()


class Littering:
    """Has a finalizer run while it is being packed."""

    def __init__(self, close):
        self.close = close

    def __reduce__(self):
        Closing(self.close)
        collect()
        return int, ()


def by_del(log):
    Closing(lambda: log.append(1))


def by_finalize(log):
    weakref.finalize(Knot(), log.append, 1)


def by_generator(log):
    def steps():
        try:
            yield
        finally:
            log.append(1)

    knot = Knot()
    knot.steps = steps()
    next(knot.steps)


@pytest.mark.parametrize("locus", ["A", "threaded", "driver"])
@pytest.mark.parametrize("litter", [by_del, by_finalize, by_generator])
def test_each_finalizers_call_is_made_once(net, litter, locus):
    log = dc.at("B")(lambda: dc.ref([]))()

    @dc.at(locus)
    def work(litter, _):
        litter(log)
        return dc.at("C")(list)([{} for _ in range(100)])

    with dc.timeout(100):
        dc.parmap(lambda n: work(dc.anywhere(litter), n), range(COUNT))
        dc.at(locus)(collect)()
        eventually(lambda: len(log) == COUNT)


def test_on_top_of_the_users_code_a_finalizer_gets_its_result(net):
    @dc.at("A")
    def work():
        results = []
        collect()
        Closing(lambda: results.append(dc.at("B")(abs)(-1)))
        collect()
        return results

    assert work() == [1]


def test_a_result_that_a_finalizer_cannot_have_is_an_error(net):
    errors, called = [], dc.at("B")(lambda: dc.ref([]))()

    def close():
        try:
            bool(called.append(1))
        except dc.DceshError as error:
            errors.append(str(error))

    dc.at("A")(abs)(Littering(close))
    assert "cannot wait for this remote call" in errors[0]
    eventually(lambda: len(called) == len(errors))


def test_so_is_a_wait_for_a_job(net):
    errors, gate = [], dc.at("B")(lambda: dc.ref(threading.Event()))()
    job = dc.submit(gate.wait)

    def close():
        try:
            job.result(20)
        except dc.DceshError as error:
            errors.append(str(error))

    dc.at("A")(abs)(Littering(close))
    gate.set()
    assert "cannot wait for this remote call" in errors[0]
    assert job.result()


def test_a_signals_handler_can_end_the_call_that_the_driver_waits_for(net):
    stop = dc.at("A")(lambda: dc.ref(threading.Event()))()

    def handle(*_):
        stop.set()
        dc.at("B")(time.sleep)(0.3)

    before = signal.signal(signal.SIGUSR1, handle)
    try:
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGUSR1]).start()
        assert stop.wait()
    finally:
        signal.signal(signal.SIGUSR1, before)
