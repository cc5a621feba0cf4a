"""The keeper's step by itself, with no node and no thread. The simulation drives it at random."""

import math

from dcesh_ray import PlacementError
from dcesh_ray.cluster import events as e
from dcesh_ray.cluster.policy import needs_ticks, step
from dcesh_ray.cluster.state import RETRY_SECONDS, KeeperState
from dcesh_ray.cluster.topology import Locus
from dcesh_ray.node.membership import Change, NodePlace, Roster

PLACE, NO_ROOM = NodePlace("host", 1, "", None), PlacementError("there is no room")


class Bench:
    """Every node that is asked for gets its id as its address, and waits to be placed."""

    def __init__(self, **loci):
        self.state, self.rosters, self.starts, self.killed = KeeperState(), [Roster()], [], []
        self.hear(e.Found(loci, patience=5))

    @property
    def roster(self):
        return self.rosters[-1]

    def hear(self, *events):
        actions = step(self.state, events)
        for action in actions:
            if isinstance(action, Change):
                self.rosters.append(self.roster.changed(action))
            elif isinstance(action, e.Kill):
                self.killed += action.addresses
        if starts := [action for action in actions if isinstance(action, e.Start)]:
            self.starts += starts
            return self.hear(*(e.Spawned({n: n for n in start.nodes}) for start in starts))
        return actions

    def place(self):
        starts, self.starts = self.starts, []
        self.hear(*(e.Placed(dict.fromkeys(start.nodes, PLACE)) for start in starts))
        return self

    def fail(self):
        return self.hear(e.NotPlaced(tuple(self.starts.pop().nodes), NO_ROOM))


def test_a_networks_first_nodes_are_placed_together_or_not_at_all():
    bench = Bench(A=Locus(), pool=Locus(replicas=2, max_replicas=4))
    assert [(len(start.nodes), start.patience) for start in bench.starts] == [(3, 5)]
    assert e.Founded(NO_ROOM) in bench.fail()
    assert bench.roster.listed() == {} and not needs_ticks(bench.state)


def test_one_roster_has_many_deaths_and_their_successors():
    bench = Bench(pool=Locus(replicas=5, max_restarts=1)).place()
    dead, before = bench.roster.loci(), len(bench.rosters)
    bench.hear(*(e.Died(node_id, "gone") for node_id in dead))
    assert len(bench.rosters) == before + 1 and bench.killed == dead
    assert list(bench.roster.dead) == dead and len(bench.roster.starting) == 5


def test_only_a_node_that_has_lived_and_was_not_preempted_uses_up_a_restart():
    bench = Bench(A=Locus(max_restarts=1)).place()
    bench.hear(e.Died(bench.roster.nodes["A"], "drained", is_preempted=True))
    bench.hear(e.Died(bench.roster.nodes["A"], "its actor has failed"))
    bench.fail()
    assert bench.roster.returning == {"A"} and not bench.starts
    bench.hear(e.Tick(RETRY_SECONDS))
    bench.place().hear(e.Died(bench.roster.nodes["A"], "gone"))
    bench.place().hear(e.Died(last := bench.roster.nodes["A"], "gone"))
    assert "has used up its 1 `max_restarts`" in bench.roster.dead[last] and not bench.starts


def test_a_pool_waits_for_its_growth_without_end_and_gives_that_up_first():
    bench = Bench(pool=Locus(replicas=1)).place()
    bench.hear(e.Resize("pool", 3, 3))
    assert [start.patience for start in bench.starts] == [math.inf] * 2
    bench.hear(e.Resize("pool", 1, 1))
    assert sorted(bench.killed) == ["pool/1#2", "pool/2#3"]
    assert bench.place().roster.pools == {"pool": ["pool/0"]}


def test_a_node_that_joins_after_many_later_ones_have_died_is_not_taken_for_dead():
    bench = Bench(A=Locus(max_restarts=-1), pool=Locus(replicas=0, max_replicas=1)).place()
    bench.hear(e.Resize("pool", 1, 1))
    slow = bench.starts.pop()
    for _ in range(100):
        bench.place().hear(e.Died(bench.roster.nodes["A"], "gone"))
    bench.starts.append(slow)
    assert bench.place().roster.nodes["pool/0"] not in bench.roster.dead
