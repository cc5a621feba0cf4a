"""Work that is safe to repeat, and nodes that are lost by silence."""

import os
import signal
import socket
import time

import numpy as np
import psutil
import pytest

import dcesh_ray as dc
from dcesh_ray.transports.ray.internals.parts import release
from tests.processes import survivors
from tests.waiting import eventually

pytestmark = pytest.mark.needs_processes("deaths")


@pytest.fixture(scope="module")
def mortal(ray_address):
    loci = {
        "pool": {"replicas": 2, "max_restarts": -1},
        "one": {"max_restarts": -1},
        "watched": {"lost_after": 3},
    }
    with dc.connect({"loci": loci}) as network:
        yield network


def dies_at_first(times, attempts):
    attempts.append(1)
    if len(attempts) <= times:
        os._exit(1)
    return len(attempts)


def test_a_parmap_gives_the_right_list_while_replicas_are_killed_under_it(mortal):
    square, killed = dc.at("pool", retries=3)(lambda n: n * n), []
    pids = [dc.at(replica)(os.getpid)() for replica in dc.loci("pool")]

    def items():
        for n in range(10_000):
            if n in (2000, 6000):
                killed.append(os.kill(pids.pop(), signal.SIGKILL))
            yield n

    assert dc.parmap(square, items()) == [n * n for n in range(10_000)]
    assert len(killed) == 2


def test_a_call_goes_to_the_restarted_locus_as_often_as_it_may(mortal):
    assert dc.at("one", retries=1)(dies_at_first)(1, dc.ref([])) == 2
    attempts = []
    with pytest.raises(dc.NodeLostError, match=r"crashed.*process \d+ on ") as lost:
        dc.at("one", retries=1)(dies_at_first)(2, dc.ref(attempts))
    assert (len(attempts), socket.gethostname() in str(lost.value)) == (2, True)


def test_the_users_exception_is_never_retried_not_even_a_loss_elsewhere(mortal):
    @dc.at("pool", retries=5)
    def fails(attempts):
        attempts.append(1)
        raise dc.NodeLostError("elsewhere")

    attempts = []
    with pytest.raises(dc.NodeLostError, match="elsewhere"):
        fails(dc.ref(attempts))
    assert attempts == [1]


def test_a_large_result_that_is_lost_with_its_node_is_made_again(mortal):
    @dc.at("one", retries=1)
    def large(_):
        return os.getpid(), np.ones(100_000)

    def items():
        yield 0
        eventually(lambda: not mortal.stats()["driver"]["continuations"])
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: dc.at("one", retries=1)(os.getpid)() != pid)

    pid = dc.at("one")(os.getpid)()
    assert dc.parmap(large, items())[0][1].sum() == 100_000


def test_a_frozen_node_is_lost_after_its_time_and_one_that_computes_is_not(mortal):
    @dc.at("watched")
    def spin(seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            pass
        return os.getpid()

    process = psutil.Process(spin(4))
    process.suspend()
    try:
        with pytest.raises(dc.NodeLostError, match=r"silent for 3 s \(`lost_after`\)"):
            spin(0)
        if release() < (2, 61):  # an older Ray only asks a process to end
            process.resume()
        assert survivors([process]) == []
    finally:
        if process.is_running():
            process.kill()


@pytest.mark.parametrize("retries", [-2, 1.5, "3", True, None])
def test_retries_is_a_whole_number(retries):
    with pytest.raises((TypeError, ValueError), match="retries is"):
        dc.at("A", retries=retries)


def test_minus_one_is_no_limit_as_in_ray(mortal):
    assert dc.at("one", retries=-1)(dies_at_first)(2, dc.ref([])) == 3
