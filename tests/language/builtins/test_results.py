import dataclasses
import json

import numpy as np
import pytest

from dcesh_ray.language.builtins import show, to_json
from dcesh_ray.language.builtins.values import constructor
from tests.memory import MemoryNetwork

LEAF, NODE = constructor("Leaf", 0), constructor("Node", 3)
Point = dataclasses.make_dataclass("Point", ["x"])


@pytest.mark.parametrize(
    ("value", "shown", "as_json"),
    [
        (3, "3", 3),
        (-1.5, "-1.5", -1.5),
        (True, "true", True),
        ('é"\n\ud800', '"é\\"\\n\\ud800"', 'é"\n\ud800'),
        (None, "()", None),
        ((1, [2, (3,)]), "(1, [2, (3,)])", [1, [2, [3]]]),
        (NODE(LEAF, 1, LEAF), "Node(Leaf, 1, Leaf)", {"Node": [{"Leaf": []}, 1, {"Leaf": []}]}),
        ({"a": None, (1, 2): False}, '{"a": (), (1, 2): false}', {"a": None, "(1, 2)": False}),
        ([float("nan"), float("-inf")], "[nan, -inf]", ["NaN", "-Infinity"]),
        ({7}, "{7}", [7]),
        (b"a", "b'a'", "b'a'"),
        (Point(1), "Point(x=1)", {"x": 1}),
        (np.arange(2), "array([0, 1])", [0, 1]),
        ([np.int64(1), np.float64(0.5), np.True_], "[1, 0.5, true]", [1, 0.5, True]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_has_a_printed_form_and_a_json_form(value, shown, as_json):
    assert show(value) == shown
    assert json.loads(to_json(value), parse_constant=pytest.fail) == as_json


def test_what_lives_on_a_node_says_where():
    source = "(λx. x, {λx. x} @ A, {λx. x} @ any, len, ref(1) @ A)"
    value = MemoryNetwork(["main", "A"]).run(source)
    places = ["main", "A", "any", "any"]
    assert show(value) == f"({''.join(f'<function at {p}>, ' for p in places)}<cell at A>)"
    assert json.loads(to_json(value)) == [*({"function": p} for p in places), {"cell": "A"}]


def test_an_integer_past_pythons_digit_limit_is_written_in_full():
    assert show(10**20_000 + 7) == "1" + "0" * 19_999 + "7"
    assert to_json(1 - 10**20_000) == "-" + "9" * 20_000


def test_a_cycle_is_cut_but_a_repeat_is_not():
    shared = [1]
    value = [shared, shared]
    value.append(value)
    assert show(value) == "[[1], [1], ...]"
    assert to_json(value) == '[[1], [1], "..."]'


def test_deep_data_is_written_without_recursion():
    value = []
    for _ in range(100_000):
        value = [value]
    assert to_json(value) == "[" * 100_001 + "]" * 100_001
