"""`submit`, `parmap` and pools."""

import asyncio
import concurrent.futures as futures
import itertools
import threading
import time

import pytest

import dcesh_ray as dc
from tests.waiting import eventually

STARTED = []


@dc.at("A")
def echo(value):
    return value


@dc.at("workers")
def nap(seconds):
    time.sleep(seconds)
    return dc.here()


def test_a_job_is_a_future_that_can_be_awaited(net):
    async def wait():
        return await dc.submit(echo, 1), await asyncio.wrap_future(dc.submit(echo, [2]))

    jobs = [dc.submit(echo, value=n) for n in range(5)]
    assert isinstance(jobs[0], futures.Future)
    assert not futures.wait(jobs, timeout=20).not_done
    assert sorted(job.result() for job in futures.as_completed(jobs)) == list(range(5))
    assert asyncio.run(wait()) == (1, [2])
    assert isinstance(dc.submit(dc.at("A")(int), "x").exception(), ValueError)


def test_a_done_callback_may_make_calls(net):
    seen = []
    dc.submit(nap, 0.05).add_done_callback(lambda job: seen.append(echo(job.result())))
    assert eventually(lambda: seen)[0].startswith("workers/")


def test_calls_that_one_thread_submits_start_in_order_though_code_must_load(net):
    functions = [dc.at("B")(lambda n: STARTED.append(n)) for _ in range(5)]
    for n in range(200):
        dc.submit(functions[n % 5], n)
    assert dc.at("B")(lambda: STARTED)() == list(range(200))


def test_a_node_that_waits_for_its_jobs_serves_them_and_their_callbacks(net):
    @dc.at("A")
    def fan_out():
        jobs = [dc.submit(dc.at("B")(lambda n: echo(n)), n) for n in range(3)]
        jobs.append(dc.submit(lambda: 3))
        late = dc.submit(nap, 0.3)
        with pytest.raises(TimeoutError):
            late.result(timeout=0.01)
        futures.wait([late, dc.submit(echo, 0)])
        return sorted(job.result() for job in futures.as_completed(jobs)), late.done()

    assert fan_out() == ([0, 1, 2, 3], True)


def test_a_finished_result_does_not_wait_behind_a_slow_call(net):
    pause = dc.at("C")(time.sleep)
    pause(0)
    quick, slow = dc.submit(pause, 0), dc.submit(pause, 1)
    quick.result()
    assert not slow.done()
    slow.result()


@pytest.mark.needs_processes("takeover")
def test_a_finished_result_does_not_wait_behind_c_code_that_keeps_the_gil(net):
    add_up = dc.at("C")(lambda n: sum(range(n)))
    add_up(0)

    def come_first():
        *quick, slow = [dc.submit(add_up, n) for n in (1, 2, 3, 40_000_000)]
        assert [job.result() for job in quick] == [0, 1, 3]
        is_running = not futures.wait([slow], timeout=0.05).done
        slow.result()
        add_up(0)
        return is_running

    # On a busy machine, the thread that sends them may miss its moment.
    assert any(come_first() for _ in range(4))


def test_parmap_keeps_the_order_takes_any_iterable_and_nests(net):
    @dc.at("workers")
    def row(n):
        return dc.parmap(lambda m: echo(n * m), range(3))

    assert dc.parmap(echo, iter(range(5000))) == list(range(5000))
    assert dc.parmap(row, {1: 0, 2: 0}) == [[0, 1, 2], [0, 2, 4]]
    assert dc.parmap(echo, []) == []


def test_parmap_shows_progress(net, capsys):
    dc.parmap(echo, range(7), progress=True)
    assert "7/7" in capsys.readouterr().err


def test_parmap_starts_no_more_after_a_failure(net):
    items = itertools.count()
    with pytest.raises(ZeroDivisionError):
        dc.parmap(dc.at("A")(lambda n: 1 // (n - 5)), items)
    assert next(items) < 200


def test_one_slow_item_does_not_hold_up_a_share_of_the_rest(net):
    assert dc.loci("workers") == ["workers/0", "workers/1"]
    dc.parmap(nap, [0] * 8)
    slow, *rest = dc.parmap(nap, [1.5] + [0.005] * 30)
    assert slow not in rest
    slow, *rest = [job.result() for job in [dc.submit(nap, s) for s in [1.5] + [0.005] * 30]]
    assert slow not in rest


def test_work_avoids_a_replica_that_is_busy_for_another_node(net):
    started = threading.Event()

    @dc.at("workers/0")
    def hog(note):
        note()
        while True:
            time.sleep(0.01)

    job = dc.submit(dc.at("A")(lambda f: hog(f)), started.set)
    assert started.wait(20)
    time.sleep(0.1)  # for the callback's RET to arrive
    assert {nap(0) for _ in range(4)} == {"workers/1"}
    job.cancel()


def test_a_closure_made_on_a_replica_stays_on_it(net):
    made = dc.parmap(dc.at("workers")(lambda _: (dc.here(), lambda: dc.here())), range(6))
    assert [f() for _, f in made] == [name for name, _ in made]


def test_a_replica_spreads_parallel_work_over_its_pool_and_keeps_plain_calls(net):
    @dc.at("workers")
    def spread():
        return nap(0) == dc.here(), set(dc.parmap(nap, [0.05] * 6))

    assert spread() == (True, {"workers/0", "workers/1"})


def test_more_callers_than_an_actor_has_threads_all_get_their_answers(mode):
    from dcesh_ray.transports.ray.links import THREADS

    count = THREADS + 1

    @dc.at("hub")
    class Barrier:
        def __init__(self):
            self.barrier = asyncio.Barrier(count)

        async def wait(self, name):
            await self.barrier.wait()
            return name

    def meet(barrier):
        return [barrier.wait(dc.here()) for _ in range(5)]

    with dc.connect({"loci": {"hub": None, "crowd": {"replicas": count}}}):
        barrier, names = Barrier(), dc.loci("crowd")
        jobs = [dc.submit(dc.at(name)(meet), barrier) for name in names]
        assert [job.result(timeout=60) for job in jobs] == [[name] * 5 for name in names]
