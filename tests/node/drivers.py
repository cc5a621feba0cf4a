"""A named network in memory, whose drivers join, start jobs, and leave or die at any point."""

import random
import warnings
from collections import Counter

import dcesh_ray as dc
from dcesh_ray.cluster.events import DriverCame
from dcesh_ray.handles import current_node, sharing
from dcesh_ray.node.membership import KEEPER
from dcesh_ray.serialize.endpoint import number_in
from tests.memory import MemoryNetwork, Stuck

RUNS = Counter()

# Each driver has a script of its own, as it would in a process of its own.
SCRIPT = """
def note(label):
    import tests.node.drivers as outside
    outside.RUNS[label] += 1

@dc.at("B")
def later(label):
    note((label, "later"))
    return WHO

@dc.at("A")
def work(label, callback):
    note(label)
    found = later(label)
    return label, found, callback and callback(), lambda: label

def main(shared, calls_back):
    shared[f"{WHO}-list"] = dc.at("B")(lambda: dc.ref([WHO]))()
    for index, is_tied in enumerate(calls_back):
        label = f"{WHO}-job-{index}"
        sharing.start(shared, label, work, (label, (lambda: WHO) if is_tied else None), {})
    sharing.before_leaving(shared)
"""


class NamedNetwork(MemoryNetwork):
    """Its `driver` is the keeper."""

    keeper_id = KEEPER

    def join(self):
        self.keeper.request(DriverCame(is_outside=False))
        node = self._start(max(self.driver.roster.drivers, key=number_in))
        node.rosters.belong_to(KEEPER)
        while node.node_id not in node.roster.drivers:
            assert self.step()
        return node

    def step(self):
        # Time stands still: a timer here would only give up on a driver that is slow.
        self.timers.clear()
        return super().step()


def collect():
    """What a last driver finds. It leaves `shared` empty."""
    shared, endings = sharing.Shared(current_node()), Counter()
    for name in list(shared):
        who, entry = name.partition("-")[0], shared[name]
        if name.endswith("list"):
            assert dc.fetch(entry) == [who]
        elif isinstance(entry.exception(), dc.NodeLostError):
            endings[name, "lost"] += 1
        else:
            label, found, called, closure = entry.result()
            assert (label, found, closure()) == (name, who, name) and called in (who, None)
            endings[name, "value"] += 1
        del shared[name]
    return endings


def simulate(seed):
    rng = random.Random(seed)
    net = NamedNetwork(["A", "B"], seed, faults=rng.choice([0, 0.03, 0.2]))
    RUNS.clear()
    present, tied, promised = {}, set(), set()
    to_come, hazard = [f"d{n}" for n in range(rng.randint(1, 4))], rng.choice([0, 0.01, 0.03])
    with warnings.catch_warnings(action="ignore"):
        while (has_moved := net.step()) or to_come or present:
            if to_come and (not has_moved or rng.random() < 0.05):
                who, node = to_come.pop(), net.join()
                space = {"__name__": "__main__", "dc": dc, "sharing": sharing, "WHO": who}
                exec(compile(SCRIPT, f"<{seed} {who}>", "exec"), space)
                calls_back = [rng.random() < 0.4 for _ in range(rng.randint(1, 3))]
                labels = [f"{who}-job-{index}" for index in range(len(calls_back))]
                tied.update(
                    label for label, is_tied in zip(labels, calls_back, strict=True) if is_tied
                )
                job = net.submit_in(node, space["main"], sharing.Shared(node), calls_back)
                present[node.node_id] = job, labels
            elif not has_moved and not any(job.done() for job, _ in present.values()):
                raise Stuck("a driver's script never ended")
            for node_id, (job, labels) in list(present.items()):
                if job.done():
                    job.result()
                    promised.update(labels)
                if rng.random() < (0.1 if job.done() else hazard):
                    del present[node_id]
                    net.kill(node_id)
    last = net.join()
    endings = net.finish(net.submit_in(last, collect))
    assert promised <= {name for name, _ in endings}, "a job that was started is gone"
    assert {name for name, ending in endings if ending == "lost"} <= tied, "a job needed its driver"
    assert set(RUNS.values()) <= {1}, "a call ran twice"
    net.kill(last.node_id)
    assert not (leftovers := net.leftovers()), leftovers
    assert not (miscounted := net.miscounted()), miscounted
    assert not net.driver.roster.drivers_with_wills and not net.driver.store.releases.by_number
    net.close()
    return Counter(ending for _, ending in endings)
