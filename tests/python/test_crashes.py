"""A crash, the user's or ours, ends one node, and says why."""

import os
import signal

import pytest

import dcesh_ray as dc
from dcesh_ray.handles import current_node
from dcesh_ray.transports.ray.link_watch import cause_of_death


@dc.at("pool")
def square(number):
    if number == 700:
        os.kill(os.getpid(), signal.SIGKILL)
    return number * number


@pytest.mark.needs_processes("deaths")
def test_a_row_that_crashes_its_replica_fails_alone(ray_address):
    with dc.connect({"loci": {"pool": {"replicas": 2}}}):
        jobs = [dc.submit(square, number) for number in range(2000)]
        errors = {n: job.exception() for n, job in enumerate(jobs) if job.exception(60)}
        assert list(errors) == [700] and "this call of `square`" in str(errors[700])
        assert all(job.result() == n * n for n, job in enumerate(jobs) if n != 700)


def break_a_thread(thread):
    node = current_node()
    if thread == "timer":
        node.transport.later(0, lambda: 1 / 0)
    elif thread == "sender":
        node.transport._to_send.put(lambda: 1 / 0)
    else:
        node.scheduler.housekeeper.inbox.put(lambda: 1 / 0)
    dc.Job().result(60)


@pytest.mark.needs_processes("deaths")
@pytest.mark.heavy
def test_an_error_of_ours_ends_its_node_with_the_traceback(ray_address):
    with dc.connect(threads := ["timer", "sender", "housekeeper"]):
        for thread in threads:
            with pytest.raises(dc.NodeLostError, match=r"(?s)itself has failed.*ZeroDivisionError"):
                dc.at(thread)(break_a_thread)(thread)


@pytest.mark.needs_processes("deaths")
@pytest.mark.heavy
def test_an_error_of_ours_in_the_driver_fails_its_calls(ray_address, capfd):
    with dc.connect(["A"]) as net:
        job = dc.submit(dc.at("A")(lambda: dc.Job().result(60)))
        net._node.transport.later(0, lambda: 1 / 0)
        assert "ZeroDivisionError" in str(job.exception(30))
    assert "itself has failed on `driver`" in capfd.readouterr().err
    with dc.connect(["A"]):
        assert dc.at("A")(abs)(-1) == 1


def test_an_error_in_sending_is_no_death():
    from ray import exceptions

    errors = [exceptions.ObjectStoreFullError("full"), MemoryError(), OSError(24, "Too many")]
    assert [cause_of_death(error) for error in errors] == [None] * 3
    assert cause_of_death(exceptions.ActorDiedError()) is not None
