"""`shared` and the jobs of a named network, in memory."""

import sys
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from itertools import chain

import pytest

import dcesh_ray as dc
from dcesh_ray.handles import sharing
from tests.node.drivers import NamedNetwork

pytestmark = pytest.mark.filterwarnings("ignore:.*which is in a driver")


@pytest.fixture
def named():
    with closing(NamedNetwork(["A", "B"])) as network:
        yield network


def run(network, node, function, *args):
    return network.finish(network.submit_in(node, function, *args))


def steps_of(action):
    """Count the lines of Python that `action` runs, on every node."""
    count, before = 0, sys.gettrace()

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


def assign(shared, name):
    if name not in shared:
        shared[name] = len(shared)


def assign_pointer(shared, name):
    shared[name] = lambda: name


def set_default(shared, name):
    shared.setdefault(name, shared.get(name))
    shared.pop("absent", None)


@pytest.mark.parametrize("add", [assign, assign_pointer, set_default])
def test_an_entry_costs_the_same_however_many_there_are(named, add):
    shared = sharing.Shared(node := named.join())

    def fill(start, stop):
        run(named, node, lambda: [add(shared, f"entry-{n}") for n in range(start, stop)])

    fill(0, 5)
    early = steps_of(lambda: fill(5, 25))
    fill(25, 400)
    assert steps_of(lambda: fill(400, 420)) < 1.1 * early
    assert run(named, node, lambda: (shared.popitem()[0], len(shared))) == ("entry-0", 419)
    assert run(named, node, lambda: (shared.clear(), list(shared))) == (None, [])
    assert not named.leftovers() and not named.driver.store.releases.by_number


SCRIPT = """
RATE = 2

@dc.at("B")
def scale(x):
    return RATE * x

@dc.at("A")
def train():
    return scale(RATE)
"""


def script(**more):
    space = {"__name__": "__main__", "__file__": "submit.py", "dc": dc, **more}
    exec(SCRIPT, space)
    return space


def result_for_a_later_driver(network):
    shared = sharing.Shared(node := network.join())
    return run(network, node, lambda: shared["job"].result())


def test_a_job_has_its_globals_after_python_has_deleted_the_scripts_file(named):
    shared, space = sharing.Shared(node := named.join()), script()
    space["RATE"] = [0] * 100_000  # too large to go ahead of the call
    exec("@dc.at('A')\ndef train(): return len(RATE)", space)

    def last_line():
        job = sharing.start(shared, "job", space["train"], (), {})
        del space["__file__"]
        return job.result()

    assert run(named, node, last_line) == 100_000


class Interrupter:
    """It is interrupted the first time that it is packed for the keeper."""

    has_struck = False

    def __reduce__(self):
        frame = sys._getframe()
        while frame is not None and frame.f_code.co_name != "publish":
            frame = frame.f_back
        if frame is not None and not self.has_struck:
            self.has_struck = True
            raise KeyboardInterrupt
        return int, (2,)


def test_a_start_that_was_interrupted_while_it_packed_can_be_tried_again(named):
    shared, space = sharing.Shared(node := named.join()), script()
    space["RATE"] = Interrupter()

    def try_twice():
        with pytest.raises(KeyboardInterrupt):
            sharing.start(shared, "job", space["train"], (), {})
        sharing.start(shared, "job", space["train"], (), {})

    run(named, node, try_twice)
    named.kill(node.node_id)
    assert result_for_a_later_driver(named) == 4


def test_a_start_whose_time_was_up_can_be_tried_again(named):
    shared, space = sharing.Shared(node := named.join()), script()

    def try_twice():
        with pytest.raises((TimeoutError, CancelledError)), dc.timeout(0):
            sharing.start(shared, "job", space["train"], (), {})
        sharing.start(shared, "job", space["train"], (), {})

    run(named, node, try_twice)
    named.kill(node.node_id)
    assert result_for_a_later_driver(named) == 4


def race(named, action, drivers=3):
    """Run `action(shared, number)` in several drivers at once, and give what each returns."""
    nodes = [named.join() for _ in range(drivers)]
    jobs = [named.submit_in(it, action, sharing.Shared(it), n) for n, it in enumerate(nodes)]
    return [named.finish(job) for job in jobs]


def test_setdefault_has_one_winner(named):
    winners = race(named, lambda shared, n: [shared.setdefault(name, n) for name in "abcdef"])
    assert winners[0] == winners[1] == winners[2]


def test_each_entry_is_popped_once(named):
    def pop_all(shared, _):
        taken = [shared.pop(name, None) for name in "abc"]
        with suppress(KeyError):
            while True:
                taken.append(shared.popitem()[1])
        return taken

    race(named, lambda shared, _: shared.update({name: name for name in "abcdefgh"}), drivers=1)
    assert sorted(filter(None, chain(*race(named, pop_all)))) == list("abcdefgh")


def test_pop_never_deletes_a_value_that_it_has_not_returned(named):
    def act(shared, number):
        if number:
            return [shared.pop("slot", None) for _ in range(20)]
        return [value for value in range(1, 20) if shared.setdefault("slot", value) == value]

    stored, *popped = race(named, act)
    (left,) = race(named, lambda shared, _: shared.get("slot"), drivers=1)
    assert sorted(filter(None, [*chain(*popped), left])) == stored
