"""The races that counting must survive, each played in the one order that would break it."""

from dcesh_ray.node.heap import ClosureHeap
from dcesh_ray.node.membership import Deaths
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

    def hear_of(self, *dead):
        """Return the owners that it must send CLAIMED."""
        return self.heap.note_deaths({dead[-1]}, Deaths().adding(dict.fromkeys(dead, ""), ()))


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
    assert (owner.hear_of("G"), holder.hear_of("G")) == ([], ["O"])
    owner.heap.note_settled(1, {"H": 1})  # The keeper's word overtakes the claim.
    assert owner.heap.cells
    holder.report(owner)
    owner.heap.note_claim("H", 1)
    assert owner.heap.cells
    proxies.clear()
    holder.report(owner)
    assert not owner.heap.cells


def test_what_only_the_dead_held_is_freed():
    owner, giver, _, proxies = handed_on()
    del proxies[0]
    giver.report(owner)
    assert owner.hear_of("H") == giver.hear_of("H") == []
    owner.heap.note_settled(1, {})
    assert not owner.heap.cells


def test_a_survivor_that_has_passed_its_copy_on_and_dropped_it_is_still_waited_for():
    owner, _, holder, proxies = handed_on()
    last = Peer("L")
    kept = holder.hand(proxies.pop(), last)
    holder.heap.release(holder.dropped.pop())
    assert not holder.heap.holds
    assert (owner.hear_of("G"), holder.hear_of("G"), last.hear_of("G")) == ([], ["O"], [])
    holder.report(owner)
    owner.heap.note_claim("H", 1)
    owner.heap.note_settled(1, {"H": 1})
    assert owner.heap.cells[address_of(kept).ptr].counts == {("L", "H"): 1}


def test_the_death_of_a_claimant_puts_off_forgetting_the_dead():
    owner, _, holder, proxies = handed_on()
    last = Peer("L")
    kept = holder.hand(proxies[1], last)
    owner.hear_of("G"), last.hear_of("G")
    owner.heap.note_settled(1, {"H": 1})
    assert (owner.hear_of("G", "H"), last.hear_of("G", "H")) == ([], ["O"])
    owner.heap.note_settled(2, {"L": 2})
    last.report(owner)
    owner.heap.note_claim("L", 2)
    assert owner.heap.cells[address_of(kept).ptr].counts == {("L", "L"): 1}


def test_a_copy_that_arrives_while_its_release_is_on_the_way_is_still_counted():
    owner, holder = Peer("O"), Peer("H")
    export = Export(print, function_info(print))
    owner.hand(export, holder)  # its proxy is dropped at once
    on_the_wire = owner.heap.give(export, "H")
    holder.report(owner)
    proxy = holder.heap.accept(on_the_wire, "O")
    assert owner.heap.cells[address_of(proxy).ptr].counts == {("H", "O"): 1}
