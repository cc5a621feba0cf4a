"""The races that counting must survive, each played in the one order that would break it."""

from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.serialize.pointers import Address, Export, Proxy, address_of, function_info


class Peer:
    def __init__(self, node_id):
        self.node_id, self.dropped = node_id, []
        self.heap = ClosureHeap(
            node_id, lambda *rest: Proxy(Address(None, *rest)), self.dropped.append
        )

    def hand(self, item, to):
        return to.heap.accept(self.heap.give(item, to.node_id), self.node_id)

    def report(self, owner):
        while self.dropped:
            if (hold := self.dropped.pop()) is not None:
                self.heap.release(hold)
        owner.heap.settle(self.heap.ledgers.pop(owner.node_id, {}))


def handed_on():
    owner, giver, holder = Peer("O"), Peer("G"), Peer("H")
    first = owner.hand(Export(print, function_info(print)), giver)
    return owner, giver, holder, [first, giver.hand(first, holder)]


def test_a_release_that_overtakes_its_gift_frees_nothing():
    owner, giver, holder, proxies = handed_on()
    del proxies[1]
    holder.report(owner)
    assert owner.heap.cells
    proxies.clear()
    giver.report(owner)
    assert (owner.heap.cells, owner.heap.freed) == ({}, [print])


def test_a_pointer_outlives_the_node_that_handed_it_on_without_a_word():
    owner, _, holder, proxies = handed_on()
    owner.heap.note_deaths({"G"}, {"G"}, 1, ["H"])
    assert owner.heap.cells
    holder.heap.note_deaths({"G"}, {"G"}, 1, ["O"])
    holder.report(owner)
    owner.heap.deaths_seen("H", 1)
    assert owner.heap.cells
    proxies.clear()
    holder.report(owner)
    assert not owner.heap.cells


def test_what_only_the_dead_held_is_freed():
    owner, giver, _, proxies = handed_on()
    del proxies[0]
    giver.report(owner)
    owner.heap.note_deaths({"H"}, {"H"}, 1, ["G"])
    owner.heap.deaths_seen("G", 1)
    assert not owner.heap.cells


def test_a_copy_that_arrives_while_its_release_is_on_the_way_is_still_counted():
    owner, holder = Peer("O"), Peer("H")
    export = Export(print, function_info(print))
    owner.hand(export, holder)  # its proxy is dropped at once
    on_the_wire = owner.heap.give(export, "H")
    holder.report(owner)
    proxy = holder.heap.accept(on_the_wire, "O")
    assert owner.heap.cells[address_of(proxy).ptr].counts == {("H", "O"): 1}
