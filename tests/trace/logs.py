"""Writes logs as nodes do, for runs that are hard to stage: skewed clocks, lost halves."""

import random
from collections import defaultdict
from html.parser import HTMLParser

from dcesh_ray.trace import Trace, finish


class Run:
    """Each event takes 100 µs of true time. `skew` is what each life's clock is off by."""

    def __init__(self, skew=None):
        self.logs = defaultdict(list)
        self.skew = defaultdict(int, skew or {})
        self.now = 1_700_000_000 * 10**9
        self.calls = defaultdict(int)

    def log(self, life, what, *rest):
        self.now += 100_000
        self.logs[life].append((what, self.now + self.skew[life], *rest))

    def call(self, caller, callee, function="f", kind="APPL", size=100, site=("app.py", 1)):
        k = self.calls[caller] = self.calls[caller] + 1
        self.log(caller, "send", kind, callee, k, size, function, *site)
        self.log(callee, "receive", kind, caller, k)
        return caller, callee, k

    def ret(self, call, error="", size=20):
        caller, callee, k = call
        self.log(callee, "send", "RET", caller, k, size, error)
        self.log(caller, "receive", "RET", callee, k)

    def end(self, call, how):
        caller, callee, k = call
        self.log(caller, "end", how, callee, k)

    def trace(self, truncated=None):
        trace = Trace()
        finish(trace, self.logs, truncated)
        return trace


def tangle(seed, calls, lives=("driver#0", "A#1", "B#2", "C#3"), skew=None, functions=2):
    """Concurrent calls among all the lives, answered in any order."""
    rng, run, waiting = random.Random(seed), Run(skew), []
    for _ in range(calls):
        waiting.append(run.call(*rng.sample(lives, 2), f"f{rng.randrange(functions)}"))
        while waiting and rng.random() < 0.5:
            run.ret(waiting.pop(rng.randrange(len(waiting))))
    for call in waiting:
        run.ret(call)
    return run


class Page(HTMLParser):
    """The tags of a page, and the visible text of its elements by class or tag."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.found, self._open = set(), defaultdict(list), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag != "meta":
            pieces = []
            self._open.append((tag, pieces))
            for name in [tag, *dict(attributes).get("class", "").split()]:
                self.found[name].append(pieces)

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        if data.strip() and self._open[-1][0] not in ("title", "style"):
            for _, pieces in self._open:
                pieces.append(data.strip())

    def __getitem__(self, name):
        return [" ".join(pieces) for pieces in self.found[name]]
