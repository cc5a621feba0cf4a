"""The product against the paper's machines, and against itself with its loci moved or removed."""

from collections import Counter
from itertools import count, filterfalse, islice

import pytest

from dcesh_ray._errors import ProgramError
from dcesh_ray.language.machines import Run, compile_for_machines
from dcesh_ray.language.syntax import parse
from dcesh_ray.language.syntax import terms as t
from tests.generate import faulty_program, paper_program, whole_language_program
from tests.language.machines.theorems import LOCI, outcome
from tests.memory import MemoryNetwork

WITH_A_POOL = {**dict.fromkeys(LOCI), "workers": 2}


def in_memory(text, seed, loci=LOCI):
    network = MemoryNetwork(loci, seed=seed)
    try:
        value = network.run(text)
        return value, Counter(
            {locus: network.node(locus).recorder.messages for locus in LOCI if locus in loci}
        )
    finally:
        network.close()


def on_dcesh(text):
    """Messages are counted by node: the value alone would not show a part that ran elsewhere."""
    run = Run(compile_for_machines(text), "dcesh")
    sent = Counter(step.node for step in run if step.rule.endswith("-send"))
    return run.value, sent


def batches(total, size=250):
    return [pytest.param(range(n, n + size), id=str(n)) for n in range(0, total, size)]


@pytest.mark.parametrize("seeds", batches(2000))
def test_nodes_in_memory_give_dceshs_value_in_no_more_messages(seeds):
    for seed in seeds:
        text = paper_program(seed, LOCI, depth=1 + (seed % 4 == 0) + (seed % 48 == 0))
        (value, messages), (expected, most) = in_memory(text, seed), on_dcesh(text)
        assert value == expected, text
        assert messages <= most, text


def has_a_cycle(text):
    """Functions that call each other across nodes are never collected; see docs/limits.md."""
    return " and " in text


def assert_agrees_on_ray(net, texts):
    def sent():
        return Counter({locus: counts["messages"] for locus, counts in net.stats().items()})

    before = sent()
    for text in texts:
        expected, most = on_dcesh(text)
        assert net.run(text) == expected, text
        after = sent()
        assert after - before <= most, text
        before = after


def test_nodes_on_ray_give_dceshs_value_in_no_more_messages(net):
    texts = (paper_program(seed, LOCI, depth=1 + seed % 2) for seed in count(5000))
    assert_agrees_on_ray(net, islice(filterfalse(has_a_cycle, texts), 180))


def test_the_product_fails_where_the_machine_is_stuck():
    stuck = 0
    for seed in range(200):
        text = faulty_program(seed, LOCI)
        end, _ = outcome(compile_for_machines(text), "ces", 1500)
        if str(end).startswith("stuck"):
            stuck += 1
            kinds = ZeroDivisionError if "by zero" in end else (ProgramError, TypeError)
            with pytest.raises(kinds):
                in_memory(text, seed)
    assert stuck >= 30


@pytest.mark.parametrize("seeds", batches(120, 30))
def test_removing_or_shuffling_the_loci_leaves_the_result_the_same(seeds):
    for seed in seeds:
        expected, messages = in_memory(whole_language_program(seed, []), seed, ["main"])
        assert messages.total() == 0
        for placement, loci in enumerate([LOCI, WITH_A_POOL]):
            text = whole_language_program(seed, loci, placement)
            assert in_memory(text, seed, loci)[0] == expected, text


def test_loci_leave_the_result_the_same_on_ray(net):
    seeds = (seed for seed in count(5000) if not has_a_cycle(whole_language_program(seed, [])))
    for seed in islice(seeds, 30):
        expected, _ = in_memory(whole_language_program(seed, []), seed, ["main"])
        text = whole_language_program(seed, WITH_A_POOL)
        assert net.run(text) == expected, text


def test_mutual_recursion_on_ray_gives_dceshs_value_in_no_more_messages(net):
    texts = (paper_program(seed, LOCI) for seed in count(5000))
    with net:  # Closing is what frees the cycles.
        assert_agrees_on_ray(net, islice(filter(has_a_cycle, texts), 20))


def features(text):
    for term in t.subterms(parse(text, "p.dcesh").term):
        match term:
            case t.Builtin(_, name) | t.Build(_, t.Constructor(name)):
                yield name
            case _:
                yield type(term).__name__


def test_the_generator_covers_the_whole_language():
    programs = [whole_language_program(seed, LOCI) for seed in range(50)]
    used = Counter(feature for text in programs for feature in set(features(text)))
    for feature in [
        *("Node", "Match", "Build", "LetRec", "If", "Logical", "Seq", "Anywhere", "AtComputed"),
        *("ref", "get", "set", "par", "parmap", "map", "filter", "fold", "loci", "here"),
    ]:
        assert used[feature] >= 5, feature
    assert "@" not in whole_language_program(0, [])
    assert programs[0] != whole_language_program(0, LOCI, placement=1)
