"""The jobs that a script leaves behind: it waits for them, and shows their unread errors."""

import asyncio
import os
import signal
import textwrap
import threading

import pytest

import dcesh_ray as dc
from tests import processes
from tests.twice import environment_for
from tests.waiting import eventually

PRELUDE = """
import atexit, sys, threading, time
import dcesh_ray as dc

@dc.at("db")
def save(what):
    time.sleep(0.1)
    print("saved", what, flush=True)

@dc.at("db")
def fail(what):
    raise ValueError(what)

@dc.at("slow")
def forever():
    dc.ref(threading.Event()).wait()
"""


def script(code):
    return processes.python(PRELUDE + textwrap.dedent(code))


def run(code):
    return processes.run(script(code), env=os.environ | {"DCESH_IN_PROCESS": "1"})


def test_the_end_of_a_script_waits_for_all_the_work_that_it_has_set_off(address):
    code = """
        @dc.at("edge")
        def pass_on():
            dc.submit(save, "by a locus")
            dc.submit(fail, "dropped on a locus")
            global kept
            kept = dc.submit(fail, "kept on a locus")

        def after_main():
            threading.main_thread().join()
            dc.submit(save, "by a thread")

        dc.submit(save, "first").add_done_callback(lambda _: dc.submit(save, "by a callback"))
        dc.Executor("db").submit(save, "by an executor")
        dc.submit(lambda: time.sleep(0.1) or pass_on())
        threading.Thread(target=after_main).start()
        unread, read = dc.submit(fail, "kept"), dc.submit(fail, "read")
        read.exception()
    """
    done = processes.run(script(code), env=environment_for(address))
    saved = ["by a callback", "by a locus", "by a thread", "by an executor", "first"]
    assert sorted(done.stdout.splitlines()) == [f"saved {what}" for what in saved]
    errors = sorted(line for line in done.stderr.splitlines() if line.startswith("ValueError"))
    assert errors == [
        f"ValueError: {it}" for it in ("dropped on a locus", "kept", "kept on a locus")
    ]
    assert done.returncode == 0 and "cancelled" not in done.stderr


def test_a_script_that_raises_waits_too_and_before_its_exit_hooks():
    done = run("dc.submit(save, 1); atexit.register(print, 'hook'); 1 / 0")
    assert (done.returncode, done.stdout) == (1, "saved 1\nhook\n")


def test_a_script_that_ctrl_c_ends_cancels_its_jobs():
    done = run("dc.submit(forever); raise KeyboardInterrupt")
    assert "cancelled a job of `forever` on `slow`" in done.stderr


def test_a_long_wait_is_announced_and_ctrl_c_ends_it():
    environment = os.environ | {"DCESH_IN_PROCESS": "1"}
    with processes.running(script("dc.submit(forever)"), env=environment) as process:
        assert "waiting for a job of `forever` on `slow`" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        (line,) = process.communicate(timeout=20)[1].splitlines()
    assert "cancelled a job of `forever`" in line


def test_streams_started_jobs_and_daemon_threads_do_not_hold_the_exit():
    code = """
        @dc.at("slow")
        def endless():
            while True:
                yield

        def keep_submitting(nap=dc.at("db")(time.sleep)):
            job = dc.submit(nap, 0.01)
            while True:
                job, earlier = dc.submit(nap, 0.01), job
                earlier.result()

        dc.connect().start("server", forever)
        items = dc.stream(endless())
        threading.Thread(target=keep_submitting, daemon=True).start()
        save(1)
    """
    assert run(code).returncode == 0


@pytest.mark.parametrize(
    ("error", "waits"), [(None, True), (ValueError, True), (KeyboardInterrupt, False)]
)
def test_a_with_block_waits_unless_it_is_interrupted(error, waits):
    go = dc.ref(threading.Event())
    try:
        with dc.connect(["A"], in_process=True):
            job = dc.submit(dc.at("A")(lambda: go.wait(0.05 if waits else None)))
            if error:
                raise error
    except (ValueError, KeyboardInterrupt):
        pass
    assert job.done() and job.cancelled() != waits


@dc.at("A")
def fail(text):
    raise ValueError(text)


def shown_until_now(capsys):
    """Drop one more failing job, and give what has been shown by the time that its error has."""
    seen = []
    dc.submit(fail, "the last")
    eventually(lambda: seen.append(capsys.readouterr().err) or "r: the last" in "".join(seen))
    return [line for line in "".join(seen).splitlines() if line.startswith("ValueError")][:-1]


def test_the_error_of_a_dropped_job_is_shown_once(net, capsys):
    dc.submit(fail, "unread")
    assert shown_until_now(capsys) == ["ValueError: unread"]


def test_an_error_that_has_been_read_anywhere_is_not_shown(net, capsys):
    async def wait():
        await dc.submit(fail, "awaited")

    dc.submit(fail, "asked for").exception()
    with pytest.raises(ValueError):
        asyncio.run(wait())
    with pytest.raises(ValueError):
        list(dc.Executor("A").map(fail, ["mapped"]))
    dc.at("B")(lambda job: job.exception() and None)(dc.submit(fail, "passed on"))
    net.stats()
    assert shown_until_now(capsys) == []
