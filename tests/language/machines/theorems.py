"""The paper's lemmas and theorems, each as a check of one program at every step."""

from functools import cache
from itertools import islice

from dcesh_ray._errors import ProgramError
from dcesh_ray.language.machines import (
    Run,
    ces,
    cesh,
    compile_for_machines,
    dcesh,
    dcesh1,
    networks,
)
from dcesh_ray.language.machines.networks import AsyncNetwork
from tests.generate import faulty_program, paper_program
from tests.language.machines.relations import R_Cfg, R_Sync

LOCI = ["main", "A", "B", "C"]
FUEL = 500


@cache
def programs():
    """Well-typed programs and faulty ones, by turns."""
    makers = paper_program, faulty_program
    return [compile_for_machines(makers[seed % 2](seed, LOCI)) for seed in range(200)]


def outcome(program, machine, fuel=5000):
    """The value, or where and why it is stuck, or "runs on"; and the messages sent."""
    run = Run(program, machine)
    try:
        for _ in islice(run, fuel):
            pass
    except ProgramError as error:
        place, _, why = str(error).split("\n")[0].split(": ", 2)
        return f"stuck at {place}: {why}", run.messages
    return "runs on" if run.value is None else run.value, run.messages


def synchronous(relation, nodes):
    """The networks of a run, each with all the steps that it could take."""
    for _ in range(FUEL):
        steps = list(networks.sync_steps(relation, nodes))
        yield nodes, steps
        if not steps:
            return
        nodes = steps[0][1]


def both_networks(program):
    yield dcesh1.step, dcesh1.initial(program.code, "main")
    yield dcesh.step, dcesh.initial(program.code, "main", LOCI)


def ces_and_cesh_are_bisimilar(program):
    a, b = ces.initial(program.code), cesh.initial(program.code)
    for _ in range(FUEL):
        assert R_Cfg(a, b)
        first, second = ces.step(a), cesh.step(b)
        assert (first and first[0]) == (second and second[0])
        if first is None:
            return
        a, b = first[1], second[1]


def cesh_and_dcesh_are_bisimilar(program):
    config = cesh.initial(program.code)
    for nodes, steps in synchronous(dcesh.step, dcesh.initial(program.code, "main", LOCI)):
        assert R_Sync(config, nodes)
        taken = cesh.step(config)
        assert len(steps) == (taken is not None)
        if taken:
            rule, config = taken
            rules = [step.rule for _, step in steps[0][0]]
            assert rules in ([rule], [f"{rule}-send", f"{rule}-receive"])


def a_message_has_one_receiver(program):
    """Offered to every node, with every thread stopped."""
    for _, steps in synchronous(dcesh.step, dcesh.initial(program.code, "main", LOCI)):
        for moves, after in steps:
            if message := moves[0][1].message:
                idle = {i: machine._replace(thread=None) for i, machine in after.items()}
                assert [i for i in idle if dcesh.step(i, idle[i], message)] == [moves[1][0]]


def the_networks_agree(program):
    """From one empty soup to the next, the asynchronous paths are just the synchronous steps."""
    for relation, start in both_networks(program):
        for nodes, steps in synchronous(relation, start):
            paths = []
            for _, _, middle in networks.async_steps(relation, AsyncNetwork(nodes)):
                onward = [
                    end for _, _, end in networks.async_steps(relation, middle) if middle.soup
                ]
                paths += onward if middle.soup else [middle]
            assert len(steps) <= 1
            assert paths == [AsyncNetwork(after) for _, after in steps]


def every_machine_ends_as_ces_does(program):
    expected, _ = outcome(program, "ces", 2000)
    for machine in "cesh", "dcesh1", "dcesh":
        fuel = 2000 if expected == "runs on" else 4000  # A step of CES is at most two of these.
        assert outcome(program, machine, fuel)[0] == expected, machine
