"""A call on a group runs on every rank, one call at a time."""

import copy
import ctypes
import os
import threading
import time

import pytest

import dcesh_ray as dc
from dcesh_ray.groups.ranks import variables_for

RANKS = ["gpu/0", "gpu/1"]
heavy = pytest.mark.heavy


@pytest.fixture
def group(ray_address):
    return dc.connect({"loci": {"gpu": {"ranks": 2, "max_restarts": 1}, "A": None}})


def rank():
    return int(os.environ["RANK"])


def pids():
    return dc.each(dc.at("gpu")(os.getpid))()


@dc.at("gpu")
class Counter:
    def __init__(self):
        self.count, self.notes = rank(), []

    def add(self, n):
        self.count += n
        return self.count

    def steps(self):
        while True:
            yield self.add(1)


def test_it_gives_rank_zeros_result_and_changes_and_each_gives_all_results(group):
    @dc.at("gpu")
    def work(seen, note):
        seen.append(rank())
        note(rank())
        return threading.Lock() if rank() else list(seen)

    seen, heard = [], []
    assert (work(seen, heard.append), seen, sorted(heard)) == ([0], [0], [0, 1])
    names = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE")
    variables = dc.each(dc.at("gpu")(lambda: [os.environ[name] for name in names]))()
    assert variables == {"gpu/0": ["0", "0", "2", "2"], "gpu/1": ["1", "1", "2", "2"]}


def test_globals_are_rank_zeros_at_the_next_call_but_for_what_each_has_loaded(group):
    script = {"__name__": "__main__", "dc": dc, "rank": rank, "threading": threading}
    exec(
        "log, lock, flags = [], None, {}\n"
        "@dc.at('gpu')\n"
        "def work(stop):\n"
        "    global lock\n"
        "    lock = lock or (threading.Lock(), rank())\n"
        "    before = list(log)\n"
        "    log.append(rank())\n"
        "    stop()\n"
        "    return before, lock[1], dict(flags)\n"
        "runs = [dc.each(work)(lambda: flags.update(n=n)) for n in range(2)]",
        script,
    )
    assert script["runs"][1] == {"gpu/0": ([0], 0, {"n": 1}), "gpu/1": ([0], 1, {"n": 1})}
    assert script["log"] == [0, 0]
    script.clear()


def test_a_pinned_class_has_an_instance_on_each_rank_behind_one_ref(group):
    counter = Counter()
    assert isinstance(counter, Counter) and counter.add(10) == 10
    earlier = copy.deepcopy(counter)
    counter.notes.append("a")
    assert next(dc.stream(counter.steps())) == 11
    state = dc.each(dc.at("gpu")(lambda own: (own.count, own.notes)))
    assert state(counter) == {"gpu/0": (11, ["a"]), "gpu/1": (12, ["a"])}
    counter.count = 0
    assert dc.at("A")(lambda far: dc.each(far.add)(1))(counter) == dict.fromkeys(RANKS, 1)
    assert dc.each(earlier.add)(0) == {"gpu/0": 10, "gpu/1": 11}
    assert dc.each(dc.at("gpu")(lambda: lambda: rank())())() == {"gpu/0": 0, "gpu/1": 1}


def test_calls_run_one_at_a_time_and_in_one_order_whoever_makes_them(group):
    @dc.at("gpu")
    def note(notes, n, wait):
        notes.append(n)
        wait()
        notes.append(n)

    notes = Counter().notes
    far = dc.at("A")(lambda notes: dc.parmap(lambda n: note(notes, n, int), range(10, 20)))
    jobs = [dc.submit(far, notes), *(dc.submit(note, notes, n, lambda: 0) for n in range(10))]
    for job in jobs:
        job.result(60)
    first, second = dc.each(notes.copy)().values()
    assert first == second and first[::2] == first[1::2] and len(first) == 40
    assert [n for n in first[::2] if n < 10] == list(range(10))


def test_a_call_that_could_never_have_its_turn_is_refused(group):
    idle = dc.at("gpu")(lambda: None)
    with pytest.raises(dc.DceshError, match="one call at a time"):
        dc.at("gpu")(lambda f: f())(lambda: idle())
    with pytest.raises(dc.DceshError, match="a rank cannot start a call on all"):
        dc.at("gpu")(lambda: dc.submit(idle).result())()
    with pytest.raises(dc.TopologyError, match="is a group"):
        dc.durable("counter", Counter)
    with pytest.raises(dc.TopologyError, match="size can only be 2"):
        group.resize("gpu", 3)
    assert idle() is None


def test_the_first_real_error_comes_with_its_rank_and_ranks_that_unwind_stay(group):
    @dc.at("gpu")
    def fail():
        time.sleep(0.5 * rank())
        raise KeyError("typo") if rank() else RuntimeError("gloo: Connection reset by peer")

    before = pids()
    with pytest.raises(KeyError) as raised:
        fail()
    assert raised.value.__notes__ == ["on `gpu/1`; `gpu/0` failed too"]
    with pytest.raises(ZeroDivisionError):
        dc.at("gpu")(lambda: 1 / (rank() - 1) and time.sleep(1000))()
    assert pids() == before


@heavy
def test_ranks_that_are_stuck_get_new_processes_and_use_up_no_restart(group):
    stuck = dc.at("gpu")(lambda: ctypes.CDLL(None).sleep(1000))
    before = pids()
    with pytest.raises(TimeoutError), dc.timeout(1):
        stuck()
    assert set(pids().values()).isdisjoint(before.values())
    assert [group.status()[name]["restarts"] for name in RANKS] == [0, 0]


@heavy
def test_a_lost_rank_restarts_all_and_retries_repeat_the_call(group, tmp_path):
    def crash_once(path):
        if rank() and not path.exists():
            path.touch(), os._exit(1)
        time.sleep(0.5)
        return os.getpid()

    before = pids()
    assert dc.at("gpu", retries=1)(crash_once)(tmp_path / "first") not in before.values()
    with pytest.raises(dc.NodeLostError, match="`gpu/1` was lost"):
        dc.at("gpu")(crash_once)(tmp_path / "second")
    with pytest.raises(dc.NodeLostError, match="used up its 1 `max_restarts`"):
        pids()
    group.resize("gpu", 2)
    assert list(pids()) == RANKS


STEPS = []


@heavy
@pytest.mark.parametrize("raises", [True, False])
def test_a_retry_drops_what_rank_zero_changed_though_it_ended_first(group, tmp_path, raises):
    @dc.at("gpu", retries=1)
    def train(steps, path):
        steps.append("step"), STEPS.append("step")
        if not path.exists():
            if rank():
                time.sleep(2), path.touch(), os._exit(1)
            if raises:
                raise RuntimeError("Connection closed by peer")

    STEPS.clear()
    try:
        train(steps := [], tmp_path / "crashed")
        pids()
    finally:
        group.close()
    assert (steps, STEPS) == (["step"], ["step"])


@heavy
def test_a_rebuilt_object_on_a_group_has_its_kept_calls_after_a_restart(group):
    counter = dc.at("gpu", rebuild=True, retries=1)(Counter.__wrapped__)()
    counter.count = 5
    dc.submit(dc.at("gpu/1")(os._exit), 1).exception(60)
    assert counter.add(1) == 6 and dc.each(counter.add)(1) == dict.fromkeys(RANKS, 7)


def test_a_rank_sees_its_groups_gpus_on_its_machine_and_its_own_first_by_local_rank():
    lists = ["3,4", "0", "1,2"]
    found = variables_for(["a", "b", "a"], [{"CUDA_VISIBLE_DEVICES": each} for each in lists])
    names = ("CUDA_VISIBLE_DEVICES", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "GROUP_RANK")
    assert [[own[name] for name in names] for own in found] == [
        ["3,1,4,2", "0", "2", "0"],
        ["0", "0", "1", "1"],
        ["3,1,4,2", "1", "2", "0"],
    ]


@pytest.mark.parametrize(
    ("beside", "fix"),
    [
        ({"replicas": 2}, "Remove one of the two"),
        ({"dial_in": True}, "use `max_replicas`"),
        ({"ranks": 0}, "a whole number from 1"),
        ({}, "local=True"),
    ],
)
def test_a_group_that_cannot_be_is_refused_with_the_fix(beside, fix):
    with pytest.raises(dc.TopologyError, match=fix):
        dc.connect({"loci": {"gpu": {"ranks": 2} | beside}}, in_process=True)


def test_a_group_is_made_anew_when_its_ranks_change(ray_address):
    def topology(ranks):
        return {"loci": {"team": {"ranks": ranks, "num_cpus": 0.25}}}

    with dc.connect(topology(2)) as net:
        size = dc.each(dc.at("team")(lambda: os.environ["WORLD_SIZE"]))
        assert list(size().values()) == ["2"] * 2
        assert net.apply(topology(3)) == ["remake `team`: `ranks` is 2, not 3"]
        assert list(size().values()) == ["3"] * 3
