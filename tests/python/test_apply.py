"""A running network is given another topology. tests/named/test_operating.py does so on Ray."""

import threading
import time

import pytest

import dcesh_ray as dc
from tests.waiting import eventually

LOCI = {"A": None, "B": None, "pool": {"replicas": 2}}
THREADED = {"max_concurrency": 2}


@pytest.fixture
def net(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dc.connect({"loci": LOCI}, in_process=True) as network:
        yield network
        network.close()


def apply(net, force=False, dry_run=False, without=(), **loci):
    wanted = {name: own for name, own in (LOCI | loci).items() if name not in without}
    return net.apply({"loci": wanted}, force=force, dry_run=dry_run)


def ids(net):
    return net._node.roster.listed()


def test_loci_are_added_replaced_and_removed_and_the_others_are_left_alone(net):
    before, kept = ids(net), dc.at("A")(lambda: dc.ref([1]))()
    expected = ["remove `pool`", "replace `B`: `max_concurrency` is None, not 2", "add `C`"]
    assert dc.at("pool")(abs)(-1) == 1
    assert apply(net, dry_run=True, without=["pool"], B=THREADED, C=None) == expected
    assert ids(net) == before
    assert apply(net, without=["pool"], B=THREADED, C=None) == expected
    assert [dc.at(name)(dc.here)() for name in "ABC"] == list(net.status()) == ["A", "B", "C"]
    assert (kept[0], ids(net)["B"] != before["B"], net.status()["B"]["restarts"]) == (1, True, 0)
    with pytest.raises(dc.TopologyError, match="unknown locus `pool`"):
        dc.at("pool")(abs)(-1)
    assert apply(net, without=["pool"], B=THREADED, C=None) == []
    assert dc.connect({"loci": {"A": None, "B": THREADED, "C": None}}, in_process=True) is net
    assert "add `pool`" in apply(net) and dc.at("pool")(abs)(-2) == 2


def test_a_pool_is_resized_with_its_nodes_and_a_locus_may_become_a_pool(net):
    first = ids(net)["pool/0"]
    changes = apply(net, pool={"replicas": 3}, B={"replicas": 2})
    assert [change.split()[0] for change in changes] == ["remake", "resize"]
    eventually(lambda: len(dc.loci("pool")) == 3)
    assert ids(net)["pool/0"] == first and list(dc.each(dc.at("B")(int))()) == ["B/0", "B/1"]


def test_durable_objects_and_kept_calls_outlast_their_nodes_replacement(net):
    apply(net, B={"checkpoint_interval": 600})
    orders = dc.durable("orders", dc.at("B")(type("Orders", (list,), {})))
    table = dc.at("pool", rebuild=True)(lambda: dc.ref({}))()
    orders.append("pen")
    table["price"] = 3
    apply(net, B=THREADED, pool={"replicas": 2} | THREADED)
    assert list(orders) == ["pen"] and list(dc.each(table.get)("price").values()) == [3, 3]


def test_no_call_to_a_pool_fails_or_runs_twice_as_its_replicas_are_replaced(net):
    ran, made, is_done = [], [], threading.Event()
    call = dc.at("pool")(lambda note, item: note(item))

    def client(name):
        while not is_done.is_set():
            made.append(item := (name, len(made)))
            call(lambda item: ran.append(item), item)

    before, clients = ids(net), [threading.Thread(target=client, args=[n]) for n in range(4)]
    for thread in clients:
        thread.start()
    try:
        apply(net, pool={"replicas": 2} | THREADED)
        assert all(thread.is_alive() for thread in clients)
    finally:
        is_done.set()
        for thread in clients:
            thread.join()
    assert sorted(ran) == sorted(made) and ran
    assert {name for name in before if before[name] != ids(net)[name]} == {"pool/0", "pool/1"}


@pytest.mark.parametrize("holds", ["a job", "a ref"])
def test_a_node_that_holds_something_is_ended_only_by_force(net, holds):
    if holds == "a job":
        nap = dc.at("B")(lambda: [time.sleep(0.01) for _ in range(10**5)])
        use, message = dc.submit(nap).result, "`B` is running `<lambda>`"
    else:
        use, message = dc.at("B")(lambda: dc.ref([1]))().copy, "`B` holds 1 of the refs"
    before = ids(net)
    with pytest.raises(dc.DceshError, match=f"{message}.*force=True"):
        apply(net, without=["B"], C=None)
    assert ids(net) == before
    apply(net, force=True, without=["B"])
    with pytest.raises(dc.NodeLostError, match="removed from the topology"):
        use()


@pytest.mark.parametrize(
    ("topology", "message"),
    [
        ({"loci": LOCI, "links": "direct"}, "`links` cannot change"),
        ({"loci": LOCI | {"A": {"storage_path": "other"}}}, "`storage_path` of `A` cannot change"),
        ({"loci": LOCI | {"A": {"num_gpu": 1}}}, "num_gpus"),
        ({"loci": LOCI | {"A": {"ranks": 2}}}, "each rank needs a process"),
        (None, "list loci"),
    ],
)
def test_what_cannot_be_applied_changes_nothing(net, topology, message):
    before = ids(net)
    with pytest.raises(dc.TopologyError, match=message):
        net.apply(topology)
    assert ids(net) == before


def test_a_call_that_is_finishing_can_still_be_called_back(net):
    inner, started = dc.at("B")(lambda: "back"), threading.Event()
    middle = dc.at("A")(lambda: inner())

    @dc.at("B")
    def outer(begin):
        begin()
        eventually(lambda: dc.handles.current_node().incoming.refused)
        return middle()

    job = dc.submit(outer, lambda: started.set())
    started.wait(10)
    apply(net, force=True, B={"max_restarts": 1})
    assert job.result(10) == "back"


def test_a_call_to_every_replica_fails_when_its_pool_is_removed(net):
    nap = dc.at("pool", retries=1)(lambda: [time.sleep(0.01) for _ in range(10**5)])
    job = dc.submit(dc.each(nap))
    eventually(lambda: net.status()["pool/1"]["calls"])
    apply(net, force=True, without=["pool"])
    with pytest.raises(dc.NodeLostError, match="removed from the topology"):
        job.result(10)
    assert dc.at("A")(abs)(-1) == 1


def test_a_locus_that_is_added_again_saves_where_it_now_says(net, tmp_path):
    for folder in ("old", "new"):
        apply(net, C={"storage_path": folder})
        dc.durable("notes", dc.at("C")(type("Notes", (list,), {}))).append(folder)
        apply(net)
        assert len(list((tmp_path / folder).glob("*/record"))) == 1
