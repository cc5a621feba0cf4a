"""`status`, and what a network with no name has of `shared` and `start`."""

import json
import os
import threading

import psutil
import pytest

import dcesh_ray as dc
from tests.waiting import eventually


@dc.at("B")
def spin():
    while True:
        pass


@dc.at("A")
def relay():
    return spin()


def test_status_shows_what_runs_where_and_what_it_waits_for(net):
    job = dc.submit(relay)
    eventually(lambda: net.status()["B"]["calls"])
    status = net.status()
    job.cancel()
    (waiting,), (spinning,) = status["A"]["calls"], status["B"]["calls"]
    line = relay.__wrapped__.__code__.co_firstlineno + 2
    assert (waiting["function"], waiting["line"], waiting["waits_for"]) == ("relay", line, "B")
    assert (spinning["function"], spinning["waits_for"]) == ("spin", None)
    assert [status[name]["state"] for name in "ABC"] == ["busy", "busy", "idle"]
    assert status["C"]["pid"] == dc.at("C")(os.getpid)() and status["C"]["memory"] > 10**7
    assert json.loads(json.dumps(status)) == status
    assert "relay" in repr(status)


def test_the_table_escapes_the_users_text(net):
    def wait(event):
        event.wait()

    wait.__name__ = "<b>\x1b[2J"
    job = dc.submit(dc.at("A")(wait), dc.ref(threading.Event()))
    status = eventually(lambda: (found := net.status())["A"]["calls"] and found)
    job.cancel()
    assert "&lt;b&gt;" in status._repr_html_() and "\x1b" not in repr(status)


@pytest.mark.needs_processes("signals")
def test_a_frozen_node_is_unreachable_and_holds_up_neither_status_nor_stats(net):
    process = psutil.Process(dc.at("C")(os.getpid)())
    process.suspend()
    try:
        assert net.status()["C"]["state"] == "unreachable"
        assert {"A", "C"} & net.stats().keys() == {"A"}
    finally:
        process.resume()


def test_shared_and_start_work_with_no_name(net):
    net.shared["config"] = config = {"rate": 1, "report": print}
    assert net.shared["config"] == config and net.shared["config"] is not config
    job = net.start("nap", dc.at("A")(lambda n: threading.Event().wait(n)), 1000)
    assert (net.shared["nap"] is job, list(net.shared)) == (True, ["config", "nap"])
    with pytest.raises(dc.DceshError, match="`nap` is a job that is still running"):
        net.start("nap", int)
    job.cancel()
    assert net.start("nap", int, "3").result() == 3
    net.shared.clear()
    with pytest.raises(KeyError):
        net.shared["nap"]
