"""Cancelling unwinds the whole chain, and leaves the nodes as they were."""

import asyncio
import concurrent.futures as futures
import contextlib
import os
import queue
import select
import signal
import sys
import threading
import time

import pytest

import dcesh_ray as dc
from dcesh_ray.scheduler import current_task
from tests import processes
from tests.waiting import eventually

MODEL = []


@dc.at("B")
def spin(note, body):
    try:
        note("spinning")
        body()
    finally:
        note("B unwound")


@dc.at("A")
def relay(note, body):
    try:
        spin(note, body)
    finally:
        note("A unwound")


def fib(n):
    return n if n < 2 else fib(n - 1) + fib(n - 2)


def tight():
    while True:
        pass


def stubborn():
    with contextlib.suppress(BaseException):
        tight()
    tight()


def chatty():
    echo = dc.at("C")(lambda x: x)
    while True:
        echo([tight])


def loud():
    while True:
        print(end="x")


async def dozing():
    await asyncio.sleep(1000)


async def restless():
    async def child():
        while True:
            await asyncio.sleep(0)

    await asyncio.gather(child(), child())


async def hogging():
    tight()


def on_a_queue():
    queue.Queue().get()


def on_an_event():
    threading.Event().wait(1000)


def on_a_future():
    futures.Future().result()


BODIES = (tight, stubborn, chatty, loud, dozing, restless, hogging)
BODIES += (on_a_queue, on_an_event, on_a_future)
ENDLESS = {f.__name__: dc.anywhere(f) for f in BODIES}
ENDLESS["recursive"] = dc.anywhere(lambda: fib(100))
ENDLESS["waiting for a job"] = dc.anywhere(lambda: dc.submit(dc.at("C")(tight)).result())


def unwinds(notes):
    eventually(lambda: sorted(notes) == ["A unwound", "B unwound", "spinning"], seconds=5)


@pytest.mark.parametrize("name", ENDLESS)
def test_cancelling_a_job_unwinds_every_node_and_they_keep_their_state(net, name):
    size = dc.at("B")(lambda: MODEL.append(1) or len(MODEL))
    before, notes = size(), []
    job = dc.submit(relay, notes.append, ENDLESS[name])
    eventually(lambda: notes)
    time.sleep(0.15)
    assert job.running()
    assert job.cancel()
    with pytest.raises(futures.CancelledError):
        job.result()
    assert futures.wait([job], timeout=0).done == {job}
    unwinds(notes)
    assert (size(), dc.at("C")(int)()) == (before + 1, 0)


def test_an_endless_dcesh_loop_is_cancelled(net):
    notes = []
    loop = net.run("let rec loop n @ B = loop(n + 1) in {λ(). loop(0)} @ B")
    job = dc.submit(relay, notes.append, loop)
    eventually(lambda: notes)
    time.sleep(0.1)
    job.cancel()
    unwinds(notes)


def test_ctrl_c_unwinds_the_chain_and_leaves_other_jobs_alone(net):
    notes, go = [], threading.Event()
    handler = signal.getsignal(signal.SIGINT)
    other = dc.submit(dc.at("A")(lambda f: f()), dc.at("main")(lambda: time.sleep(0.5) or "fine"))

    def note(text):
        notes.append(text)
        if not go.is_set():
            go.set()
            threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()

    with pytest.raises(KeyboardInterrupt):
        relay(note, ENDLESS["tight"])
    unwinds(notes)
    assert other.result() == "fine"
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_at_any_moment_leaves_the_network_whole(net):
    apply = dc.at("A")(lambda f, x: f(x))
    for delay in range(40):
        timer = threading.Timer(0.002 + delay / 5000, os.kill, [os.getpid(), signal.SIGINT])
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while True:
                assert apply(lambda x: [x], delay) == [delay]
        timer.join()
    assert apply(abs, -1) == 1


def test_a_thread_that_is_being_started_does_not_get_its_starters_cancellation(net):
    @dc.at("A")
    def start_threads(tell):
        tell()
        while True:
            threading.Thread(target=int).start()

    for _ in range(60):
        started = threading.Event()
        job = dc.submit(start_threads, lambda started=started: started.set())
        assert started.wait(20)
        time.sleep(0.003)
        job.cancel()
    assert dc.submit(dc.at("A")(abs), -1).result(20) == 1


def test_a_failed_sibling_cancels_the_others(net):
    notes = []

    def item(n):
        if n:
            return relay(notes.append, ENDLESS["tight"])
        while not notes:
            dc.at("C")(time.sleep)(0.01)
        raise KeyError(n)

    with pytest.raises(KeyError):
        dc.parmap(item, range(2))
    unwinds(notes)


def test_the_caller_of_code_that_is_stuck_in_c_is_freed_at_once(net):
    notes = []
    job = dc.submit(relay, notes.append, dc.anywhere(lambda: select.select([], [], [], 1.5)))
    eventually(lambda: notes)
    time.sleep(0.2)
    job.cancel()
    eventually(lambda: "A unwound" in notes)
    assert "B unwound" not in notes
    unwinds(notes)


def test_a_call_that_is_cancelled_before_it_starts_never_runs(net):
    add = dc.at("C")(lambda: MODEL.append(1) or len(MODEL))
    before = add()
    busy, queued = dc.submit(dc.at("C")(tight)), dc.submit(add)
    queued.cancel()
    busy.cancel()
    assert add() == before + 1


@pytest.mark.parametrize("body", ["tight", "chatty", "dozing"])
def test_ctrl_c_arrives_as_a_keyboard_interrupt_whose_handler_runs_to_its_end(net, body):
    notes = []

    @dc.at("B")
    def train(note, work):
        try:
            note("started")
            work()
        except KeyboardInterrupt:
            for _ in range(30):
                time.sleep(0.01)
            note("saved")

    def note(text):
        notes.append(text)
        if text == "started":
            threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()

    with pytest.raises(KeyboardInterrupt):
        dc.at("A")(lambda *args: train(*args))(note, ENDLESS[body])
    eventually(lambda: notes == ["started", "saved"])


@pytest.mark.parametrize("way", ["call", "parmap"])
def test_ctrl_c_that_comes_as_a_call_is_sent_is_still_a_keyboard_interrupt(net, way):
    notes = []

    @dc.at("B")
    def train(note):
        def interrupt(frame, event, _):
            if frame.f_code.co_qualname == "Continuation.send":
                sys.setprofile(None)
                task.is_interrupted = True
                task.cancel()

        task, echo = current_task(), dc.at("C")(lambda x: x)
        try:
            sys.setprofile(interrupt)
            echo(1) if way == "call" else dc.parmap(echo, [1])
        except KeyboardInterrupt:
            note("saved")

    job = dc.submit(train, notes.append)
    eventually(lambda: notes == ["saved"], 5)
    job.cancel()


@pytest.mark.needs_processes("takeover")
def test_a_script_that_ends_on_ctrl_c_lets_the_handler_finish(ray_address, tmp_path):
    script = f"""
        import os, pathlib, signal, time, dcesh_ray as dc
        dc.connect(["gpu"], address={ray_address!r})
        @dc.at("gpu")
        def train(driver):
            try:
                os.kill(driver, signal.SIGINT)
                time.sleep(100)
            except KeyboardInterrupt:
                time.sleep(2)
                pathlib.Path({str(tmp_path / "saved")!r}).touch()
        train(os.getpid())
    """
    assert "`gpu` is still handling Ctrl-C" in processes.run(processes.python(script)).stderr
    assert (tmp_path / "saved").exists()
