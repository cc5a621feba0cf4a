"""Which instances of a pinned class stay at home, and which count as its instances."""

import argparse
import collections
import dataclasses

import pytest

import dcesh_ray as dc
from dcesh_ray.serialize.pointers import homebound_objects


def is_ref(value):
    return repr(value).startswith("<ref to ")


@dataclasses.dataclass
class Account:
    total: int = 0
    on_open: dataclasses.InitVar[object] = None

    def __post_init__(self, on_open):
        if on_open:
            on_open(self)

    def show(self, callback):
        return callback(self)

    @classmethod
    def pair(cls):
        return cls(1), cls(2)

    @classmethod
    async def opened(cls):
        return cls(3)


@dataclasses.dataclass(slots=True)
class Slotted:
    total: int = 0


@pytest.mark.parametrize(
    "cls", [list, dict, set, collections.OrderedDict, argparse.Namespace, Account, Slotted]
)
def test_pinning_a_class_that_exists_leaves_its_other_instances_alone(net, cls):
    made = dc.at("A")(cls)()
    assert is_ref(made) and repr(made).endswith("at A>") and dc.fetch(made) == cls()
    there, back = dc.at("A")(lambda given: (type(given) is cls, cls()))(cls())
    assert there and type(back) is cls


def test_an_instance_made_through_the_mark_stays_home_wherever_it_is_passed(net):
    pinned, seen = dc.at("A")(Account), []
    account = pinned(5, lambda opened: seen.append(is_ref(opened)))
    assert seen == [True] and account.show(is_ref)

    @dc.at("A")
    def on_its_locus():
        made = pinned()
        return type(made) is Account, [Account(), made, Account()]

    is_plain, accounts = on_its_locus()
    assert is_plain and list(map(is_ref, accounts)) == [False, True, False]


def test_class_methods_make_instances_that_stay_home(net):
    pinned = dc.at("A")(Account)
    made = [*pinned.pair(), pinned.opened(), dc.at("A")(dict).fromkeys("ab")]
    assert all(map(is_ref, made)) and [each.total for each in made[:3]] == [1, 2, 3]
    assert dc.at("A")(int)("3") == 3 and type(dc.at("A")(str)(3)) is str


def test_an_instance_is_forgotten_with_its_last_reference(net):
    key = id(made := dc.at("driver")(Account)())
    assert key in homebound_objects
    del made
    assert key not in homebound_objects


@pytest.mark.parametrize(
    ("above", "below", "stays"),
    [
        ("@dc.at('A')", "", True),
        ("@on_a\n@dataclasses.dataclass(\n    slots=True\n)", "", True),
        ("@(lambda cls: cls)\n@on_a", "", True),
        ("", "Node = dc.at('A')(Node)", False),
        ("@dataclasses.dataclass", "Node = (\n    on_a(Node)\n)", False),
    ],
)
def test_only_a_decorator_keeps_every_instance_home(cell, above, below, stays):
    cell("import dataclasses\ndef on_a(cls): return dc.at('A')(cls)")
    cell(f"{above}\nclass Node:\n    def child(self): return type(self)()\n{below}")
    assert cell("out = repr(Node().child())").startswith("<ref to ") == stays


def make_model(locus):
    @dc.at(locus)
    class Model:
        pass

    return Model


def test_isinstance_tells_two_classes_of_one_name_apart(net):
    one, other = make_model("A"), make_model("B")

    @dc.at("B")
    class Child(one):
        pass

    def check(*refs):
        return [(isinstance(each, one), isinstance(each, other)) for each in refs]

    refs, expected = (one(), other(), Child()), [(True, False), (False, True), (True, False)]
    assert check(*refs) == dc.at("C")(check)(*refs) == expected


@pytest.mark.needs_processes("modules")
def test_isinstance_matches_a_class_of_another_process_by_its_full_name(net, cell):
    text = "@dc.at('A')\nclass Model: pass\nout = Model"

    @dc.at("A")
    def make_there():
        exec(text, space := {"__name__": "__main__", "dc": dc})
        return space["out"]()

    ours, theirs = cell(text), make_there()
    assert isinstance(theirs, ours) and not isinstance(theirs, make_model("A"))
    copy = dc.fetch(theirs)
    assert isinstance(theirs, ours) and isinstance(theirs, type(copy))
