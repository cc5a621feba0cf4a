"""What a remote `with` or `acquire` opens is closed, however its caller is stopped."""

import asyncio
import contextlib
import functools
import os
import select
import signal
import sys
import threading
import time

import pytest

import dcesh_ray as dc
from tests.waiting import eventually


class Door:
    def __init__(self):
        self.events = []

    def __enter__(self):
        self.events.append("in")

    def __exit__(self, kind, *_):
        self.events.append(kind and kind.__name__)

    async def __aenter__(self):
        self.__enter__()

    async def __aexit__(self, *details):
        self.__exit__(*details)

    def steps(self):
        with self:
            yield

    async def async_steps(self):
        async with self:
            yield

    def seen(self):
        return list(self.events)


def by_with(lock, body):
    with lock:
        body()


def by_hand(lock, body):
    lock.acquire()
    try:
        body()
    finally:
        lock.release()


def by_async_with(door, body):
    async def main():
        async with door:
            body()

    asyncio.run(main())


def make(kind):
    return dc.at("A")(lambda: dc.ref(kind()))()


@contextlib.contextmanager
def a_busy_home(tmp_path):
    """Gives a body that leaves `A` unable to start a call until the block has ended."""
    started, free = tmp_path / "started", tmp_path / "free"

    @dc.at("A")
    def occupy():
        started.touch()
        eventually(free.exists)

    jobs = []

    def body():
        threading.Thread(target=lambda: jobs.append(dc.submit(occupy))).start()
        eventually(started.exists)

    try:
        yield body
    finally:
        free.touch()
        eventually(lambda: jobs).pop().result(20)


def cancel_while_it_closes(net, use, obj, tmp_path):
    with a_busy_home(tmp_path) as body:
        job = dc.submit(use, obj, body)
        eventually(lambda: (tmp_path / "started").exists())
        eventually(lambda: len(net._node.outgoing.users_calls()) == 2)
        assert job.cancel()
        net.stats()  # its answer shows that the CANCEL has arrived


@pytest.mark.parametrize("use", [by_with, by_hand])
@pytest.mark.parametrize("kind", ["Lock", "RLock", "Semaphore"])
def test_a_release_that_is_cancelled_before_it_starts_still_runs(net, tmp_path, use, kind):
    lock = dc.at("A")(lambda: dc.ref(getattr(threading, kind)()))()
    cancel_while_it_closes(net, use, lock, tmp_path)
    assert lock.acquire(timeout=20)


@pytest.mark.parametrize("use", [by_with, by_async_with])
def test_so_does_an_exit(net, tmp_path, use):
    door = make(Door)
    cancel_while_it_closes(net, use, door, tmp_path)
    eventually(lambda: door.seen() == ["in", None])


@pytest.mark.parametrize("is_async", [False, True])
def test_the_generator_of_a_context_manager_is_closed_though_it_is_kept(net, tmp_path, is_async):
    door = make(Door)
    if is_async:
        use, manager = by_async_with, contextlib.asynccontextmanager(door.async_steps)()
    else:
        use, manager = by_with, contextlib.contextmanager(door.steps)()
    cancel_while_it_closes(net, use, manager, tmp_path)
    eventually(lambda: door.seen() == ["in", "GeneratorExit"])


@pytest.mark.parametrize("use", [by_with, by_hand])
def test_a_lock_is_released_after_the_time_is_up(net, use):
    lock = dc.at("A")(lambda: dc.ref(threading.Lock()))()
    with dc.timeout(1):
        use(lock, lambda: time.sleep(1.1))
    assert not lock.locked()


def test_an_async_block_is_left_after_the_time_is_up(net):
    door = make(Door)
    with dc.timeout(1):
        by_async_with(door, lambda: time.sleep(1.1))
    assert door.seen() == ["in", None]


@pytest.mark.parametrize("name", ["__aenter__", "acquire"])
def test_an_async_lock_that_is_won_as_its_waiter_is_cancelled_is_released(net, name):
    lock = make(asyncio.Lock)

    async def main():
        for turn in range(30):
            taking = asyncio.create_task(getattr(lock, name)())
            await asyncio.sleep(0)
            time.sleep(turn / 10_000)
            taking.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await taking
                lock.release()
            await asyncio.wait_for(lock.acquire(), 20)
            lock.release()

    asyncio.run(main())
    assert not lock.locked()


def test_an_enter_that_is_cancelled_as_it_ends_is_undone(net, tmp_path):
    ending = tmp_path / "ending"

    def linger(frame, event, _):
        if frame.f_code.co_name == "end":
            sys.setprofile(None)
            ending.touch()
            select.select([], [], [], 1)

    class Lingering(Door):
        def __enter__(self):
            sys.setprofile(linger)

    door = make(Lingering)
    job = dc.submit(by_with, door, int)
    eventually(ending.exists)
    job.cancel()
    eventually(lambda: len(door.seen()) == 1)


def test_a_wait_that_is_cut_short_has_its_lock_again_before_the_block_is_left(net):
    condition = dc.at("A")(lambda: dc.ref(threading.Condition()))()
    with pytest.raises(TimeoutError), condition:
        holder = dc.submit(dc.at("B")(by_with), condition, dc.anywhere(lambda: time.sleep(1)))
        with dc.timeout(0.5):
            condition.wait()
    holder.result(20)
    dc.submit(by_with, condition, int).result(20)


def test_a_lock_is_released_though_its_cancelled_winner_has_dropped_the_ref(net):
    lock = dc.ref(threading.Lock())
    enter = dc.at("B")(lambda lock, n: by_with(lock, lambda: time.sleep(0.001)))
    for turn in range(1, 60):
        with contextlib.suppress(TimeoutError), dc.timeout(turn / 4000):
            dc.parmap(functools.partial(enter, lock), range(4))
        assert lock.acquire(timeout=20)
        lock.release()


def test_a_caller_that_swallows_its_cancellation_still_leaves_the_block(net):
    door, inside = make(Door), threading.Event()

    def body():
        with contextlib.suppress(BaseException):
            dc.at("B")(lambda tell: tell() or threading.Event().wait(60))(lambda: inside.set())

    job = dc.submit(by_with, door, body)
    assert inside.wait(20) and job.cancel()
    eventually(lambda: len(door.seen()) == 2)


def test_an_exit_that_never_ends_is_cancelled_at_last(net):
    class Stuck(Door):
        def __exit__(self, *_):
            dc.at("B")(abs)(0)
            self.events.append("leaving")
            try:
                dc.at("B")(lambda: threading.Event().wait(100))()
            finally:
                self.events.append("stopped")

    door = make(Stuck)
    job = dc.submit(by_with, door, int)
    eventually(lambda: "leaving" in door.seen())
    job.cancel()
    eventually(lambda: "stopped" in door.seen(), 30)


@pytest.mark.needs_processes("deaths")
def test_the_blocks_of_a_lost_node_are_left_and_those_of_others_are_not(ray_address):
    @dc.at("B")
    def die_inside(door, lock):
        by_with(door, int)
        with lock, door:
            os.kill(os.getpid(), signal.SIGKILL)

    with dc.connect(["A", "B"]):
        door, lock = make(Door), dc.at("A")(lambda: dc.ref(threading.Lock()))()
        with door:
            with pytest.raises(dc.NodeLostError):
                die_inside(door, lock)
            assert lock.acquire(timeout=20)
            eventually(lambda: len(door.seen()) == 5)
        assert door.seen() == ["in", "in", None, "in", "NodeLostError", None]
