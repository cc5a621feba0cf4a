"""A copy of a ref is a ref to a copy, which stays where the original is."""

import copy
import threading

import pytest

import dcesh_ray as dc
from tests.twice import twice


class Box:
    def __init__(self, items=None):
        self.items, self.peer = [] if items is None else items, None

    def add(self, item):
        self.items.append(item)

    def read(self):
        return list(self.items)

    def where(self):
        return dc.here()

    def twin(self):
        return dc.ref(Box(self.items))

    def ask_peer(self):
        return self.peer.read()


MAKERS = {
    "ref": lambda dc: dc.at("A")(lambda: dc.ref(Box()))(),
    "pinned": lambda dc: dc.at("A")(Box)(),
    "at home": lambda dc: dc.ref(Box()),
    "live": lambda dc: dc.live(dc.at("A")(Box)()),
    "rebuilt": lambda dc: dc.at("A", rebuild=True)(Box)(),
}


@twice(([1], [1, 2], [1, 2]), maker=list(MAKERS))
def test_a_deep_copy_stays_as_it_was_and_a_shallow_one_shares_its_parts(dc, maker):
    box = MAKERS[maker](dc)
    box.add(1)
    deep, shallow = copy.deepcopy(box), copy.copy(box)
    box.add(2)
    assert deep != box != shallow
    return deep.read(), shallow.read(), box.read()


def test_a_copy_stays_at_the_home_of_its_original(net):
    box = dc.at("A")(Box)()
    assert dc.at("B")(lambda box: copy.deepcopy(box))(box).where() == "A"


@twice(([1], []))
def test_what_two_originals_share_their_copies_share(dc):
    box = dc.at("A")(Box)()
    copies = copy.deepcopy({"box": box, "twin": box.twin()})
    copies["box"].add(1)
    return copies["twin"].read(), box.read()


@twice(([1], [2], [], []), other=["B", "driver"])
def test_objects_on_two_nodes_that_hold_each_other_are_copied_once(dc, other):
    first, second = dc.at("A")(Box)(), dc.at(other)(lambda: dc.ref(Box()))()
    first.peer, second.peer = second, first
    one, two = copy.deepcopy((first, second))
    one.add(1), two.add(2)
    found = two.ask_peer(), one.ask_peer(), first.read(), second.read()
    first.peer = one.peer = None
    return found


def test_what_cannot_be_copied_says_so_as_in_one_process(net):
    with pytest.raises(TypeError, match="cannot pickle"):
        copy.deepcopy(dc.at("A")(lambda: dc.ref(Box([threading.Lock()])))())


def test_fetch_leaves_the_refs_inside_an_object_as_they_are(net):
    inner = [dc.at("A")(Box)(), dc.ref(Box())]
    assert dc.fetch(dc.ref(Box(inner))).items == inner
