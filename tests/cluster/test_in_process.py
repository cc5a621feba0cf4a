"""What holds only for a network in one process. The tests in `python/` run on it too."""

import asyncio
import builtins
import gzip
import importlib
import logging
import os
import signal
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

import dcesh_ray as dc
from tests import processes
from tests.waiting import eventually

TOPOLOGY = {"loci": {"A": None, "B": None, "threaded": {"max_concurrency": 2}}}


def connect():
    return dc.connect(TOPOLOGY, in_process=True)


def script(text):
    exec(textwrap.dedent(text), space := {"__name__": "__main__", "dc": dc})
    return space


@pytest.fixture
def network():
    with connect() as network:
        yield network


def price():
    raise ConnectionError


class Counting:
    made = 0

    def __init__(self):
        type(self).made += 1


@dc.at("A")
class Counter(Counting):
    seen = ()

    def __init__(self):
        super().__init__()
        Counter.seen += (dc.here(),)

    def read(self):
        return self.made, Counter.seen

    def quote(self):
        return price()


def test_ray_is_never_imported():
    done = processes.run(
        processes.python("""
            import sys, dcesh_ray as dc
            with dc.connect({"loci": {"pool": {"replicas": 2}}}, in_process=True) as net:
                with net.trace():
                    doubled = dc.parmap(dc.at("pool")(lambda n: 2 * n), range(3))
                print(doubled, net.run("{1} @ pool"), net.status()["pool/0"]["state"])
            print("ray" in sys.modules)
        """)
    )
    assert (done.stdout, done.stderr) == ("[0, 2, 4] 1 idle\nFalse\n", "")


def test_the_scripts_globals_outlast_a_network_and_shared_does_not():
    space = script("""
        seen = []
        def note():
            seen.append(dc.here())
            return seen
        on_a, on_b = dc.at("A")(note), dc.at("B")(note)
    """)
    for _ in range(2):
        with connect() as net:
            assert all(space[name]() is space["seen"] for name in ("on_a", "on_b"))
            assert not net.shared
            net.shared["left"] = "behind"
    assert space["seen"] == list("ABAB")


def test_a_scripts_pinned_class_has_its_attributes_lent():
    space = script("""
        @dc.at("A")
        class Ticket:
            issued = 0
            @classmethod
            def take(cls):
                cls.issued += 1
                return cls.issued
    """)
    for first in (1, 3):
        with connect():
            assert [space["Ticket"].take() for _ in range(2)] == [first, first + 1]
    assert space["Ticket"].issued == 4


def test_so_has_a_modules():
    for count in (3, 6):
        with connect():
            Counter()
            dc.at("A")(lambda: Counter())()
            assert dc.at("B")(lambda: Counter().read())() == (count, ("A",) * count)
    assert (Counter.made, Counter.seen) == (6, ("A",) * 6)


def test_a_module_can_make_its_pinned_class_as_it_is_imported(network, tmp_path, monkeypatch):
    text = """
        import dcesh_ray as dc
        SIZE = 3
        @dc.at("A")
        class Model:
            def size(self): return SIZE
        with dc.timeout(20):
            size = Model().size()
    """
    (tmp_path / "eager_model.py").write_text(textwrap.dedent(text))
    monkeypatch.syspath_prepend(tmp_path)
    assert importlib.import_module("eager_model").size == 3
    del sys.modules["eager_model"]


def test_a_patched_in_mock_is_used_and_records_its_calls(network):
    counter, quote = Counter(), dc.at("B")(lambda: price("tea"))
    with mock.patch.dict(globals(), price=(fake := mock.Mock(return_value=7))):
        assert (quote(), counter.quote()) == (7, 7)
    assert fake.call_args_list == [mock.call("tea"), mock.call()]
    with pytest.raises(ConnectionError):
        counter.quote()


def test_a_patch_of_a_library_reaches_the_loci_until_it_ends(network, monkeypatch):
    wrap = dc.at("A")(lambda: textwrap.TextWrapper().fill("text"))
    with mock.patch("textwrap.TextWrapper.fill", return_value="mocked") as fill:
        assert wrap() == "mocked"
    fill.assert_called_once_with("text")
    assert wrap() == "text"
    monkeypatch.setattr(textwrap.TextWrapper, "fill", lambda *_: "patched")
    assert wrap() == "patched"


def test_the_threads_that_a_locus_starts_are_on_that_locus(network):
    def nested(ask):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(ask).result()

    @dc.at("A")
    def run(callback):
        return nested(lambda: (dc.here(), callback(), nested(dc.here)))

    assert run(lambda: dc.here()) == ("A", "driver", "A")


def test_a_thread_that_outlives_its_locus_is_the_drivers(monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setitem(globals(), "POOL", pool)
        with connect():
            assert dc.at("A")(lambda: globals()["POOL"].submit(dc.here).result())() == "A"
        with connect():
            assert pool.submit(dc.at("B")(lambda f: f()), lambda: dc.here()).result() == "driver"


def state_of_the_process():
    modules = threading, time, asyncio, asyncio.events, builtins, logging, warnings, sys
    return (
        [dict(vars(module)) for module in modules],
        [list(each) for each in (sys.path, sys.meta_path, logging.root.handlers, warnings.filters)],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        sys.getrecursionlimit(),
        threading.stack_size(),
    )


def test_nothing_in_the_process_is_patched():
    asyncio.run(asyncio.sleep(0))  # This sets asyncio's default policy.
    before = state_of_the_process()
    with connect():
        awaits_a_callback()
        assert state_of_the_process() == before
    assert state_of_the_process() == before


def test_a_name_is_refused():
    with pytest.raises(dc.DceshError, match="cannot have the name `lab`"):
        dc.connect(["A"], name="lab", in_process=True)


def test_a_runtime_env_gives_one_notice(capsys):
    for _ in range(2):
        with dc.connect({"loci": {"lab": {"runtime_env": {"pip": ["absent"]}}}}, in_process=True):
            assert dc.at("lab")(dc.here)() == "lab"
    assert capsys.readouterr().err.count("`runtime_env` of `lab` is left out") == 1


def awaits_a_callback():
    @dc.at("B")
    async def ask(callback):
        await asyncio.sleep(0.001)
        return callback()

    @dc.at("A")
    def run():
        async def main():
            return await ask(lambda: dc.here())

        return asyncio.run(main())

    assert run() == "A"


def uses_threads():
    dc.parmap(dc.at("threaded")(time.sleep), [0.01] * 4)


def overlaps_solvers():
    from scipy.integrate import quad

    area = dc.at("A")(lambda f: quad(f, 0, 1)[0])
    assert dc.parmap(area, [lambda x: 2 * x] * 3) == pytest.approx([1] * 3)


def leaves_calls_running():
    @dc.at("A")
    def spin(note):
        note(1)
        while True:
            pass

    notes = []
    dc.submit(spin, notes.append)
    dc.submit(dc.at("B")(lambda note: note(2) or threading.Event().wait()), notes.append)
    dc.submit(dc.at("threaded")(asyncio.sleep), 1000)
    eventually(lambda: len(notes) == 2)


def times_out():
    with pytest.raises(TimeoutError), dc.timeout(0.05):
        dc.at("A")(lambda: threading.Event().wait())()


@pytest.mark.parametrize(
    "work",
    [int, awaits_a_callback, uses_threads, overlaps_solvers, leaves_calls_running, times_out],
)
def test_closing_leaves_no_thread(work):
    before = set(threading.enumerate())
    with connect() as network:
        work()
        network.close()
    assert set(threading.enumerate()) <= before


def test_closing_does_not_make_greenlet_search_the_heap():
    code = """
        import greenlet, dcesh_ray as dc
        with dc.connect(["A"], in_process=True):
            dc.at("A")(int)()
        print(greenlet.get_clocks_used_doing_optional_cleanup())
    """
    assert processes.run(processes.python(code)).stdout == "0\n"


def test_files_in_cycles_are_flushed_though_several_loci_collect_at_once(tmp_path):
    class Log:
        def __init__(self, path):
            self.itself, self.file = self, gzip.open(path, "wt")  # noqa: SIM115
            self.file.write("row")

    for turn in range(10):
        with connect():
            logs = [dc.at(locus)(Log)(tmp_path / f"{locus}{turn}") for locus in "AB"]
        assert [gzip.decompress(p.read_bytes()) for p in tmp_path.glob(f"?{turn}")] == [b"row"] * 2
        del logs


def test_open_files_are_flushed_as_the_network_closes(tmp_path):
    @dc.at("A")
    class Log:
        def __init__(self, path):
            self.itself, self.file = self, gzip.open(path, "wt")  # noqa: SIM115
            self.file.write("in an object")

    space = script("""
        @dc.at("B")
        def write(path):
            global file
            file = open(path, "w")
            file.write("in a global")
    """)
    with warnings.catch_warnings(action="ignore", category=ResourceWarning), connect():
        log = Log(tmp_path / "object")
        space["write"](tmp_path / "global")
    assert (tmp_path / "global").read_text() == "in a global"
    assert gzip.decompress((tmp_path / "object").read_bytes()) == b"in an object"
    del log


@pytest.mark.parametrize("kind", ["trace", "profile"])
@pytest.mark.parametrize("locus", ["A", "threaded"])
def test_a_tracer_and_a_profiler_see_the_code_of_a_locus(kind, locus):
    @dc.at(locus)
    def outer(callback):
        return callback() + (lambda: 1)()

    seen = set()

    def hook(frame, event, _):
        if event == "call" and frame.f_code.co_filename == __file__:
            seen.add((frame.f_code.co_name, dc.here()))

    before, install = getattr(threading, f"get{kind}")(), getattr(threading, f"set{kind}")
    install(hook)
    try:
        with connect():
            assert outer(int) == 1
    finally:
        install(before)
    assert seen == {("outer", locus), ("<lambda>", locus)}


@pytest.mark.parametrize("given", [None, "saves", "~/saves"])
def test_the_variable_keeps_a_program_from_its_real_store(tmp_path, monkeypatch, given):
    def add(row):
        with dc.connect({"storage_path": given} if given else None, in_process=True):
            (rows := dc.durable("rows", dc.at("db")(list))).append(row)
            return dc.fetch(rows)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("DCESH_IN_PROCESS", "0")
    assert add("real") == ["real"]
    monkeypatch.setenv("DCESH_IN_PROCESS", "1")
    assert (add("test"), add("again")) == (["test"], ["test", "again"])
    monkeypatch.delenv("DCESH_IN_PROCESS")
    assert add("later") == ["real", "later"]


def test_the_variables_saves_end_with_the_process_unless_they_have_a_root(tmp_path):
    code = """
        import dcesh_ray as dc
        dc.connect({"storage_path": "s3://lab/runs", "loci": {"db": {"checkpoint_interval": 99}}})
        (rows := dc.durable("rows", dc.at("db")(list))).append(0)
        print(len(rows))
    """
    env = os.environ | {"DCESH_IN_PROCESS": "1", "TMPDIR": str(tmp_path)}
    assert processes.run(processes.python(code), env=env).stdout == "1\n"
    assert not list(tmp_path.iterdir())
    env["DCESH_STORAGE_ROOT"] = str(tmp_path)
    assert [processes.run(processes.python(code), env=env).stdout for _ in "12"] == ["1\n", "2\n"]
    assert len(list(tmp_path.glob("s3/lab/runs/*/record"))) == 1
