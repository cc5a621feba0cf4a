"""Objects that are saved, while their node lives. test_restarts.py has the deaths."""

import asyncio
import dataclasses
import enum
import shutil
import sqlite3
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy.records import key_of
from dcesh_ray.sturdy.subjects import subjects_of
from tests import processes
from tests.waiting import eventually

LOCI = {"db": None, "app": None, "pool": {"replicas": 2}, "lazy": {"checkpoint_interval": 1000}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("saves") / "store"


@pytest.fixture
def net(mode, folder):
    """Tests on Ray share the network, and each leaves the store empty."""
    network = dc.connect({"storage_path": folder, "loci": LOCI})
    yield network
    for name in dc.connect({"storage_path": folder, "loci": LOCI}).saved:
        del dc.connect({"storage_path": folder, "loci": LOCI}).saved[name]
    if mode == "in-process":
        network.close()


def unload(name, locus="db"):
    """Have the next call load the object from its store, as a new node would."""
    node = dc.anywhere(lambda: dc.handles.current_node())
    dc.at(locus)(lambda: subjects_of(node()).forget(name))()


@dc.at("db")
class Ledger:
    def __init__(self, *rows):
        self.rows = list(rows)

    def add(self, row):
        self.rows.append(row)
        return len(self.rows)

    def __len__(self):
        return len(self.rows)

    def run(self, action):
        return action(self)

    def itself(self):
        return self

    def count_to(self, last):
        for n in range(last):
            self.rows.append(n)
            yield n

    async def add_later(self, row):
        count = len(self.rows)
        await asyncio.sleep(0.01)
        self.rows.append(row)
        return count

    def add_twice(self, between):
        self.rows.append("first")
        between()
        self.rows.append("second")

    def __enter__(self):
        self.rows.append("in")

    def __exit__(self, *_):
        self.rows.append("out")


def saved_rows(ledger, name="books"):
    unload(name)
    return dc.fetch(ledger.rows)


def test_an_object_is_made_once_and_is_there_in_the_next_network(net, folder):
    assert dc.durable("books", Ledger, 1).add(2) == 2
    assert dc.durable("books", Ledger, 1).add(3) == 3
    net.close()
    saved = dc.connect({"storage_path": folder, "loci": LOCI}).saved
    assert (list(saved), saved["books"]["class"]) == (["books"], "Ledger")
    assert saved["books"]["bytes"] > 0 and 0 <= time.time() - saved["books"]["time"] < 100
    assert dc.fetch(dc.durable("books", Ledger).rows) == [1, 2, 3]


def test_a_handle_is_a_full_ref(net):
    ledger = dc.durable("books", Ledger)
    net.shared["ledger"] = ledger
    add = dc.at("app")(lambda add, ledger: (add("a"), len(ledger), ledger))
    assert add(ledger.add, net.shared.pop("ledger")) == (1, 1, ledger)
    assert dc.at("db")(lambda: ledger.add("b"))() == 2
    assert dc.at("db")(lambda: list(dc.stream(ledger.count_to(1))))() == [0]
    ledger.title = "2026"
    unload("books")
    assert ledger.title == "2026" and isinstance(ledger, Ledger)
    assert ledger.itself() == ledger and {ledger: 1}[dc.durable("books", Ledger)] == 1
    assert ledger != dc.durable("other", Ledger) and repr(ledger) == "<ref to Ledger at db>"
    assert dc.fetch(ledger).rows == ["a", "b", 0]
    assert net.run("add(1) @ app", add=ledger.add) == 4


def test_what_is_changed_through_a_part_a_generator_a_stream_or_a_block_is_saved(net):
    ledger = dc.durable("books", Ledger)
    ledger.rows.append("part")
    assert saved_rows(ledger) == ["part"]
    assert next(ledger.count_to(5)) == 0
    assert saved_rows(ledger) == ["part", 0]
    assert [ledger.add(None) > 0 for _ in dc.stream(ledger.count_to(2))] == [True, True]
    assert len(saved_rows(ledger)) == 6
    with ledger:
        pass
    assert saved_rows(ledger)[-2:] == ["in", "out"]


def test_a_part_of_a_copy_that_was_dropped_says_so(net):
    rows = dc.durable("books", Ledger).rows
    unload("books")
    with pytest.raises(dc.DceshError, match="Get it from the durable handle again"):
        rows.append(1)


def test_a_call_that_raises_keeps_its_changes(net):
    ledger = dc.durable("books", Ledger)
    with pytest.raises(ZeroDivisionError):
        ledger.add_twice(lambda: 1 / 0)
    assert saved_rows(ledger) == ["first"]


def test_calls_take_turns_in_order_but_a_callback_or_an_awaited_job_gets_in(net):
    ledger, others = dc.durable("books", Ledger), []

    def between():
        thread = threading.Thread(target=lambda: others.append(dc.submit(ledger.add, "other")))
        thread.start()
        thread.join()
        ledger.add("callback")

    ledger.add_twice(between)
    assert others[0].result() == 4
    assert saved_rows(ledger) == ["first", "callback", "second", "other"]
    assert dc.parmap(ledger.add_later, range(5)) == [4, 5, 6, 7, 8]
    assert ledger.run(dc.anywhere(lambda _: dc.submit(ledger.add, "job").result(20))) == 10
    jobs = [dc.submit(ledger.add, n) for n in range(500)]
    assert [job.result() for job in jobs] == list(range(11, 511))
    assert len(saved_rows(ledger)) == 510


@pytest.mark.parametrize(
    ("make", "culprit"),
    [
        (lambda: sqlite3.connect(":memory:"), r"`self.rows\[1\]` is a Connection"),
        (lambda: {"f": lambda: 1}, r"`self.rows\[1\]\['f'\]` is a function .*lambda"),
        (lambda: dc.at("app")(lambda: dc.ref([]))(), "plain pointer ends with its node"),
        (lambda: type("Nameless", (), {})(), "`Nameless` of .* cannot be found"),
    ],
)
def test_what_cannot_be_saved_is_refused_with_its_path_and_leaves_no_trace(net, make, culprit):
    ledger, make = dc.durable("books", Ledger, "kept"), dc.anywhere(make)
    with pytest.raises(
        dc.TransferError, match=f"`books` cannot be saved: .*{culprit}.*__getstate__"
    ):
        ledger.run(dc.anywhere(lambda self: self.rows.append(make())))
    assert dc.fetch(ledger.rows) == ["kept"]


def test_local_classes_and_sturdy_handles_are_saved_by_name(net):
    class Colour(enum.Enum):
        RED = 1

    @dataclasses.dataclass
    class Row:
        colour: Colour

    @dc.at("app", rebuild=True)
    class Scale:
        def __init__(self, by):
            self.by = by

    @dc.at("db")
    class Holder:
        def __init__(self, ledger):
            self.parts = ledger, Scale(3), Row(Colour.RED), Colour

        def use(self):
            ledger, scale, row, colours = self.parts
            return ledger.add(scale.by), isinstance(row, Row), row.colour is colours.RED

    holder = dc.durable("holder", Holder, dc.durable("books", Ledger))
    unload("holder")
    assert holder.use() == (1, True, True)


def test_a_function_or_a_built_in_class_can_make_the_object(net):
    table = dc.durable("table", dc.at("db")(dict), a=1)
    table["b"] = 2
    zeros = dc.at("db")(lambda n: np.zeros(n))
    dc.durable("zeros", zeros, 100_000)[5] = 7
    unload("table"), unload("zeros")
    assert (dc.fetch(table), dc.durable("zeros", zeros).sum()) == ({"a": 1, "b": 2}, 7)


def test_the_object_meets_its_class_as_it_is_now(cell):
    text = """if True:
        @dc.at("db")
        class {name}:
            count = 0
            def bump(self):
                self.count += {step}
                return self.count
        {alias}
        out = dc.durable("counter", {name}).bump()
    """
    assert cell(text.format(name="Counter", step=1, alias="")) == 1
    assert cell(text.format(name="Counter", step=10, alias="")) == 11
    with pytest.raises(dc.DceshError, match="saved as a Counter, not a Tally"):
        cell(text.format(name="Tally", step=100, alias=""))


@pytest.mark.parametrize("name", ["", "../../x", "a/b\0", "CON", "é\ud800\n", "n" * 4096])
def test_any_text_is_a_name_and_the_files_are_private(net, folder, name):
    assert dc.durable(name, Ledger).add(1) == 1
    assert list(net.saved) == [name] and list(folder.parent.iterdir()) == [folder]
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.rglob("*")])


def test_a_deleted_object_is_not_made_again_by_its_old_handle(net):
    ledger = dc.durable("books", Ledger, 1)
    del net.saved["books"]
    with pytest.raises(dc.DceshError, match=r"`books` has no save .* deleted"):
        ledger.add(2)
    with pytest.raises(KeyError):
        del net.saved["books"]
    assert "books" not in net.saved and len(dc.durable("books", Ledger)) == 0


DAMAGE = {
    "empty": lambda data: b"",
    "torn": lambda data: data[:-1],
    "flipped": lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["record", "*.state"])
def test_a_damaged_save_is_an_error_and_is_left_as_it_is(net, folder, file, damage):
    ledger = dc.durable("books", Ledger, bytes(10**6))
    unload("books")
    [path] = (folder / key_of("books")).glob(file)
    whole = path.read_bytes()
    path.write_bytes(DAMAGE[damage](whole))
    for use in (lambda: dc.durable("books", Ledger), lambda: len(ledger)):
        with pytest.raises(dc.DceshError, match=r"the save of `books` in .* is damaged"):
            use()
    path.write_bytes(whole)
    assert len(ledger) == 1


def test_a_newer_format_is_refused_and_can_be_deleted(net, folder):
    dc.durable("books", Ledger)
    (folder / key_of("books") / "record").write_bytes(b"dcesh-object 3 anything")
    with pytest.raises(dc.DceshError, match=r"has format 3.*upgrade"):
        dc.durable("books", Ledger)
    with pytest.warns(UserWarning, match="has format 3"):
        assert not net.saved
    del net.saved["books"]
    assert not (folder / key_of("books")).exists()


def test_a_large_state_is_written_only_when_it_changes_and_old_saves_go(net, folder):
    ledger = dc.durable("books", Ledger, np.zeros(200_000))
    for n in range(3):
        ledger.add(n)
    len(ledger)
    files = sorted((folder / key_of("books")).iterdir())
    assert len(ledger) == 4 and sorted((folder / key_of("books")).iterdir()) == files
    assert len(files) == 2


@pytest.mark.needs_processes("takeover")
@pytest.mark.parametrize("size", [100_000, 1_000_000])
def test_a_full_disk_fails_the_call_and_harms_no_save(net, folder, size):
    import resource

    limit = dc.at("db")(lambda most: resource.setrlimit(resource.RLIMIT_FSIZE, (most, -1)))
    ledger = dc.durable("books", Ledger, "kept")
    limit(50_000)
    try:
        with pytest.raises(dc.DceshError, match=r"`books` could not be saved in .*too large"):
            ledger.add(bytes(size))
    finally:
        limit(-1)
    assert dc.fetch(ledger.rows) == ["kept"]
    assert [path.name for path in (folder / key_of("books")).iterdir()] == ["record"]


def test_of_two_programs_the_earlier_is_refused_by_name(net, folder):
    code = f"""
        import dcesh_ray as dc
        dc.connect({{"storage_path": {str(folder)!r}}}, in_process=True)
        dc.durable("table", dc.at("db")(dict))["by"] = "other"
    """
    table = dc.durable("table", dc.at("db")(dict))
    assert processes.run(processes.python(code)).returncode == 0
    for _ in range(2):
        with pytest.raises(dc.DceshError, match=r"`table` has been opened by .*another program"):
            table["by"] = "us"
    assert dc.durable("table", dc.at("db")(dict))["by"] == "other"


def test_names_spread_over_a_pool_and_those_not_in_use_leave_memory(net):
    make, count = dc.at("pool")(lambda: [dc.here()]), 40
    lists = [dc.durable(str(n), make) for n in range(count)]
    assert {each[0] for each in lists} == {"pool/0", "pool/1"}
    dc.parmap(lambda each: each.append(np.zeros(2**20)), lists)
    for n in range(4):
        dc.durable(f"new {n}", make)
    node = dc.anywhere(lambda: dc.handles.current_node())
    loaded = [dc.at(r)(lambda: len(subjects_of(node())._slots))() for r in dc.loci("pool")]
    assert sum(loaded) < count and [len(each) for each in lists] == [2] * count


def test_with_an_interval_the_end_of_the_network_saves(net, folder):
    make = dc.at("lazy")(list)
    rows = dc.durable("rows", make)
    before = net.saved["rows"]
    rows.extend("abc")
    assert net.saved["rows"] == before
    net.close()
    dc.connect({"storage_path": folder, "loci": LOCI})
    assert dc.fetch(dc.durable("rows", make)) == ["a", "b", "c"]


def test_a_part_that_is_changed_on_the_objects_own_node_is_saved_at_the_end(net, folder):
    dc.at("db")(lambda ledger: ledger.rows.append("direct"))(dc.durable("books", Ledger))
    net.close()
    dc.connect({"storage_path": folder, "loci": LOCI})
    assert dc.fetch(dc.durable("books", Ledger).rows) == ["direct"]


def test_the_interval_saves_an_idle_object_and_a_long_call_at_its_checkpoint(mode, tmp_path):
    @dc.at("db")
    class Trainer:
        steps = 0

        def fit(self, is_saved):
            while not is_saved():
                self.steps += 1
                dc.checkpoint()

    with dc.connect(
        {"storage_path": tmp_path, "loci": {"db": {"checkpoint_interval": 0.2}}}
    ) as net:
        trainer, first = dc.durable("t", Trainer), net.saved["t"]
        trainer.fit(lambda: net.saved["t"] != first)
        trainer.note = "n" * 1000
        eventually(lambda: net.saved["t"]["bytes"] > 1000)


def test_a_call_that_the_end_of_the_network_cuts_off_leaves_no_trace(net, folder):
    begun = threading.Event()
    dc.submit(
        dc.durable("books", Ledger).add_twice, lambda: begun.set() or threading.Event().wait(99)
    )
    assert begun.wait(20)
    net.close()
    dc.connect({"storage_path": folder, "loci": LOCI})
    assert len(dc.durable("books", Ledger)) == 0


def test_mistakes_name_their_fix(net):
    dc.checkpoint()
    with pytest.raises(TypeError, match="pass it uncalled"):
        dc.durable("books", Ledger())
    with pytest.raises(TypeError, match="takes a name first"):
        dc.durable(Ledger, 1)
    with pytest.raises(TypeError, match="unexpected keyword"):
        dc.durable("books", Ledger, colour=1)
    assert not net.saved


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_the_checked_in_sample_of_each_format_opens(tmp_path, sample):
    sample = Path(__file__).parents[1] / "sturdy" / sample
    shutil.copytree(sample / "store", tmp_path / ".dcesh")
    done = processes.run([sys.executable, sample / "program.py", "check"], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
