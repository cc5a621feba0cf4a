"""Rebuilt and durable objects whose nodes are killed, frozen and told to end."""

import concurrent.futures.thread
import os
import random
import runpy
import signal
import threading
import time

import numpy as np
import pytest

import dcesh_ray as dc
from tests.examples import EXAMPLES
from tests.waiting import eventually

LOCI = {
    "one": {"max_restarts": -1},
    "pool": {"replicas": 2, "max_restarts": -1},
    "lazy": {"max_restarts": -1, "checkpoint_interval": 1000},
    "once": None,
}


@pytest.fixture
def net(ray_address, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp() / "restarts"
    return dc.connect({"storage_path": folder, "loci": LOCI})


def kill(net, locus, how=signal.SIGKILL):
    """End the locus's node, and wait until its death is known."""
    node_id = net._node.roster.nodes[locus]
    os.kill(dc.at(locus)(os.getpid)(), how)
    eventually(lambda: node_id in net._node.roster.dead, 30)


class Counter:
    count = 0

    def bump(self, then=None):
        self.count += 1
        return (self.count, os.getpid()) if then is None else then()

    def fit(self, on_step):
        while self.count < 6:
            self.count += 1
            on_step(self.count, os.getpid())
            dc.checkpoint()
        return self.count

    def spin(self, on_start):
        on_start()
        while True:
            self.count += 1
            dc.checkpoint()

    def die_after_the_save(self, result):
        self.count += 1
        # This replaces only the sending of the reply, which comes after the write.
        dc.handles.current_node().post.send = lambda *_: os._exit(1)
        return np.ones(10**6) if result == "large" else (lambda: 1) if result == "pointer" else 7


def test_a_counter_counts_each_call_once_through_kills(net):
    counter, seen, pids = dc.durable("kills", dc.at("one", retries=9)(Counter)), [], set()
    while len(pids) < 4:
        for count, pid in dc.parmap(counter.bump, [None] * 20):
            seen.append(count)
            if pid not in pids and len(pids := pids | {pid}) < 4:
                threading.Timer(random.uniform(0.05, 0.2), os.kill, (pid, 9)).start()
    assert seen == list(range(1, len(seen) + 1))


@pytest.mark.heavy
def test_without_retries_a_cut_off_call_gives_its_saved_result_or_leaves_no_trace(net):
    counter = dc.durable("no retries", dc.at("one")(Counter))
    with pytest.raises(dc.NodeLostError, match="left no trace in `no retries`"):
        counter.bump(dc.anywhere(lambda: os._exit(1)))
    assert counter.die_after_the_save("large").sum() == 10**6
    with pytest.raises(dc.NodeLostError, match="was saved, but its result pointed into"):
        counter.die_after_the_save("pointer")
    assert counter.count == 2


def test_a_call_that_a_callbacks_call_has_partly_saved_is_not_run_again(net):
    counter, given = dc.durable("nested", dc.at("one", retries=9)(Counter)), []

    def take_one_and_kill():
        count, pid = counter.bump()
        given.append(count)
        os.kill(pid, 9)

    with pytest.raises(dc.NodeLostError, match="Part of this call may have been saved"):
        counter.bump(take_one_and_kill)
    assert (given, counter.count) == ([2], 2)


def test_a_change_by_a_thread_that_the_ending_node_waits_for_is_saved(ray_address, tmp_path):
    @dc.at("one")
    class Late:
        count = 0

        def start(self):
            def change():
                # An ending node stops its executors just before it joins the user's threads.
                eventually(lambda: concurrent.futures.thread._shutdown, 30)
                self.count = 1

            threading.Thread(target=change).start()

    with dc.connect({"storage_path": tmp_path, "loci": ["one"]}):
        dc.durable("late", Late).start()
    with dc.connect({"storage_path": tmp_path, "loci": ["one"]}, in_process=True):
        assert dc.durable("late", Late).count == 1


def test_a_long_call_goes_on_from_its_checkpoint(net):
    steps = []

    def on_step(step, pid):
        steps.append(step)
        if steps == [1, 2, 3, 4]:
            os.kill(pid, 9)

    assert dc.durable("long", dc.at("pool", retries=1)(Counter)).fit(on_step) == 6
    assert steps == [1, 2, 3, 4, 4, 5, 6]


@pytest.mark.heavy
def test_with_an_interval_a_crash_gives_a_warning_and_sigterm_loses_nothing(net):
    counter, begun = dc.durable("lazy", dc.at("lazy")(Counter)), threading.Event()
    counter.bump()
    kill(net, "lazy")
    with pytest.warns(dc.LostChangeWarning, match="`lazy` has gone back .* up to 1000 s"):
        assert counter.bump()[0] == 1
    kill(net, "lazy", signal.SIGTERM)
    assert counter.count == 1
    job = dc.submit(counter.spin, lambda: begun.set())
    assert begun.wait(20)
    os.kill(net.status()["lazy"]["pid"], signal.SIGTERM)
    assert isinstance(job.exception(60), dc.NodeLostError) and counter.count > 1


def test_a_rebuilt_object_works_for_every_holder_and_a_plain_pointer_says_why_not(net):
    counter, plain = dc.at("one", rebuild=True)(Counter)(), dc.at("one", retries=1)(Counter)()
    use = dc.at("lazy")(lambda counter: lambda: counter.bump()[0])(counter)
    assert (use(), use()) == (1, 2)
    kill(net, "one")
    assert (use(), counter.count) == (1, 1)
    with pytest.raises(dc.NodeLostError, match=r"`one` is back.*`retries`.*rebuild=True.*durable"):
        plain.bump()
    with pytest.raises(dc.NodeLostError, match="has no `max_restarts`"):
        dc.at("once")(os._exit)(1)


@pytest.mark.heavy
def test_a_warm_replica_serves_while_a_new_one_builds_and_its_error_does_not_loop(net, tmp_path):
    @dc.at("pool", rebuild=True)
    def model(folder):
        (folder / f"{os.getpid()} {time.time()}").touch()
        while (folder / "wait").exists():
            time.sleep(0.01)
        assert not (folder / "fail").exists(), "no weights"
        return lambda _: dc.here()

    where = model(tmp_path)
    (tmp_path / "wait").touch(), (tmp_path / "fail").touch()
    kill(net, "pool/0")
    eventually(lambda: where(0) == "pool/1" and len(list(tmp_path.glob("* *"))) == 3, 60)
    assert set(dc.parmap(where, range(50))) == {"pool/1"}
    (tmp_path / "wait").unlink()
    eventually(lambda: "no weights" in str(dc.submit(where, 0).exception()), 30)
    assert sum(bool(dc.submit(where, 0).exception()) for _ in range(20)) > 5
    assert len(list(tmp_path.glob("* *"))) <= 4
    (tmp_path / "fail").unlink()
    eventually(
        lambda: not (job := dc.submit(where, 0)).exception() and job.result() == "pool/0", 30
    )


@pytest.mark.heavy
def test_the_example_resumes(ray_address, capsys):
    runpy.run_path(str(EXAMPLES / "resume.py"), run_name="__main__")
    assert capsys.readouterr().out == "epochs begun: [0, 1, 2, 3, 3, 4, 5]; weight: 3.0\n"
