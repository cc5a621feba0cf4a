"""What a node promises, seen on real nodes with no Ray."""

import dcesh_ray as dc
from tests.memory import MemoryNetwork


def test_nodes_call_each_other_ten_thousand_deep_and_end_empty():
    net = MemoryNetwork(["A", "B"])
    source = "let rec down(n, back) = if0 n then 0 else 1 + back(n - 1, down) in "
    assert net.run(source + f"down(10000, {{{source} down}} @ B)") == 10_000
    assert net.messages == 2 + 20_000
    assert not net.leftovers()


def test_releases_ride_in_the_batches_of_later_calls():
    net = MemoryNetwork(["A"])
    call = dc.at("A")(lambda f: None)

    def many():
        for _ in range(200):
            call(lambda: None)

    net.call(call, None)
    net.settle()
    before = net.delivered
    job = net.submit(many)
    while not job.done():
        # No tidying: only what goes with the calls themselves.
        for node in net.nodes.values():
            while not node.scheduler.home.is_idle():
                node.scheduler.home.step()
        for pair in list(net.mail):
            net._take(*pair)
            net._deliver(*pair)
    assert net.delivered - before == 400
    assert len(net.driver.closures.cells) <= 1


def test_a_let_rec_across_nodes_is_a_cycle_and_is_freed():
    net = MemoryNetwork(["main", "A", "B"])
    assert net.run("let rec f n @ A = g(n) and g n @ B = if0 n then 0 else f(n - 1) in f(1)") == 0
    net.settle()
    assert net.node("A").closures.count_closures() == 1
    assert not net.leftovers()


def test_a_job_submitted_just_as_its_parent_is_cancelled_is_cancelled_too():
    net, ran = MemoryNetwork(["A"]), []

    class CancelsWhenPacked:
        def __reduce__(self):
            parent.cancel()
            return int, ()

    parent = net.submit(lambda: dc.submit(dc.at("A")(lambda f, _: f(1)), ran.append, argument))
    argument = CancelsWhenPacked()
    net.settle()
    assert parent.cancelled()
    assert (ran, net.messages) == ([], 0)


def test_the_owner_hears_of_a_gift_though_no_batch_goes_its_way():
    net = MemoryNetwork(["A", "B"])
    pointer = net.call(dc.at("A")(lambda: lambda: 1))
    keeper = net.call(dc.at("B")(lambda: dc.ref([])))
    net.settle()
    net.call(keeper.append, pointer)
    net.settle()
    assert not net.miscounted()
