"""Traces of real runs."""

import json
import threading

import pytest

import dcesh_ray as dc
from tests.trace.logs import Page


def rows(trace):
    return [" ".join(row.split()[:2]) for row in Page(trace._repr_html_())["row"]]


def test_a_callback_is_traced_with_its_loci_function_line_and_size(net, tmp_path):
    @dc.at("A")
    def apply(f):
        return f(bytes(50_000))

    def measure(data):
        return len(data)

    with net.trace() as trace:
        assert apply(measure) == 50_000
    apply(measure)

    page = Page(trace._repr_html_())
    assert page["lane"] == ["driver", "A"]
    assert [row.split()[0] for row in page["row"]] == ["REMOTE", "APPL", "RET", "RET"]
    assert {"assert apply(measure) == 50_000", "return f(bytes(50_000))"} <= set(page["code"])

    trace.save(tmp_path / "t.json")
    records = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    _, callback, _, _ = (record["args"] for record in records if record.get("cat") == "send")
    assert (callback["from"], callback["to"]) == ("A", "driver")
    assert callback["function"].endswith("measure")
    assert 50_000 < callback["bytes"] < 51_000
    assert [record["ph"] for record in records if record["ph"] in "sf"] == ["s", "f"] * 4


def test_a_program_is_traced_with_the_messages_that_stats_counts_and_its_lines(net):
    def sent():
        return sum(locus["messages"] for locus in net.stats().values())

    before = sent()
    with net.trace() as trace:
        net.run("let double n @ A = n * 2 in\n{fold(λ(a, n). a + double(n), 0, range(40))} @ B")
    assert repr(trace) == f"<Trace: {sent() - before} messages>" == "<Trace: 84 messages>"
    page = Page(trace._repr_html_())
    assert page["lane"] == ["main", "A", "B"]
    assert page["fold"][0].startswith("40 times")
    assert page["tr"][1].startswith("{fold(λ(a, n). a + double(n), 0, range(40))} @ B")


def test_a_failed_run_still_has_its_trace(net):
    with pytest.raises(ZeroDivisionError), net.trace() as trace:
        net.run("{{1 // 0} @ B} @ A")
    assert rows(trace)[2:] == ["RET ZeroDivisionError"] * 2


def test_a_cancellation_shows(net):
    started = threading.Event()

    @dc.at("A")
    def forever(tell):
        while True:
            tell()

    with net.trace() as trace:
        job = dc.submit(forever, started.set)
        assert started.wait(30)
        assert job.cancel()
        net.run("0 @ A")
    assert any(row.startswith("cancelled") and "forever" in row for row in rows(trace))


def test_a_map_over_a_pool_is_one_call_site_with_two_messages_for_each_item(net):
    @dc.at("workers")
    def work(n):
        return sum(range(n))

    with net.trace() as trace:
        dc.parmap(work, [50_000, 0] * 150)
    _, site = Page(trace._repr_html_())["tr"]
    assert site.startswith("dc.parmap(work, ")
    assert "driver → workers 600 " in site
