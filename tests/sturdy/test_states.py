"""What was saved can be loaded. An earlier release saved importable classes as `pickle` does."""

import collections
import dataclasses
import datetime
import io
import json
import pickle
import sys
import threading
import tracemalloc
import types
import urllib.error
import uuid
from pathlib import Path

import attrs
import numpy as np
import pydantic
import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy import loading, records
from dcesh_ray.sturdy.states import Names, load_state, take_snapshot


@pytest.fixture
def names():
    with dc.connect(in_process=True) as net:
        yield Names(net._node, list)


@pytest.fixture
def manifests(monkeypatch):
    """The manifest of each state that has been dumped. Here even the smallest gets one."""
    monkeypatch.setattr(records, "MOST_INLINE", 0)
    return {}


@pytest.fixture
def dump(names, manifests):
    def dump(value):
        snapshot = take_snapshot("x", value, names)
        manifests[data := b"".join(snapshot.pieces)] = json.loads(json.dumps(snapshot.manifest))
        return data

    return dump


@pytest.fixture(params=["now", "earlier"])
def any_dump(request, dump):
    return dump if request.param == "now" else lambda value: pickle.dumps(value, 5)


@pytest.fixture
def load(names, manifests):
    return lambda data: load_state("x", io.BytesIO(data), names, manifests.get(data))


class Refused(Exception):
    def __init__(self, status, reason):
        super().__init__(f"{status}: {reason}")
        self.status = status


class Missing(KeyError):
    def __init__(self, name):
        super().__init__(f"no {name}")


class Full(OSError):
    def __init__(self, *, disk):
        super().__init__(28, "full", disk)


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


class Point(tuple):
    def __new__(cls, x, y):
        return super().__new__(cls, (x, y))


class Percent(float):
    def __new__(cls, fraction):
        return super().__new__(cls, 100 * fraction)


class Span(collections.namedtuple("Span", "start end")):
    def __new__(cls, length):
        return super().__new__(cls, 0, length)


Pair = collections.namedtuple("Pair", "a b")


class Sized:
    def __new__(cls, size):
        return super().__new__(cls)

    def __init__(self, size):
        self.size = size


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


class Dotted(dict):
    def __getattr__(self, name):
        return self[name]


class Recent(collections.OrderedDict):
    def __init__(self, most, **items):
        self.most = most
        super().__init__(items)

    def __setitem__(self, key, value):
        super().__setitem__(key, value)
        if len(self) > self.most:
            self.popitem(last=False)


class Prefixed(dict):
    def __init__(self, prefix, key):
        self.prefix = prefix
        self[key] = 1

    def __setitem__(self, key, value):
        super().__setitem__(self.prefix + key, value)


class Window(collections.deque):
    def __init__(self, size, first):
        super().__init__([first], size)


class Tags(set):
    def __init__(self, text):
        super().__init__(text.split())


class Groups(collections.defaultdict):
    def __init__(self):
        super().__init__(list, a=[1])


def dotted():
    made = Dotted(a=1)
    made.note = "n"
    return made


def facts(value):
    items = (
        list(value.items() if isinstance(value, dict) else value)
        if hasattr(type(value), "__iter__")
        else None
    )
    text = str(value) if isinstance(value, Exception | float) else None
    return type(value), vars(value), text, sorted(items) if isinstance(value, set) else items


@pytest.mark.parametrize(
    "value",
    [
        Refused(503, "busy"),
        Missing("row"),
        Full(disk="/data"),
        Frozen(3),
        urllib.error.ContentTooShortError("cut", b"da"),
        json.JSONDecodeError("bad", "{", 0),
        Point(1, 2),
        Percent(0.5),
        Span(4),
        Sized(3),
        [Wrapper("text")],
        [dotted()],
        Recent(2, a=1, b=2),
        Prefixed("x-", "a"),
        Window(3, "a"),
        Tags("ab cd"),
        Groups(),
    ],
    ids=lambda value: type(value[0] if type(value) is list else value).__name__,
)
def test_what_pickle_writes_and_cannot_read_is_loaded_as_it_was(any_dump, load, value):
    # Those in a list would confuse pytest with their `__getattr__`.
    value = value[0] if type(value) is list else value
    assert facts(load(any_dump({"deep": [value]}))["deep"][0]) == facts(value)


class Slotted(Exception):
    __slots__ = ("status",)

    def __init__(self, status, reason):
        super().__init__(reason)
        self.status = status


class Tally(collections.Counter):
    def __init__(self, title):
        super().__init__(a=2)
        self.title = title


def test_attributes_that_pickle_leaves_out_are_saved(dump, load):
    groups = Groups()
    groups.title = "groups"
    error, tally, groups = load(dump([Slotted(503, "busy"), Tally("votes"), groups]))
    assert (error.status, error.args, tally, tally.title) == (503, ("busy",), {"a": 2}, "votes")
    assert (groups["a"], groups["b"], groups.title) == ([1], [], "groups")


class Guarded(collections.OrderedDict):
    def __init__(self):
        self.lock = threading.Lock()

    def __getstate__(self):
        return None


SYMBOLS = {}


class Symbol(str):
    def __new__(cls, text):
        return SYMBOLS.setdefault(text, super().__new__(cls, text))


def test_a_constructor_that_the_pickle_relies_on_still_runs(any_dump, load):
    guarded, symbol = load(any_dump([Guarded(), Symbol("a")]))
    assert not guarded.lock.locked() and symbol is Symbol("a")


class Town:
    def __init__(self, name):
        self.name, self.roads, self.near = name, {}, set()

    def __hash__(self):
        return hash(self.name)


def test_keys_in_a_cycle_are_hashed_once_they_are_whole(any_dump, load):
    a, b, c = map(Town, "abc")
    a.roads, b.roads, b.near = {b: 1}, {c: 2, a: 1, b: 0}, {a}
    a = load(any_dump(a))
    [b] = a.roads
    assert [town.name for town in b.roads] == ["c", "a", "b"] and b.roads[a] == 1 and a in b.near


class Counted(Town):
    loads = 0

    def __setstate__(self, state):
        Counted.loads += 1
        vars(self).update(state)


def test_setstate_runs_once_though_a_key_is_in_a_cycle(dump, load, monkeypatch):
    monkeypatch.setattr(Counted, "loads", 0)
    town = Town("a")
    town.roads = {town: 1}
    load(dump([Counted("b"), town]))
    assert Counted.loads == 1


class Forgetful(Sized):
    def __reduce__(self):
        return Forgetful, ()


class NewYear(datetime.datetime):
    def __new__(cls, year, zone):
        return super().__new__(cls, year, 1, 1, tzinfo=zone)


class BadLine(json.JSONDecodeError):
    def __init__(self):
        super().__init__("bad", "{", 0)


@pytest.mark.parametrize("value", [Forgetful(1), NewYear(2020, None), BadLine()], ids=type)
def test_a_reduce_whose_call_cannot_work_is_refused(dump, value):
    with pytest.raises(dc.TransferError, match=r"`self\[0\]` is a .*could not be loaded"):
        dump([value])


def test_a_large_array_is_loaded_without_a_second_copy(dump, load):
    data = dump(array := np.arange(2**20))
    tracemalloc.start()
    try:
        loaded, peak = load(data), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (loaded == array).all() and loaded.flags.writeable and peak < 1.5 * array.nbytes


@pytest.fixture
def define(monkeypatch):
    """Defines `Row` in a module, in place of the last one."""

    def define(header, *lines):
        module = types.ModuleType("rows")
        monkeypatch.setitem(sys.modules, "rows", module)
        vars(module).update(
            attrs=attrs, pydantic=pydantic, dataclass=dataclasses.dataclass, field=dataclasses.field
        )
        exec("\n    ".join([header, *lines]), vars(module))
        return module.Row

    return define


FACTORY, DESCRIBED = "field(default_factory=tuple)", "pydantic.Field(default_factory=tuple)"
KINDS = {
    "plain": ("@dataclass\nclass Row:", FACTORY),
    "slots": ("@dataclass(slots=True)\nclass Row:", FACTORY),
    "frozen": ("@dataclass(frozen=True)\nclass Row:", FACTORY),
    "frozen-slots": ("@dataclass(frozen=True, slots=True)\nclass Row:", FACTORY),
    "exception": ("@dataclass\nclass Row(Exception):", FACTORY),
    "model": ("class Row(pydantic.BaseModel):", DESCRIBED),
    "frozen-model": ("class Row(pydantic.BaseModel, frozen=True):", DESCRIBED),
    "pydantic-dataclass": ("@pydantic.dataclasses.dataclass\nclass Row:", DESCRIBED),
    "attrs": ("@attrs.define\nclass Row:", "attrs.Factory(tuple)"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_field_gets_its_default_at_any_depth(define, any_dump, load, kind):
    header, factory = KINDS[kind]
    row = define(header, "old: int = 0")(old=5)
    data = any_dump({"rows": [row], "keys": {row} if "frozen" in kind else None})
    new = define(header, "old: int = 0", "plain: int = 7", f"made: tuple = {factory}")(old=5)
    state = load(data)
    [row] = state["rows"]
    assert (row.old, row.plain, row.made) == (5, 7, ()) and row == new
    assert state["keys"] is None or new in state["keys"]


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"frozen-slots", "exception"}))
def test_an_unchanged_class_needs_no_unpickler_in_python(define, dump, load, monkeypatch, kind):
    others = [Pair(1, 2), Path("a"), uuid.UUID(int=1), collections.Counter("a"), datetime.UTC]
    state = [define(KINDS[kind][0], "old: int = 0")(old=5), *others * (kind == "plain")]
    monkeypatch.setattr(loading.InstanceLoader, "load", None)
    assert load(dump(state)) == state


def test_each_object_gets_a_default_of_its_own_even_if_it_had_no_fields(define, any_dump, load):
    cls = define("@dataclass\nclass Row:", "pass")
    data = any_dump([cls(), cls()])
    define("@dataclass\nclass Row:", "new: list = field(default_factory=list)")
    first, second = load(data)
    assert first.new == second.new == [] and first.new is not second.new


def test_values_keep_their_fields_if_one_is_added_before_them(define, dump, load):
    header = KINDS["frozen-slots"][0]
    data = dump(define(header, "old: int = 0")(5))
    assert define(header, "new: int = 7", "old: int = 0")(old=5) == load(data)


@pytest.mark.parametrize("order", [1, -1])
def test_a_class_may_gain_or_lose_its_slots(define, any_dump, load, order):
    before, after = [KINDS["frozen"][0], KINDS["frozen-slots"][0]][::order]
    data = any_dump(define(before, "old: int")(5))
    assert define(after, "old: int", "new: int = 7")(5) == load(data)


def test_a_model_gets_private_defaults_and_those_made_from_other_fields(define, any_dump, load):
    data = any_dump(define(KINDS["model"][0], "old: int")(old=5))
    twice = "twice: int = pydantic.Field(default_factory=lambda data: 2 * data['old'])"
    define(KINDS["model"][0], "old: int", twice, "_seen: list = []", "_unset: int")
    row = load(data)
    assert (row.twice, row._seen, row.model_fields_set) == (10, [], {"old"})
    assert not hasattr(row, "_unset")


def test_what_setstate_gives_a_new_field_is_kept(define, any_dump, load):
    data = any_dump(define(KINDS["plain"][0], "old: int")(5))
    migrate = "def __setstate__(self, state): vars(self).update({'new': state['old']} | state)"
    define(KINDS["plain"][0], "old: int", "new: int = 0", migrate)
    assert load(data).new == 5
