"""The one wait, in a task and on a thread of the user's."""

import threading

import pytest

from dcesh_ray.scheduler import Cancelled, Scheduler, current_caller, wait_until
from dcesh_ray.scheduler.waiting import Deadline
from tests.scheduler.test_tasks import Call, settle


@pytest.fixture
def timers():
    return []


@pytest.fixture
def scheduler(timers):
    return Scheduler(None, lambda _, action: timers.append(action) or int)


def test_a_task_takes_its_time_from_its_nodes_timers(scheduler, timers):
    task = Call(scheduler, lambda: [wait_until(list, 3600)])
    task.go_on()
    assert task.outcome is None
    timers.pop()()
    settle(scheduler)
    assert task.outcome == [False]


def test_a_wait_ends_with_its_task_unless_it_says_otherwise(scheduler):
    ready = []
    usual = Call(scheduler, lambda: wait_until(ready.copy))
    stubborn = Call(scheduler, lambda: wait_until(ready.copy, obeys_cancel=False))
    usual.cancel()
    stubborn.cancel()
    settle(scheduler)
    assert isinstance(usual.outcome, Cancelled)
    ready.append(True)
    stubborn.go_on()
    assert stubborn.outcome is True


def test_a_wait_obeys_a_timeout_block_unless_it_says_otherwise():
    with Deadline(0.01):
        assert not wait_until(list, 0.03, obeys_timeout=False)
        with pytest.raises(TimeoutError, match=r"0\.01 s"):
            wait_until(list)


@pytest.mark.parametrize("is_announced", [True, False])
def test_a_thread_is_woken_or_polls_before_its_time_is_up(is_announced):
    caller, ready = current_caller(), []
    announce = caller.wake if is_announced else int
    threading.Timer(0.01, lambda: (ready.append(True), announce())).start()
    assert wait_until(ready.copy, 3600, poll=3600 if is_announced else 0.001)
