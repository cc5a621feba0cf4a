"""Waits that would block a node's one thread, and async functions in disguise."""

import asyncio
import functools
import threading

import dcesh_ray as dc
from tests.waiting import eventually


def test_asyncio_run_on_a_node_lets_callbacks_in_and_can_be_cancelled(net):
    notes = []

    @dc.at("B")
    async def work(report):
        return report(1)

    @dc.at("A")
    def main(note):
        async def go():
            note(await work(lambda x: x + 1))
            try:
                await asyncio.Event().wait()
            finally:
                note("unwound")

        asyncio.run(go())

    job = dc.submit(main, notes.append)
    eventually(lambda: notes == [2])
    assert dc.submit(dc.at("A")(dc.here)).result(10) == "A"
    job.cancel()
    eventually(lambda: notes == [2, "unwound"])


def test_jobs_take_turns_at_a_ref_to_a_lock(net):
    log = []

    @dc.at("A")
    def turn(lock, note):
        with lock:
            note("in")
            assert not lock.acquire(timeout=0.02)
            note("out")

    lock = dc.ref(threading.Lock())
    for job in [dc.submit(turn, lock, log.append) for _ in range(3)]:
        job.result(10)
    assert log == ["in", "out"] * 3


def test_async_functions_under_decorators_and_on_classes_can_be_awaited(net):
    def logged(function):
        return functools.wraps(function)(lambda *args: function(*args))

    @logged
    async def one():
        return 1

    @dc.at("A")
    class Client:
        @classmethod
        async def create(cls):
            return cls()

        @logged
        async def use(self, callback):
            return await callback()

    async def main():
        client = await Client.create()
        return await dc.at("B")(one)(), await client.use(one)

    assert asyncio.run(main()) == (1, 1)
