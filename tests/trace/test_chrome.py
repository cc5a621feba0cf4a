import json
from collections import Counter
from itertools import pairwise

from tests.trace.logs import Run, tangle


def records(run, tmp_path):
    run.trace().save(tmp_path / "t.json")
    by_phase = {phase: [] for phase in "MXsfbe"}
    for record in json.loads((tmp_path / "t.json").read_text())["traceEvents"]:
        by_phase[record["ph"]].append(record)
    return by_phase


def test_each_message_is_an_arrow_forward_in_time_between_two_slices(tmp_path):
    found = records(tangle(3, 50, skew={"A#1": -(10**13), "B#2": 10**13}), tmp_path)
    slices = {(x["pid"], x["ts"]): x for x in found["X"]}
    starts, ends = ({flow["id"]: flow for flow in found[phase]} for phase in "sf")
    assert len(starts) == 100 and starts.keys() == ends.keys()
    for number, start in starts.items():
        end = ends[number]
        assert start["ts"] < end["ts"]
        assert slices[start["pid"], start["ts"]]["cat"] == "send"
        assert slices[end["pid"], end["ts"]]["cat"] == "receive"
    for (pid, time), (next_pid, next_time) in pairwise(sorted(slices)):
        assert pid != next_pid or time < time + slices[pid, time]["dur"] < next_time


def test_a_message_carries_its_loci_function_site_size_and_error(tmp_path):
    run = Run()
    run.ret(run.call("driver#0", "A#1", "f", "REMOTE", 77, ("app.py", 4)), "KeyError", size=9)
    found = records(run, tmp_path)
    remote, _, ret, _ = found["X"]
    both = {"function": "f", "site": "app.py:4"}
    assert remote["args"] == {"from": "driver", "to": "A", "bytes": 77, **both}
    assert ret["args"] == {"from": "A", "to": "driver", "bytes": 9, "error": "KeyError", **both}
    assert [m["args"]["name"] for m in found["M"][::2]] == ["driver", "A"]


def test_a_lost_node_leaves_no_loose_arrow_or_open_span(tmp_path):
    run = Run()
    call = run.call("driver#0", "A#1")
    run.ret(run.call("A#1", "driver#0"))
    run.end(call, "lost")
    del run.logs["A#1"]
    found = records(run, tmp_path)
    assert found["s"] == found["f"] == []
    assert found["X"][-1]["name"] == "lost f"
    opened, closed = (Counter(span["cat"] for span in found[phase]) for phase in "be")
    assert opened == closed == {"waiting for": 1, "running": 1}
