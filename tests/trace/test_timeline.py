import random

import pytest

from dcesh_ray.trace.timeline import merge
from tests.trace.logs import Run, tangle

HOUR = 3600 * 10**9


def assert_causal(logs):
    timeline = merge(logs, None)
    times = [event.time for event in timeline.events]
    assert times == sorted(set(times))
    for life, log in logs.items():
        own = [(event.what, event.kind) for event in timeline.events if event.node_id == life]
        assert own == [(entry[0], entry[2]) for entry in log]
    for call in timeline.calls:
        for cause, effect in (call.sent, call.received), (call.answered, call.resumed):
            assert cause is None or effect is None or cause < effect
    return timeline


@pytest.mark.parametrize("seed", range(10))
def test_causes_come_first_and_durations_hold_when_clocks_are_hours_apart(seed):
    rng = random.Random(seed)
    skew = {life: rng.randint(-5, 5) * HOUR for life in ("A#1", "B#2", "C#3")}
    skewed, true = assert_causal(tangle(seed, 60, skew=skew).logs), tangle(seed, 60).logs
    assert skewed.duration == pytest.approx(merge(true, None).duration, rel=0.05)


@pytest.mark.parametrize("seed", range(10))
def test_causes_come_first_when_clocks_jump_about(seed):
    rng, logs = random.Random(seed), tangle(seed, 60).logs
    assert_causal({n: [(e[0], rng.randrange(HOUR), *e[2:]) for e in logs[n]] for n in logs})


def test_clocks_that_agree_are_left_alone():
    run = Run()
    call = run.call("A#1", "B#2")
    run.now += 5_000_000
    run.ret(call)
    assert [e.time for e in merge(run.logs, None).events] == [0, 100_000, 5_200_000, 5_300_000]


@pytest.mark.parametrize("seed", range(20))
def test_a_message_counts_once_whichever_half_was_recorded(seed, tmp_path):
    rng, run = random.Random(seed), tangle(seed, 30)
    del run.logs["B#2"]
    for log in run.logs.values():
        log[:] = log[rng.randrange(10) : -rng.randrange(1, 10)]
    seen = {
        ((life, e[3]) if e[0] == "send" else (e[3], life), e[2], e[4])
        for life, log in run.logs.items()
        for e in log
    }
    assert assert_causal(run.logs).messages == len(seen)
    run.trace().save(tmp_path / "t.json")
    assert f"<b>{len(seen)}</b> messages" in run.trace()._repr_html_()


def test_logs_that_contradict_each_other_do_not_hang():
    def log(peer):
        return [("receive", 1, "APPL", peer, 1), ("send", 2, "APPL", peer, 1, 9, "f", "a.py", 1)]

    assert len(merge({"A#1": log("B#2"), "B#2": log("A#1")}, None).events) == 4


@pytest.mark.parametrize("replicas", ["01", "010", "011"])
def test_a_call_that_a_pool_moves_is_one_message_from_where_it_was_made(replicas):
    run = Run()
    for i, replica in enumerate(replicas):
        run.calls.clear()
        site = ("", 0) if i else ("app.py", 3)
        last = run.call("driver#0", f"workers/{replica}#1", site=site)
    run.ret(last)
    timeline = merge(run.logs, None)
    (call,) = timeline.calls
    assert (call.callee, call.site, call.messages) == (last[1], "app.py:3", 2)
    assert (call.sent, call.received) == (0, (2 * len(replicas) - 1) * 100_000)
    assert len(timeline.events) == 4
