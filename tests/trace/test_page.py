import html
import json
import os
import re
import shutil
import subprocess

import pytest

from dcesh_ray._errors import DceshError
from dcesh_ray.trace import Trace, check_path
from tests.trace.logs import Page, Run, tangle

HOSTILE = "</title></style><script>document.title='x'</script><img src=x>\"'&amp;"


def page_of(run, truncated=None):
    return Page(run.trace(truncated)._repr_html_())


def rows(page):
    return [" ".join(row.split()[:2]) for row in page["row"]]


def test_a_callback_is_drawn_inside_its_call_though_the_clock_there_is_behind():
    run = Run({"gpu#1": -(10**12)})
    train = run.call("driver#0", "gpu#1", "train", "REMOTE", 1500, ("/home/me/app.py", 7))
    run.ret(run.call("gpu#1", "driver#0", "on_epoch"))
    run.ret(train)
    run.logs["db#2"] = []
    page = page_of(run)
    assert page["lane"] == ["driver", "gpu"]
    assert rows(page) == ["REMOTE train", "APPL on_epoch", "RET on_epoch", "RET train"]
    assert page["detail"][::3] == ["1.5 kB · app.py:7", "20 B · after 700 µs"]
    assert page["note"] == ["No messages: db."]


def test_errors_cancellations_and_losses_show():
    run = Run()
    run.ret(run.call("driver#0", "A#1", "bad"), "ValueError")
    run.end(run.call("driver#0", "A#1", "slow"), "cancelled")
    run.end(run.call("driver#0", "B#2", "crash"), "lost")
    run.call("driver#0", "B#3", "hang")
    del run.logs["B#2"]
    page = page_of(run)
    assert rows(page)[1::2] == ["RET ValueError", "cancelled slow", "lost crash"]
    assert page["detail"][-1].endswith("no answer")
    assert page["lane"] == ["driver", "A", "B"]
    assert page["warning"][0].startswith("The record of B was lost")
    assert page["totals"][0].endswith("1 raised 1 cancelled 1 lost")


def test_the_table_lists_the_worst_site_of_each_cost_with_its_source_line(tmp_path):
    source = tmp_path / "app.py"
    source.write_text("chatty(i)\nheavy(a < b)\nslow()\n")
    run = Run()
    for line in [*range(100, 130)] * 2:
        run.ret(run.call("A#1", "B#2", site=("other.py", line)))
    for _ in range(5):
        run.ret(run.call("A#1", "B#2", "f", site=(str(source), 1)))
    run.ret(run.call("A#1", "B#2", "g", size=3_000_000, site=(str(source), 2)))
    slow = run.call("A#1", "B#2", "h", site=(str(source), 3))
    run.now += 2 * 10**9
    run.ret(slow)
    page = page_of(run)
    assert page["tr"][1] == "chatty(i) app.py:1 f A → B 10 600 B 1.5 ms"
    assert page["tr"][-2] == "heavy(a < b) app.py:2 g A → B 2 3.0 MB 300 µs"
    assert page["tr"][-1] == "slow() app.py:3 h A → B 2 120 B 2.0 s"
    assert page["note"] == ["And 21 cheaper call sites."]


def test_a_hundred_thousand_messages_fit_a_small_page():
    run = tangle(0, 25_000)
    for _ in range(25_000):
        run.ret(run.call("A#1", "B#2", "step"))
    text = run.trace()._repr_html_()
    page = Page(text)
    assert "100,000 messages" in page["totals"][0]
    assert page["fold"][-1].startswith("25,000 times · 50,000 messages")
    assert len(page["row"]) <= 240
    assert len(text) < 200_000


def test_a_large_pool_shares_one_lane():
    run = Run()
    for i in range(64):
        run.ret(run.call("driver#0", f"workers/{i}#{i + 1}"))
    page = page_of(run)
    assert page["lane"] == ["driver", "workers ×64"]
    assert rows(page) == ["APPL f", "RET f"]


def hostile_run(tmp_path):
    source = tmp_path / '<b onclick="x">.py'
    source.write_text(HOSTILE)
    run = Run()
    name = HOSTILE + "\0\ud800"
    run.ret(run.call("driver#0", f"<i>{name}#1", name, site=(str(source), 1)), name)
    run.logs[f"<u>{name}#2"] = []
    return run


def test_names_and_source_lines_stay_text(tmp_path):
    run, plain = hostile_run(tmp_path), Run()
    plain.ret(plain.call("driver#0", "A#1"), "Error")
    plain.logs["B#2"] = []
    run.trace().save(tmp_path / "t.html")
    assert 'onclick="' not in (tmp_path / "t.html").read_text(encoding="utf-8")
    assert page_of(run).tags == page_of(plain).tags
    assert page_of(run)["code"][0] == HOSTILE


def test_the_notebook_form_styles_nothing_but_itself():
    text = tangle(0, 3).trace()._repr_html_()
    sheet = re.sub(r"/\*.*?\*/|@media[^{]*{", "", re.search("<style>(.*)</style>", text, re.S)[1])
    selectors = [s.strip() for rule in re.findall("([^{}]+){", sheet) for s in rule.split(",")]
    assert selectors and all(selector.startswith(".dcesh-trace") for selector in selectors)
    assert " id=" not in text
    assert not Page(text).tags & {"script", "link", "img", "html"}


def test_both_forms_say_that_recording_stopped(tmp_path):
    run = tangle(0, 3)
    assert not page_of(run)["warning"]
    assert "limit of 200,000 events" in page_of(run, 200_000)["warning"][0]
    run.trace(200_000).save(tmp_path / "t.json")
    saved = json.loads((tmp_path / "t.json").read_text())
    assert saved["otherData"]["truncated"] == 200_000
    assert "limit of 200,000 events" in saved["traceEvents"][-1]["name"]


def test_an_empty_trace_says_so(tmp_path):
    assert page_of(Run())["note"] == ["No call left its node while this was recorded."]
    Run().trace().save(tmp_path / "t.JSON")
    assert json.loads((tmp_path / "t.JSON").read_text())["traceEvents"] == []


def test_a_trace_cannot_be_used_while_it_records(tmp_path):
    with pytest.raises(DceshError, match="after its `with` block"):
        Trace().save(tmp_path / "t.html")
    assert not (tmp_path / "t.html").exists()


@pytest.mark.parametrize(
    ("name", "words"),
    [("t.svg", r"\.html.*\.json"), ("no/t.html", "no folder"), ("d.html", "is a folder")],
)
def test_a_bad_path_is_refused_with_the_reason(tmp_path, name, words):
    (tmp_path / "d.html").mkdir()
    for use in check_path, Run().trace().save:
        with pytest.raises(ValueError, match=words):
            use(tmp_path / name)


MEASURE = """<script>
const boxes = selector => [...document.querySelectorAll(selector)].map(e => {
  const box = e.getBoundingClientRect();
  return [box.left, box.top, box.right, box.bottom];
});
document.body.textContent = JSON.stringify({
  title: document.title, frame: boxes("svg.rows")[0], lanes: boxes(".lane rect"),
  shafts: boxes(".shaft"), labels: boxes("svg.rows text"), images: document.images.length,
  stroke: getComputedStyle(document.querySelector(".shaft")).stroke,
});
</script>"""


def test_chromium_draws_arrows_between_lanes_and_no_label_over_another(tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    run = hostile_run(tmp_path)
    for _ in range(3):
        for _ in range(9):
            run.ret(run.call("driver#0", "A#3", "a_long_name_" * 9))
        run.ret(run.call("A#3", "A#3", "a_long_name_" * 9))
    run.end(run.call("driver#0", "A#3"), "cancelled")
    path = tmp_path / "t.html"
    path.write_text(f"<!doctype html><meta charset=utf-8>{run.trace()._repr_html_()}{MEASURE}")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--dump-dom"),
        *("--window-size=1200,900", f"--user-data-dir={tmp_path / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    dom = subprocess.run([browser, *flags, path.as_uri()], capture_output=True, timeout=90).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom.decode(), re.S)[1]))

    assert (seen["title"], seen["images"], seen["stroke"]) == ("", 0, "rgb(8, 127, 107)")
    centres = [(left + right) / 2 for left, _, right, _ in seen["lanes"]]
    assert seen["shafts"][0][::2] == pytest.approx(centres[:2], abs=8)
    for i, (left, top, right, bottom) in enumerate(seen["labels"]):
        assert seen["frame"][0] <= left < right <= seen["frame"][2]
        for other in seen["labels"][:i]:
            assert left >= other[2] or right <= other[0] or top >= other[3] or bottom <= other[1]


@pytest.mark.parametrize(
    ("function", "kind", "remedy"),
    [
        ("generator.__next__", "APPL", "dc.stream"),
        ("dict.__getitem__", "APPL", "dc.fetch"),
        ("key", "APPL", "dc.anywhere"),
        ("square", "REMOTE", "dc.parmap"),
    ],
)
def test_a_chatty_call_site_is_told_what_to_do_unless_its_calls_overlap(function, kind, remedy):
    in_turn, overlapping = Run(), Run()
    for _ in range(60):
        in_turn.ret(in_turn.call("driver#0", "A#1", function, kind))
    for call in [overlapping.call("driver#0", "A#1", function, kind) for _ in range(60)]:
        overlapping.ret(call)
    (advice,) = Page(in_turn.trace()._repr_html_())["advice"]
    assert remedy in advice
    assert Page(overlapping.trace()._repr_html_())["advice"] == []
