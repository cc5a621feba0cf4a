"""Real actors that die, and networks that close."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

import dcesh_ray as dc
from tests.processes import survivors
from tests.waiting import eventually

pytestmark = pytest.mark.needs_processes("deaths")

STATE = []


@pytest.fixture
def fragile(ray_address):
    loci = {"A": None, "B": {"max_restarts": -1}, "C": None, "pool": {"replicas": 2}}
    with dc.connect({"loci": loci}) as network:
        yield network


def die():
    os._exit(1)


def test_a_loss_deep_in_a_chain_can_be_caught_on_the_way_and_the_locus_comes_back(fragile):
    @dc.at("B")
    def remember(f):
        STATE.append(1)
        return len(STATE), f(), lambda: "former life"

    @dc.at("A")
    def careful():
        try:
            remember(dc.anywhere(die))
        except dc.NodeLostError as error:
            return error.locus, remember(int)[0]

    count, _, stale = remember(int)
    assert careful() == ("B", count + 1)  # The lost call has brought no change back.
    fresh = remember(int)[2]
    with pytest.raises(dc.NodeLostError, match="`B`"):
        stale()
    assert fresh() == "former life"


def test_work_done_only_for_a_killed_node_is_cancelled_and_its_pointers_are_freed(fragile):
    notes = []

    @dc.at("A")
    def spin(note):
        try:
            note("spinning")
            while True:
                pass
        finally:
            note("unwound")

    pid = dc.at("C")(os.getpid)()
    job = dc.submit(dc.at("C")(lambda note: STATE.append(note) or spin(note)), notes.append)
    eventually(lambda: notes)
    os.kill(pid, signal.SIGKILL)
    assert job.exception(timeout=10).locus == "C"
    eventually(lambda: notes == ["spinning", "unwound"])
    with pytest.raises(dc.NodeLostError, match="`C`"):
        dc.at("C")(int)()
    eventually(lambda: fragile.stats()["driver"]["closures"] == 0)
    assert "lost" in fragile._repr_html_()


def test_a_ref_into_a_lost_node_can_still_be_printed_and_removed(fragile):
    items, key = dc.at("B")(lambda: (dc.ref([1]), dc.ref(frozenset([1]))))()
    listed, known = [0, items], {key}
    with pytest.raises(dc.NodeLostError):
        dc.at("B")(die)()
    listed.remove(items)
    known.remove(key)
    assert (listed, known, f"{items}") == ([0], set(), "<ref to list at B>")


def test_a_pool_goes_on_with_its_living_replicas(fragile):
    with pytest.raises(dc.NodeLostError, match="`pool/0`"):
        dc.at("pool/0")(die)()
    assert set(dc.parmap(dc.at("pool")(lambda _: dc.here()), range(10))) == {"pool/1"}


def test_closing_returns_though_a_node_is_stuck_and_later_use_says_it_is_closed(fragile):
    # With one replica left, a second call on the pool has to wait for the stuck one.
    with pytest.raises(dc.NodeLostError):
        dc.at("pool/0")(die)()
    pointer, notes = dc.at("A")(lambda: lambda: 1)(), []

    @dc.at("A")
    def tidy(note):
        try:
            note("started")
            while True:
                pass
        finally:
            note("unwound")

    stuck = dc.submit(dc.at("pool")(lambda f: f("stuck") or time.sleep(1000)), notes.append)
    dc.submit(tidy, notes.append)
    eventually(lambda: len(notes) == 2)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(dc.at("pool")(int))
        time.sleep(0.2)
        fragile.close()
    assert "closed" in str(waiting.exception())
    assert stuck.cancelled()
    assert "unwound" in notes
    for use in (pointer, fragile.stats, lambda: fragile.run("1")):
        with pytest.raises(dc.DceshError, match="closed"):
            use()
    # With no network, a pinned function connects with the defaults, and loci are made as named.
    with pytest.raises(dc.TransferError, match="closed"):
        dc.at("new")(id)(pointer)
    assert dc.at("new")(lambda: dc.at("newer")(dc.here)())() == "newer"
    with dc.connect() as default:
        assert set(default.stats()) == {"driver", "new", "newer"}


def test_a_locus_that_cannot_restart_yet_fails_its_calls_and_comes_back_later(
    ray_address, tmp_path
):
    def answers():
        with suppress(dc.NodeLostError):
            return dc.at("edge")(dc.here)()

    edge = {"max_restarts": 1, "runtime_env": {"env_vars": {"PYTHONPATH": str(tmp_path)}}}
    with dc.connect({"loci": {"edge": edge}}):
        (tmp_path / "greenlet.py").write_text("raise ImportError")
        with pytest.raises(dc.NodeLostError):
            dc.at("edge")(die)()
        with pytest.raises(dc.NodeLostError, match="lacks greenlet"):
            dc.at("edge")(dc.here)()
        (tmp_path / "greenlet.py").unlink()
        assert eventually(answers, 30) == "edge"


def test_closing_needs_no_new_thread_as_an_exiting_python_may_refuse_one(ray_address, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    network = dc.connect(["A"])
    pid = dc.at("A")(os.getpid)()
    actor = psutil.Process(pid)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    network.close()
    assert survivors([actor]) == []


def test_a_death_is_reported_though_a_forked_child_lives_on(fragile):
    def fork():
        if not (child := os.fork()):
            time.sleep(100)
            os._exit(0)
        return child

    child = psutil.Process(dc.at("B")(fork)())
    try:
        with pytest.raises(dc.NodeLostError):
            dc.submit(dc.at("B")(lambda: os.kill(os.getpid(), signal.SIGKILL))).result(timeout=60)
    finally:
        with suppress(psutil.NoSuchProcess):
            child.kill()
