"""Cycles across nodes are freed, and nothing that can be reached is."""

import collections
import gc
import threading
import time
import weakref

import dcesh_ray as dc
from dcesh_ray.node import cycles
from dcesh_ray.serialize.heap_graph import survey
from tests.waiting import eventually

UNRELATED = []


class Link:
    def __init__(self, other=None):
        self.other, self.itself = other, self

    def around(self, steps):
        return self.other.around(steps - 1) if steps else dc.here()


def ring(*loci):
    """A driver's object in a ring with one on each locus."""
    first = Link()
    last = dc.ref(first)
    for locus in loci:
        last = dc.at(locus)(lambda other: dc.ref(Link(other)))(last)
    first.other = last
    return first


def closures(net):
    return sum(counts["closures"] for counts in net.stats().values())


def test_a_ring_stays_while_it_is_held_and_goes_after_a_del_that_sends_nothing(net):
    before = closures(net)
    held = ring("A", "B", "C")
    dropped = weakref.ref(ring("A"))
    gc.collect()
    eventually(lambda: dropped() is None and closures(net) <= before + 4, 60)
    assert held.around(4) == "driver"
    time.sleep(3)
    last = weakref.ref(held)
    del held
    eventually(lambda: last() is None and closures(net) <= before, 60)


def test_a_ring_that_threads_keep_moving_is_never_freed(net):
    boxes, is_over = [[ring("A", "B")], []], threading.Event()

    def juggle():
        while not is_over.is_set():
            # From a root into the ring's own graph, and out again.
            it = boxes[0].pop()
            it.inner = [it]
            boxes[1].append(it.inner)
            del it
            boxes[0].append(boxes[1].pop().pop())

    thread = threading.Thread(target=juggle)
    thread.start()
    try:
        for _ in range(15):
            cycles.free_cycles(net._node)
    finally:
        is_over.set()
        thread.join()
    assert boxes[0][0].around(3) == "driver"
    boxes[0].pop().other = None


def test_a_look_does_not_walk_the_globals_of_the_users_modules(net):
    UNRELATED.append(dc.at("A")(lambda: dc.ref([]))())
    holder = [net._node.surroundings, *UNRELATED]
    try:
        graph = survey(lambda: [holder], collections.Counter, lambda: False)
        assert [id(root) for root in graph.roots if type(root) is list] == [id(holder)]
    finally:
        del holder[:], UNRELATED[:]
