import copy
import pickle

import pytest

from dcesh_ray.language.builtins.values import constructor
from tests.memory import MemoryNetwork

NIL, CONS, BOX = constructor("Nil", 0), constructor("Cons", 2), constructor("Box", 1)


def chain(length, link, end=NIL):
    for n in range(length):
        end = link(n, end)
    return end


@pytest.mark.parametrize(
    ("length", "link"),
    [
        (20_000, CONS),
        (5_000, lambda n, rest: BOX((n, (rest,)))),
        (5_000, lambda n, rest: BOX([n, rest])),
    ],
    ids=["direct", "through tuples", "through lists"],
)
def test_a_long_chain_pickles_compares_hashes_and_shows(length, link):
    value = chain(length, link)
    twin = pickle.loads(pickle.dumps(value))
    assert twin == value
    assert hash(twin) == hash(value)
    assert repr(twin).count("Cons(" if link is CONS else "Box(") == length
    assert chain(2_000, link) != chain(2_000, link, end=0)


def test_shared_parts_stay_shared_so_a_tower_of_them_is_cheap():
    tower = chain(200, lambda _, rest: CONS(rest, rest))
    twin = copy.deepcopy(tower)
    left, right = twin
    assert left is right
    assert twin == tower
    assert hash(twin) == hash(tower)


def test_a_cycle_survives_pickling():
    items = []
    pair = (1, items)
    items.extend([(pair,), value := BOX(pair)])
    twin = pickle.loads(pickle.dumps(value))
    ((_, ((inner,), back)),) = twin
    assert back is twin
    assert inner is next(iter(twin))
    assert twin == value


def test_values_differ_by_constructor_by_field_and_by_kind_of_sequence():
    values = [NIL, BOX(NIL), BOX(1), BOX((1,)), BOX([1]), BOX([1, 1]), constructor("Bag", 1)(1), 1]
    assert [[a == b for b in copy.deepcopy(values)].count(True) for a in values] == [1] * 8
    assert {BOX(1): "found"}[BOX(1.0)] == "found"


def test_a_value_from_one_run_can_be_matched_in_another():
    net = MemoryNetwork(["main", "A"])
    tree = net.run("data T = Leaf | Node(a, b) in Node(Leaf, λx. x + 1) @ A")
    again = "data U = Leaf | Node(x, y) in {match t with Node(Leaf, f) -> f 1 end} @ A"
    assert net.run(again, t=tree) == 2


def test_a_constructor_is_a_function_that_travels():
    net = MemoryNetwork(["main", "A"])
    assert net.run("data T = Box(a) in let f = nth([Box], 0) in map(f, [1]) @ A") == [BOX(1)]
    assert net.messages == 2
