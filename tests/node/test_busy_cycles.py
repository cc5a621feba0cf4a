"""Cycles are freed while their nodes work, and what that work can still reach is not."""

import weakref

import dcesh_ray as dc
from dcesh_ray.node import cycles
from dcesh_ray.node.cycle_watch import SeenCell, SeenHold, Survey
from dcesh_ray.scheduler import current_caller
from dcesh_ray.serialize.heap_graph import survey
from tests.memory import MemoryNetwork

on_a = dc.at("A")


class Link:
    def __init__(self, other=None):
        self.other = other

    def ask_other(self):
        return self.other.name()

    def name(self):
        return dc.here()


def ring():
    first = Link()
    first.other = on_a(lambda other: dc.ref(Link(other)))(dc.ref(first))
    return first


def wait_for_ever():
    while True:
        current_caller().pause()


def test_rings_are_freed_while_both_of_their_nodes_are_in_a_call():
    net = MemoryNetwork(["A"])
    job = net.submit(lambda: on_a(lambda wait: wait())(lambda: wait_for_ever()))
    held = net.call(ring)
    dropped = [weakref.ref(net.call(ring)) for _ in range(5)]
    net.settle()
    assert all(each() for each in dropped)
    net.look_for_cycles()
    net.settle()
    assert not job.done()
    assert not any(each() for each in dropped)
    assert net.call(held.ask_other) == "A"
    net.close()


def test_a_busy_node_is_not_searched_again_until_its_heap_grows():
    net = MemoryNetwork(["A"])
    net.submit(lambda: on_a(lambda wait: wait())(lambda: wait_for_ever()))
    held, answers = [], []
    for more in (1, 0, 1):
        held += [net.call(ring) for _ in range(more)]
        net.settle()
        answers.append(cycles._survey_first(net.node("A")) is not None)
    assert answers == [True, False, True]
    net.close()


def test_a_closure_whose_call_is_still_queued_is_a_root():
    net = MemoryNetwork(["A"])
    first = net.call(ring)
    net.settle()
    node = net.node("A")
    assert len(node.cycles.survey(is_urgent=True).cells) == 1
    job = net.submit(first.ask_other)
    while not node.incoming.has_users_calls():
        net.step()
    assert not node.cycles.survey(is_urgent=True).cells
    net.settle()
    assert job.result() == "A"
    net.close()


def test_a_ring_is_kept_if_a_call_took_one_of_its_proxies_between_the_looks():
    def looks(other_cells, other_edges):
        cells = {1: SeenCell(10, 1, {("B", "A"): 1})} | other_cells
        edges = {10: [11], 11: []} | other_edges
        return {
            "A": Survey(cells, {("B", 1): SeenHold(11, {"B": 1})}, edges, {}, {}),
            "B": Survey(
                {1: SeenCell(30, 1, {("A", "B"): 1})},
                {("A", 1): SeenHold(31, {"A": 1})},
                {30: [31], 31: []},
                {},
                {},
            ),
        }

    before, after = looks({2: SeenCell(20, 1, {("C", "A"): 1})}, {20: [11]}), looks({}, {})
    assert cycles._unreachable(after, after) == {("A", 1), ("B", 1)}
    assert not cycles._unreachable(before, after)


def test_what_is_dropped_during_a_survey_is_handed_over_and_the_rest_is_not_held():
    values, handed, finalized = [Link(), Link()], [], []
    weakref.finalize(values[1], lambda: finalized.append(True))

    def drop_one():
        del values[1:]
        return False

    survey(values.copy, dict, drop_one, discard=handed.extend)
    assert len(handed) == 1
    assert handed[0] is not values[0]
    assert not finalized
    handed.clear()
    assert finalized
