"""Every call runs at most once and ends, and what nobody can reach is freed."""

import itertools
from pathlib import Path

import pytest

import dcesh_ray as dc
from dcesh_ray.handles import sharing
from dcesh_ray.node.membership import KEEPER
from tests.memory import MemoryNetwork
from tests.node import drivers, durables
from tests.node.simulation import quick_collections, simulate_many

PROGRAMS = Path(__file__).parents[1] / "programs"
LOCI = ["main", "A", "B", "C"]


@pytest.mark.timeout(600)
def test_the_promises_hold_under_seeded_delays_deaths_and_cancellations():
    endings = simulate_many(range(300))
    assert min(endings[ending] for ending in ("value", "raised", "cancelled", "lost")) > 30


def test_a_job_needs_no_driver_on_a_locus_that_has_yet_to_get_its_first_roster():
    net = drivers.NamedNetwork(["A", "B"])
    late, script = net.node("B"), {"__name__": "__main__", "dc": dc, "sharing": sharing, "WHO": "d"}
    exec(drivers.SCRIPT, script)
    net.cut(KEEPER, "B")
    driver = net.join()
    net.submit_in(
        driver, sharing.start, sharing.Shared(driver), "d-job", script["work"], ("d-job", None), {}
    )
    while not net.node("A").outgoing.users_calls():
        assert net.step()
    net.cut(driver.node_id, "B")
    net.settle()
    assert late.incoming.calls and not late.roster.nodes
    net.kill(driver.node_id)
    net.heal()
    assert net.finish(net.submit_in(net.join(), drivers.collect)) == {("d-job", "value"): 1}
    net.close()


@pytest.mark.parametrize("seed", [1, 2, 3])
@quick_collections()
def test_each_fault_at_each_step_of_each_commit_leaves_each_durable_call_true(seed):
    endings, points = durables.play(seed, lambda _: None)
    assert points >= 2 and set(endings) == {"value"}
    for point, fault in itertools.product(range(1, points + 1), durables.FAULTS):
        assert durables.play(seed, {point: fault}.get)[0].total() == endings.total()


@pytest.mark.parametrize("name", ["counter", "functions-inside-data", "parallel"])
@quick_collections()
def test_killing_each_node_at_each_point_ends_in_the_value_or_that_loss(name):
    source = (PROGRAMS / f"{name}.dcesh").read_text(encoding="utf-8")
    whole = MemoryNetwork(LOCI)
    value, losses = whole.run(source), 0
    for victim in LOCI:
        for point in range(whole.messages + 1):
            net = MemoryNetwork(LOCI, seed=point)
            job = net.start(source)
            while net.messages < point:
                assert net.step()
            net.kill(victim)
            try:
                assert net.finish(job) == value
            except dc.NodeLostError as error:
                assert error.locus == victim
                losses += 1
            del job
            net.settle()
            assert not any(n.outgoing.cells or n.incoming.calls for n in net.nodes.values())
            assert not net.leftovers()
            net.close()
    assert whole.messages < losses < len(LOCI) * (whole.messages + 1)
