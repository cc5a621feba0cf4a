"""The scheduler alone, with no node."""

import contextvars
import threading

import pytest

from dcesh_ray.scheduler import Cancelled, Scheduler, Task, Timers, current_task
from dcesh_ray.scheduler.chains import branch_of, job_of, new_chain
from dcesh_ray.scheduler.locks import Lock, RLock

VARIABLE = contextvars.ContextVar("variable", default="unset")


class Call(Task):
    outcome = None

    def __init__(self, scheduler, action, chain=()):
        super().__init__(scheduler, scheduler.home, (), chain or new_chain(), None)
        self.work = action
        self.schedule()
        settle(scheduler)

    def end(self, value, error):
        self.outcome = error or value

    def go_on(self):
        self.wake()
        settle(self.scheduler)


def settle(scheduler):
    while not scheduler.home.is_idle():
        scheduler.home.step()


def pause():
    current_task().pause()


@pytest.fixture
def scheduler():
    return Scheduler(None, Timers().later)


def test_a_task_that_waits_leaves_its_thread_to_the_next(scheduler):
    first = Call(scheduler, lambda: pause() or "first")
    assert (first.outcome, Call(scheduler, lambda: "second").outcome) == (None, "second")
    first.go_on()
    assert first.outcome == "first"


def test_a_cancelled_task_unwinds_from_where_it_waits(scheduler):
    task = Call(scheduler, pause)
    task.cancel()
    settle(scheduler)
    assert isinstance(task.outcome, Cancelled)


def test_a_variable_is_seen_by_its_chain_while_it_waits_and_never_by_another(scheduler):
    setter = Call(scheduler, lambda: VARIABLE.set("set") and pause())
    chains = (setter.chain, branch_of(setter.chain), job_of(setter.chain), new_chain())
    seen = [Call(scheduler, VARIABLE.get, chain).outcome for chain in chains]
    assert seen == ["set", "set", "unset", "unset"]
    setter.go_on()
    assert Call(scheduler, VARIABLE.get).outcome == "unset"


@pytest.mark.parametrize("kind", [Lock, RLock])
def test_waiters_get_a_lock_in_the_order_in_which_they_came(scheduler, kind):
    lock, order = kind(), []

    def turn(n):
        with lock:
            order.append(n)
            pause()

    calls = [Call(scheduler, lambda n=n: turn(n)) for n in range(4)]
    for n, call in enumerate(calls):
        assert order == list(range(n + 1))
        call.go_on()
    assert not lock.locked()


@pytest.mark.parametrize("kind", [Lock, RLock])
def test_the_locks_refuse_what_pythons_own_refuse(kind):
    lock = kind()
    with pytest.raises(RuntimeError):
        lock.release()
    with pytest.raises(ValueError, match="non-blocking"):
        lock.acquire(False, 1)
    assert isinstance(lock, type(getattr(threading, kind.__name__)()))


def test_timers_run_in_order_unless_they_are_called_off():
    timers, ran = Timers(), []
    timers.later(0.03, timers.stop)
    timers.later(0.02, lambda: ran.append("last"))
    timers.later(0.01, lambda: ran.append("never"))()
    timers.later(0, lambda: ran.append("first"))
    timers.run()
    assert ran == ["first", "last"]
