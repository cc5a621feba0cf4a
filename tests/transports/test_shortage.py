import pytest

from dcesh_ray.transports.ray.shortage import find_shortage


def machine(name, resources, **labels):
    return {
        "NodeID": name,
        "NodeName": name,
        "NodeManagerAddress": "127.0.0.1",
        "Resources": resources,
        "Labels": labels,
    }


MACHINES = [
    machine("big", {"CPU": 4, "GPU": 2, "accelerator_type:A100": 1, "memory": 2**33}),
    machine("small", {"CPU": 1, "camera": 1}, site="factory"),
]


def shortage(asked, waiting=None, free=None, queued=()):
    return find_shortage(asked, waiting or list(asked), MACHINES, free or {}, list(queued))


@pytest.mark.parametrize(
    "options",
    [
        {"num_gpus": 2, "accelerator_type": "A100", "memory": 2**33},
        {"label_selector": {"site": "in(lab, factory)"}, "resources": {"camera": 1}},
        {"label_selector": {"site": "!factory"}, "num_cpus": 4},
        {"label_selector": {"site": "moon"}, "fallback_strategy": [{"label_selector": {}}]},
    ],
)
def test_a_locus_that_fits_and_is_not_queued_is_only_slow(options):
    assert shortage({"a": options}, free={"big": {}, "small": {}}) is None


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"num_gpus": 1, "resources": {"camera": 1}}, "1 GPU, 1 camera"),
        ({"accelerator_type": "H100"}, "accelerator H100"),
        ({"memory": 2**34}, "16 GiB memory"),
        (
            {"label_selector": {"site": "!in(factory)"}, "num_cpus": 5},
            "5 CPU, label site=!in(factory)",
        ),
    ],
)
def test_what_no_one_machine_has_is_certain(options, wanted):
    found = shortage({"a": options})
    assert found.certain
    assert found.report.splitlines() == [
        f"cannot place locus `a` ({wanted}): no machine has that.",
        "The cluster has:",
        "  big (127.0.0.1): 4 CPU, 2 GPU, accelerator A100, 8 GiB memory",
        "  small (127.0.0.1): 1 CPU, 1 camera, label site=factory",
    ]


def test_only_the_machines_that_loci_may_use_count_for_them():
    options = {"num_cpus": 1, "label_selector": {"site": "factory"}}
    found = shortage({"a": options, "b": options}, waiting=["b"])
    assert found.certain
    assert "together they need 2 CPU, and their machines have 1 CPU" in found.report


def test_fractions_that_add_up_but_do_not_pack_are_found_by_the_queue():
    asked = {name: {"num_gpus": 0.6} for name in "abc"}
    found = shortage(asked, ["c"], {"big": {"CPU": 4, "GPU": 0.8}}, [{"GPU": 0.6}])
    assert not found.certain
    assert "locus `c` (0.6 GPU): that is held by loci `a`, `b` or another job" in found.report
    assert "2 GPU (0.8 free)" in found.report


def test_another_jobs_queue_is_not_ours():
    assert shortage({"a": {"num_cpus": 1}, "b": {}}, queued=[{"CPU": 2}, {}]) is None
