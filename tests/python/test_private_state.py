"""A change to an object's private state is a lost change, and one to its caches is not."""

import collections
import functools
import pathlib
import re
import threading
import warnings
from http import cookiejar
from unittest import mock

import pandas as pd
import pytest

import dcesh_ray as dc
from tests.python.test_lost_changes import told_by


class Tally:
    def __init__(self):
        self._data, self._total = {"words": collections.Counter()}, 0

    def count(self, word):
        self._data["words"][word] += 1

    def next_number(self):
        self._total += 1
        return self._total


class Jar(cookiejar.CookieJar):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "_cookies_lock"}

    def __setstate__(self, state):
        vars(self).update(state, _cookies_lock=threading.RLock())


class Lazy:
    def __init__(self):
        self._squares, self._table, self._pattern, self._is_loaded = {}, {}, None, False
        self._scratch = []

    def __getstate__(self):
        return vars(self) | {"_scratch": []}

    def square(self, n):
        known = self._squares
        try:
            return known[n]
        except KeyError:
            known[n] = n * n
        return known[n]

    def look_up(self, key):
        self._load()
        return self._table[key]

    def _load(self):
        if not self._is_loaded:
            self._table.update(a=1)
            self._is_loaded = True

    def prepare(self):
        if self._pattern is None:
            self._pattern = re.compile("a+")

    def scribble(self):
        self._scratch.append(1)


class Cached:
    def __init__(self):
        self._memo, self._parse = {}, functools.lru_cache(int)


COOKIE = cookiejar.Cookie(0, "a", "b", None, 0, "x", 0, 0, "/", 0, 0, None, 0, None, None, {})
CHANGES = {
    "nested counter": (lambda x: x.count("a"), Tally()),
    "number": (lambda x: x.next_number(), Tally()),
    "cookie jar": (lambda x: x.set_cookie(COOKIE), Jar()),
    "mock": (lambda x: x(1), mock.Mock(return_value=None)),
}
NO_CHANGES = {
    "filled by a query": (lambda x: x.square(2) + x.look_up("a"), Lazy()),
    "made on first use": (lambda x: x.prepare(), Lazy()),
    "left out of the copy": (lambda x: x.scribble(), Lazy()),
    "named as a cache": (lambda x: x._memo.update(a=x._parse("1")), Cached()),
    "mock that is only read": (lambda x: bool(x.part), mock.Mock()),
    "libraries": (
        lambda x: (str(x[0]), hash(x[0]), x[1].is_unique, x[1].get_loc(2), x[2].findall("a")),
        [pathlib.Path("a/b"), pd.Index([1, 2]), re.compile("a")],
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_private_state_gives_one_warning(net, name):
    change, value = CHANGES[name]
    (warning,) = told_by(dc.anywhere(change), value)
    assert "`work` changed its copy of `thing`" in str(warning.message)


@pytest.mark.parametrize("name", NO_CHANGES)
def test_a_cache_that_fills_gives_no_warning(net, name):
    change, value = NO_CHANGES[name]
    assert told_by(dc.anywhere(change), value) == []


@pytest.mark.parametrize(
    ("change", "names"),
    [("TALLY.count('a')", ["TALLY"]), ("LAZY.square(2); LAZY.look_up('a'); LAZY.prepare()", [])],
)
def test_a_global_is_judged_as_an_argument_is(net, change, names):
    script = {"__name__": "__main__", "dc": dc, "TALLY": Tally(), "LAZY": Lazy()}
    with warnings.catch_warnings(record=True, action="always") as told:
        exec(f"read = dc.at('A')(lambda: len([TALLY, LAZY])); read(); {change}; read()", script)
    assert [str(each.message).split("`")[1] for each in told] == names
