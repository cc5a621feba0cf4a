from collections import Counter

import pytest

from dcesh_ray.language.machines import Run, ces, cesh, dcesh, dcesh1, networks
from tests.language.machines import theorems
from tests.language.machines.surgery import broken, single_rules
from tests.language.machines.theorems import FUEL, both_networks, outcome, programs, synchronous


@pytest.mark.parametrize(
    ("theorem", "count"),
    [
        (theorems.ces_and_cesh_are_bisimilar, 200),
        (theorems.cesh_and_dcesh_are_bisimilar, 200),
        (theorems.a_message_has_one_receiver, 100),
        (theorems.the_networks_agree, 100),
        (theorems.every_machine_ends_as_ces_does, 200),
    ],
)
def test_it_holds_on_generated_programs(theorem, count):
    for program in programs()[:count]:
        try:
            theorem(program)
        except AssertionError as error:
            error.add_note(program.source.text)
            raise


@pytest.mark.parametrize("machine", [ces, cesh])
def test_at_most_one_rule_applies_to_a_configuration(machine):
    rules, used = single_rules(machine.step), set()
    for program in programs()[:30]:
        config = machine.initial(program.code)
        for _ in range(FUEL):
            taken = [step for rule in rules if (step := rule(config))]
            assert len(taken) <= 1
            if not taken:
                break
            name, config = taken[0]
            used.add(name)
    assert len(used) == len(rules) == 9


@pytest.mark.parametrize(("which", "count"), [(0, 11), (1, 14)], ids=["dcesh1", "dcesh"])
def test_at_most_one_rule_applies_to_a_node(which, count):
    rules, used = single_rules([dcesh1, dcesh][which].step), set()

    def relation(i, machine, message):
        taken = [step for rule in rules if (step := rule(i, machine, message))]
        assert len(taken) <= 1
        used.update(step.rule for step in taken)
        return taken[0] if taken else None

    for program in programs()[:20]:
        _, start = list(both_networks(program))[which]
        assert all(len(steps) <= 1 for _, steps in synchronous(relation, start))
    assert len(used) == len(rules) == count


def crossings(program):
    """Which of the hard cases a run meets."""
    callers, met = [], set()
    for transition in Run(program, "dcesh"):
        node, message = transition.node, transition.message
        if transition.rule == "APPL-send":
            home = message.closure.node
            met.add("callback" if callers[-1:] == [home] else "call")
            if callers and len({callers[-1], node, home}) == 3:
                met.add("third node")
        if transition.rule in ("APPL-send", "REMOTE-send"):
            callers.append(node)
        elif transition.rule == "RET-send":
            callers.pop()
        if transition.rule in ("APPL-send", "RET-send") and isinstance(message.value, dcesh.RPtr):
            to = message.closure if transition.rule == "APPL-send" else message.continuation
            if message.value.node == to.node != node:
                met.add("comes home")
    return met


def test_the_generator_makes_callbacks_third_node_calls_and_pointers_that_come_home():
    met = Counter(case for program in programs()[::2] for case in crossings(program))
    assert min(met["callback"], met["third node"], met["comes home"]) >= 30, met


def test_well_typed_programs_end_and_faulty_ones_get_stuck_or_run_on():
    ends = [outcome(program, "ces", 3000)[0] for program in programs()]
    assert all(isinstance(end, int) for end in ends[::2])
    assert len(set(ends[::2])) >= 20
    for fault in "runs on", "APPL needs", "COND", "two numbers", "by zero":
        assert any(fault in str(end) for end in ends[1::2]), fault


CES_CESH = theorems.ces_and_cesh_are_bisimilar
CESH_DCESH = theorems.cesh_and_dcesh_are_bisimilar
ONE_RECEIVER = theorems.a_message_has_one_receiver
NETWORKS = theorems.the_networks_agree
RESULTS = theorems.every_machine_ends_as_ces_does

SWAPPED = "f(n2, n1) if f.symbol == '-' else f(n1, n2)"
MUTATIONS = {
    "CES subtracts the wrong way": (ces.step, "f(n1, n2)", SWAPPED, CES_CESH),
    "CES keeps the environment in REMOTE": (
        ces.step,
        "Config(c1, (), ",
        "Config(c1, e, ",
        CES_CESH,
    ),
    "CESH saves the callee's environment": (
        cesh.step,
        "(v, e1), (Cont(c, e), s)",
        "(v, e1), (Cont(c, e1), s)",
        CES_CESH,
    ),
    "CESH forgets its new heap": (cesh.step, "(ptr_cl, s), h1)", "(ptr_cl, s), h)", CES_CESH),
    "a pointer names the root": (dcesh.allocate, "RPtr(ptr, i)", "RPtr(ptr, 'main')", CESH_DCESH),
    "DCESH calls a remote pointer locally": (
        dcesh.step,
        "r), None if j == i and (cl",
        "r), None if (cl",
        CESH_DCESH,
    ),
    "DCESH resumes with no environment": (
        dcesh.step,
        '"RET-receive", msg, Machine((c, e, ',
        '"RET-receive", msg, Machine((c, (), ',
        CESH_DCESH,
    ),
    "DCESH loses the rest of the stack": (
        dcesh.step,
        "(c, e), s, r = cnt",
        "(c, e), s, r = *cnt[:2], None",
        CESH_DCESH,
    ),
    "any node takes a RET": (dcesh.step, "v) if j == i and (cnt", "v) if (cnt", ONE_RECEIVER),
    "a message stays in the soup": (
        networks.async_steps,
        "soup[:k] + soup[k + 1 :]",
        "soup",
        NETWORKS,
    ),
    "the sender's step is undone": (
        networks.sync_steps,
        "update(nodes1, r,",
        "update(nodes, r,",
        NETWORKS,
    ),
    "DCESH1 subtracts the wrong way": (
        dcesh1.step,
        "f(n1, n2)",
        SWAPPED,
        RESULTS,
    ),
}


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_broken_rule_is_caught(name, monkeypatch):
    function, right, wrong, theorem = MUTATIONS[name]
    variant = broken(function, right, wrong)
    monkeypatch.setattr(f"{function.__module__}.{function.__name__}", variant)
    with pytest.raises(AssertionError):
        for program in programs():
            theorem(program)
