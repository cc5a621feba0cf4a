"""A call has the script's globals as they are, and what it does to them is done in the driver."""

import gc
import threading
import time
import weakref

import pytest

import dcesh_ray as dc
from tests.waiting import eventually

LOOP = " while True: time.sleep(0.01)"
GATE = """
import queue, threading, time
import numpy as np
gate = dc.ref(queue.Queue())
"""


def test_a_change_in_place_and_a_deletion_reach_the_next_call(cell):
    cell("config = {'lr': 0}\ntrain = dc.at('A')(lambda: config['lr'])")
    assert cell("out = [train() for config['lr'] in (1, 2, 1)]") == [1, 2, 1]
    with pytest.raises(NameError, match="config"):
        cell("del config\ntrain()")


def test_a_name_that_the_script_takes_from_the_builtins_is_followed(cell):
    assert cell("f = dc.at('A')(lambda: max(1, 2))\nout = f()") == 2
    assert cell("max = min\nout = f()") == 1


def test_code_that_asks_for_its_globals_has_them_all(net):
    script = {"__name__": "__main__", "limit": 3}
    exec("def f(): globals()['made'] = eval('limit + 1')", script)
    dc.at("A")(script["f"])()
    assert script["made"] == 4


def test_an_argument_that_is_a_global_too_is_one_object(cell):
    cell("rows = []\nf = dc.at('A')(lambda x: (x.append(1), x is rows, len(rows))[1:])")
    assert cell("out = f(rows), rows") == ((True, 1), [1])


def test_a_mutable_default_and_a_decorators_state_are_the_drivers(cell):
    cell("def add(x, seen=[]): seen.append(x); return len(seen)")
    assert cell("out = dc.at('A')(add)(1), add(2), dc.at('B')(add)(3)") == (1, 2, 3)


def test_queued_jobs_keep_their_moment_though_they_overlap_on_one_node(cell):
    cell(GATE + "@dc.at('A')\ndef train(): first = config['lr']; gate.get(); return first, lr")
    cell("config, jobs = {}, []\nfor lr in range(4): config['lr'] = lr; jobs += [dc.submit(train)]")
    cell("for _ in jobs: gate.put(None)")
    assert cell("out = [job.result() for job in jobs]; del jobs") == [(n, n) for n in range(4)]


def test_so_do_the_jobs_that_a_locus_submits(cell):
    cell(GATE + "lr = None\ntrain = dc.at('B')(lambda: (time.sleep(0.02), lr)[1])")
    cell("""@dc.at('A')
def sweep():
    global lr
    jobs = []
    for lr in range(5): jobs.append(dc.submit(train))
    return [job.result() for job in jobs]""")
    assert cell("out = sweep(), lr, train()") == ([0, 1, 2, 3, 4], 4, 4)


def test_a_job_sees_what_its_callback_changes_and_nothing_else_of_the_drivers(cell):
    cell(GATE + "lr, stop = 1, False\ndef check():\n global stop\n stop = True")
    cell("@dc.at('A')\ndef train(check): gate.get(); check(); return lr, stop")
    assert cell("job = dc.submit(train, check); lr = 2; gate.put(0); out = job.result()") == (
        1,
        True,
    )


def test_a_cancelled_call_brings_nothing_back_and_leaves_nothing(cell):
    cell(GATE + "log = []\n@dc.at('A')\ndef work():\n log.append(1); gate.put(0)\n" + LOOP)
    cell("job = dc.submit(work); gate.get(); job.cancel()")
    cell("read = dc.at('A')(lambda: list(log))")
    eventually(lambda: cell("out = dc.at('A')(int)() or read()") == [])
    assert cell("out = log") == []


@pytest.mark.parametrize("value", ["np.ones(200_000)", "{'lock': threading.Lock()}"])
def test_a_value_that_cannot_come_back_stays_and_the_global_is_a_ref(cell, value):
    cell(GATE + f"model = 'old'\n@dc.at('A')\ndef load():\n global model\n model = {value}")
    cell("size = {at: dc.at(at)(lambda: (type(model).__name__, len(model))) for at in 'AB'}")
    kind, size = cell("load(); out = size['A']()")
    assert kind in ("ndarray", "dict")
    assert cell("out = size['B']()[1], len(model)") == (size, size)
    assert "at A>" in cell("out = repr(model)")
    assert cell("model = 'new'; out = size['A'](), size['B']()") == (("str", 3),) * 2


LAZY = """
model, loads = None, []
def predict():
    global model
    if model is None:
        model = {'lock': threading.Lock(), 'on': dc.here()}
        loads.append(dc.here())
    return model['on']
"""


def test_each_locus_loads_its_own_value_for_a_global_that_was_none(cell):
    cell(GATE + LAZY + "def on(loci): return [dc.at(at)(predict)() for at in loci]")
    assert cell("out = on('ABAB'), loads") == (list("ABAB"), ["A", "B"])
    assert cell("model = None; out = on('BA'), loads") == (list("BA"), list("ABBA"))
    cell("model = None; on('AB'); del model")


def test_a_change_that_cannot_come_back_is_an_error_once_and_is_undone(cell):
    cell(GATE + "cache = {}\nfill = dc.at('A')(lambda: cache.update(a=threading.Lock()))")
    with pytest.raises(dc.TransferError, match=r"`cache` on `A`.*lock.*dc\.ref"):
        cell("fill()")
    assert cell("out = dc.at('A')(lambda: len(cache))(), cache") == (0, {})


def test_a_global_that_cannot_be_copied_is_named(cell):
    with pytest.raises(dc.TransferError, match=r"the global `db`, which `use` uses.*dc\.ref"):
        cell(GATE + "db = [threading.Lock()]\n@dc.at('A')\ndef use(): return len(db)\nuse()")
    assert cell("db.clear(); out = use()") == 0


def test_the_driver_lets_go_of_a_value_that_it_has_rebound(cell):
    cell("class Big: pass\nbig = Big(); dc.at('A')(lambda: bool(big))()")
    held = weakref.ref(cell("out = big"))
    cell("big = out = None")
    eventually(lambda: gc.collect() >= 0 and held() is None)


def test_one_notice_names_a_value_whose_comparison_takes_most_of_the_time(capfd):
    script = {"__name__": "__main__", "table": [{"n": n} for n in range(30_000)]}
    size, said, deadline = dc.at("A")(eval("lambda: len(table)", script)), "", time.monotonic() + 60
    with dc.connect(["A"], in_process=True):
        while not said and time.monotonic() < deadline:
            size()
            said += capfd.readouterr().err
        for _ in range(20):
            size()
    (line,) = (said + capfd.readouterr().err).splitlines()
    assert all(word in line for word in ("`table`", "dc.broadcast", "dc.ref", "pinned class"))


@pytest.mark.parametrize("look_up", ["eval(name)", "globals()[name]"])
def test_a_global_is_found_by_its_name_beside_one_that_cannot_be_copied(net, look_up):
    script = {"__name__": "__main__", "dc": dc, "lock": threading.Lock(), "rate": 1}
    exec(f"read = dc.at('A')(lambda name: {look_up})", script)
    assert script["read"]("rate") == 1
    script["rate"] = 2
    assert script["read"]("rate") == 2
    with pytest.raises((NameError, KeyError), match="lock"):
        script["read"]("lock")


@pytest.mark.parametrize("call", ["keep(rows)", "relay(keep, rows)", "keep([rows][0])"])
def test_a_globals_new_value_is_the_object_that_a_callback_has_kept(cell, call):
    cell("rows, kept = [], []\nrelay = dc.at('B')(lambda f, x: f(x))")
    cell(f"@dc.at('A')\ndef work(keep):\n global rows\n rows = [1]\n {call}\n rows.append(2)")
    assert cell("work(lambda x: kept.append(x)); out = kept, kept[0] is rows") == ([[1, 2]], True)


def test_a_generator_goes_on_with_a_global_that_the_driver_has_since_unbound(net):
    script = {"__name__": "__main__", "dc": dc, "time": time}
    exec(
        "rows = [1]\n"
        "@dc.at('A')\n"
        "def steps(own):\n"
        "    yield len(rows)\n"
        "    yield own[0]\n"
        "under_way = steps(rows)\n"
        "first, rows = next(under_way), []\n"
        "time.sleep(0.7)\n"
        "out = [first, *under_way]",
        script,
    )
    assert script["out"] == [1, 1]
    script.clear()
