"""What a durable call's result or error says of its save, when stores fail and owners change."""

import contextlib
import dataclasses
import errno
import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import dcesh_ray as dc
from dcesh_ray.sturdy import records, residents, subjects
from dcesh_ray.sturdy.stores import block_for, open_store
from tests.waiting import eventually

LARGE = 300_000


class Disk:
    """A real folder. `script` has, for the next uses of each operation, what to do in its place."""

    def __init__(self, path):
        self.real, self.path, self.script, self.used = open_store(path), path, {}, []

    def __getattr__(self, name):
        def operate(*args):
            self.used.append(name)
            act = next(self.script.get(name, iter(())), lambda operation: operation())
            return act(lambda: getattr(self.real, name)(*args))

        return operate

    def plan(self, **script):
        self.script = {name: iter(acts) for name, acts in script.items()}

    def saved(self, name="log"):
        return records.read(self.real, name)[0]

    def take_over(self, network="other"):
        claim = records.Claim(self.real, "log", network, "db#1")
        claim.take(lambda _: None)
        return claim


def refuse(_):
    raise OSError(errno.ENOSPC, "No space left on device")


def lose_answer(operation):
    operation()
    raise ConnectionResetError("reset")


@pytest.fixture
def disk(tmp_path, monkeypatch):
    disk = Disk(str(tmp_path))
    monkeypatch.setattr(subjects, "open_store", lambda _: disk)
    return disk


@pytest.fixture
def connect(disk):
    def connect(interval=None):
        loci = {"db": {"checkpoint_interval": interval} if interval else None, "app": None}
        topology = {"storage_path": disk.path, "loci": loci}
        return stack.enter_context(dc.connect(topology, in_process=True))

    with contextlib.ExitStack() as stack:
        yield connect
        disk.plan()


@dc.at("db")
class Log:
    def __init__(self, padding=0):
        self.rows, self.padding = [], bytes(padding)

    def add(self, row, result=0):
        self.rows.append(row)
        return bytes(result)

    def read(self):
        return tuple(self.rows)

    def run(self, action):
        return action(self)

    def attach(self, register):
        register(self.add)

    def give(self, keep, *names):
        keep([getattr(self, name) for name in names])

    def with_a_lock(self, between):
        self.rows.append(threading.Lock())
        between()
        self.rows[-1] = "locked"

    def around(self, row, between):
        self.rows += [row] if row else []
        between()


@dc.at("db")
def crash():
    """Lose what is in memory, as a killed node would."""
    subjects.subjects_of(dc.handles.current_node()).forget("log")


@dc.at("db")
def end_the_interval():
    subjects.subjects_of(dc.handles.current_node())._slots["log"].resident._become_due()


def is_saved(disk, row):
    return row.encode() in disk.saved().state


# An error means no trace


@pytest.mark.parametrize("padding", [0, LARGE])
@pytest.mark.parametrize("faults", [[lose_answer], [refuse], [refuse, lose_answer]])
def test_a_call_survives_a_failed_write_and_is_applied_once(connect, disk, padding, faults):
    connect()
    log = dc.durable("log", Log, padding)
    disk.plan(swap=faults)
    log.add(1), log.add(2), crash()
    assert log.read() == (1, 2)


def test_a_record_whose_folder_was_not_synced_is_written_again(connect, monkeypatch):
    connect()
    log, sync, folders = dc.durable("log", Log), os.fsync, []

    def fail_once(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            folders.append(descriptor)
            if len(folders) == 1:
                raise OSError(errno.EIO, "Input/output error")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_once)
    log.add(1)
    assert len(folders) >= 2 and log.read() == (1,)


@pytest.mark.parametrize("interval", [None, 1000])
@pytest.mark.parametrize("padding", [0, LARGE])
def test_a_call_that_could_not_be_saved_leaves_no_trace(connect, disk, interval, padding):
    net = connect(interval)
    log = dc.durable("log", Log, padding)
    disk.plan(swap=[refuse] * 99)
    for _ in range(3):
        with pytest.raises(dc.DceshError, match=r"`log` could not be saved .* No space"):
            log.add("refused")
    disk.plan()
    log.add("kept"), net.close(), connect()
    assert dc.durable("log", Log).read() == ("kept",)


@pytest.mark.parametrize(
    "script", [{"swap": [lose_answer], "read": [refuse]}, {"swap": [lose_answer] * 2}]
)
def test_a_write_that_cannot_be_confirmed_may_have_been_saved(connect, disk, script):
    connect()
    log = dc.durable("log", Log, LARGE)
    disk.plan(**script)
    with pytest.raises(dc.DceshError, match="may have been saved") as caught:
        log.add(1)
    assert type(caught.value) is dc.DceshError and log.read() == (1,)


def test_with_results_at_risk_calls_are_refused_before_they_run_until_a_save_succeeds(
    connect, disk, capsys
):
    connect(1000)
    log = dc.durable("log", Log)
    log.add("early")
    disk.plan(swap=[refuse] * 99)

    @dc.anywhere
    def fall_due(self):
        self.rows.append("ran"), end_the_interval(), dc.checkpoint()

    log.run(fall_due)
    with pytest.raises(dc.DceshError, match="could not be saved"):
        log.add("refused")
    assert "changes are unsaved" in capsys.readouterr().err
    disk.plan()
    log.add("late")
    assert log.read() == ("early", "ran", "late") and is_saved(disk, "ran")


def test_with_an_interval_a_state_that_cannot_be_pickled_goes_back_with_a_warning(connect):
    connect(1000)
    log = dc.durable("log", Log)
    log.add("early")
    log.run(dc.anywhere(lambda s: (s.rows.append(lambda: 0), end_the_interval(), dc.checkpoint())))
    with pytest.raises(dc.TransferError, match="a lambda has none"):
        log.add("refused")
    with pytest.warns(dc.LostChangeWarning, match="has gone back"):
        assert log.read() == ()


# A result is saved


def test_a_call_inside_another_is_saved_before_it_returns(connect, disk):
    connect()
    log, seen = dc.durable("log", Log), []
    rows = log.rows

    def between():
        log.add("method"), seen.append(is_saved(disk, "method"))
        rows.append("pointer"), seen.append(is_saved(disk, "pointer"))
        dc.at("app")(lambda: log.add("relayed"))(), seen.append(is_saved(disk, "relayed"))

    log.around(None, between)
    assert seen == [True] * 3


def test_a_read_inside_another_call_saves_none_of_that_call(connect, disk):
    connect()
    log, seen = dc.durable("log", Log), []
    log.around("half", lambda: seen.append((log.read(), is_saved(disk, "half"))))
    assert seen == [(("half",), False)]


def test_with_an_interval_a_call_inside_another_is_known_to_be_at_risk(connect, disk):
    connect(1000)
    log, seen = dc.durable("log", Log), []
    log.around(None, lambda: (log.add(1), seen.append(disk.saved().at_risk)))
    assert seen == [1000]


def test_the_error_of_a_call_that_an_inner_call_has_partly_saved_says_so(connect, disk):
    connect()
    log = dc.durable("log", Log)
    with pytest.raises(dc.DceshError, match="Part of this call may have been saved"):
        log.run(dc.anywhere(lambda s: (s.rows.append(1), log.add(2), s.rows.append(lambda: 0))))
    assert log.read() == (1, 2)


def change_later(log, signal):
    """Have a thread of the object's add a row once the file `signal` exists."""

    @dc.anywhere
    def start(self):
        threading.Thread(
            target=lambda: (eventually(signal.exists), self.rows.append("thread"), signal.unlink())
        ).start()

    log.run(start)

    def finish():
        signal.touch()
        eventually(lambda: not signal.exists())

    return finish


@pytest.mark.parametrize("is_still_running", [False, True])
def test_a_threads_change_outlives_eviction(connect, tmp_path, monkeypatch, is_still_running):
    monkeypatch.setattr(subjects, "_MOST_LOADED", 1)
    monkeypatch.setattr(residents, "WATCH_SECONDS", 1000)
    connect()
    log = dc.durable("log", Log)
    finish = change_later(log, tmp_path / "go")
    if not is_still_running:
        finish()
    for n in range(12):
        dc.durable(f"other {n}", Log)
    if is_still_running:
        finish()
    assert log.read() == ("thread",)


def test_a_threads_change_is_saved_with_no_further_call(connect, disk, tmp_path, monkeypatch):
    monkeypatch.setattr(residents, "WATCH_SECONDS", 0.01)
    connect()
    change_later(dc.durable("log", Log), tmp_path / "go")()
    eventually(lambda: is_saved(disk, "thread"))


def test_a_change_through_a_callbacks_argument_is_saved_and_outlives_eviction(
    connect, disk, monkeypatch
):
    monkeypatch.setattr(subjects, "_MOST_LOADED", 1)
    monkeypatch.setattr(residents, "WATCH_SECONDS", 1000)
    connect()
    kept = []
    dc.durable("log", Log).attach(kept.append)

    def open_others():
        for n in range(12):
            dc.durable(f"other {n}", Log)

    open_others()
    kept.pop()("pointer")
    assert is_saved(disk, "pointer")
    eventually(lambda: open_others() or not disk.saved().owner)


def on_a_thread(action):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result(timeout=20)


def test_another_thread_may_call_a_given_pointer_while_its_giver_waits(connect, disk):
    connect()
    log, seen = dc.durable("log", Log), []
    log.attach(lambda add: (on_a_thread(lambda: add("side")), seen.append(disk.saved())))
    assert b"side" in seen[0].state and b"NodeLostError" in seen[0].replies


def test_a_given_pointer_neither_waits_for_the_turn_nor_holds_it(connect, disk):
    connect()
    log, kept = dc.durable("log", Log), []
    log.give(kept.extend, "add", "around")
    add, around = kept
    log.around("outer", lambda: on_a_thread(lambda: add("side")))
    around("around", lambda: on_a_thread(lambda: log.add("inner")))
    crash()
    assert log.read() == ("outer", "side", "around", "inner")


def test_a_given_pointer_saves_no_half_call_if_it_only_reads_or_is_awaited(connect, disk):
    connect()
    log, kept, seen = dc.durable("log", Log), [], []
    log.give(kept.extend, "add", "read")
    add, read = kept
    log.around("outer", lambda: (add("own"), seen.extend([on_a_thread(read), disk.saved()])))
    assert seen[0] == ("outer", "own") and b"outer" not in seen[1].state
    assert is_saved(disk, "own")


def test_a_given_pointer_is_refused_while_a_running_call_makes_saving_impossible(connect):
    connect()
    log, kept = dc.durable("log", Log), []
    log.attach(kept.append)

    def add_on_a_thread():
        with pytest.raises(dc.TransferError, match="a running call has given `log` a part"):
            on_a_thread(lambda: kept[0]("side"))

    log.with_a_lock(add_on_a_thread)
    assert log.read() == ("locked",)


class Stall:
    """Holds up the first snapshot that meets it, for long enough that another could overtake."""

    def __init__(self, signal):
        self.signal = signal

    def __getstate__(self):
        if not self.signal.exists():
            self.signal.touch()
            block_for(0.1)
        return vars(self)


def test_an_earlier_snapshot_never_replaces_a_given_pointers_change(disk, tmp_path):
    topology = {"storage_path": disk.path, "loci": {"db": {"max_concurrency": 2}}}
    with dc.connect(topology, in_process=True), ThreadPoolExecutor(1) as pool:
        log, kept, signal = dc.durable("log", Log), [], tmp_path / "saving"
        log.give(kept.extend, "run")
        started = tmp_path / "started"

        @dc.anywhere
        def add_during_the_save(self):
            started.touch()
            eventually(signal.exists)
            self.rows.append("side")

        side = pool.submit(kept[0], add_during_the_save)
        eventually(started.exists)
        log.run(dc.anywhere(lambda self: setattr(self, "last", Stall(signal))))
        side.result()
        assert is_saved(disk, "side")


@dc.at("db")
class Announced:
    def __init__(self, keep):
        self.rows = []
        keep(self.pass_on)

    def pass_on(self, keep):
        keep(self.fill())
        return self.rows.append

    def fill(self):
        self.rows.append("streamed")
        yield


def test_pointers_from_a_constructor_and_from_given_pointers_are_saved_too(connect, disk):
    connect()
    kept = []
    dc.durable("log", Announced, kept.append)
    append = kept[0](kept.append)
    append("returned")
    assert is_saved(disk, "returned")
    next(kept[1])
    assert is_saved(disk, "streamed")


def test_a_given_pointer_refuses_calls_once_its_object_is_dropped(connect):
    connect()
    kept = []
    dc.durable("log", Log).attach(kept.append)
    crash()
    with pytest.raises(dc.DceshError, match="has been dropped"):
        kept[0]("lost")


def test_changes_by_a_thread_and_through_a_callbacks_argument_are_saved_at_the_end(
    connect, tmp_path
):
    net, kept = connect(), []
    log = dc.durable("log", Log)
    log.attach(kept.append)
    finish = change_later(log, tmp_path / "go")
    kept[0]("pointer"), finish(), net.close(), connect()
    assert dc.durable("log", Log).read() == ("pointer", "thread")


@pytest.mark.parametrize("place", [0, LARGE // 2])
def test_a_large_state_is_written_exactly_when_a_byte_of_it_changes(connect, disk, place):
    connect()
    log = dc.durable("log", Log)
    log.run(dc.anywhere(lambda self: setattr(self, "padding", bytearray(LARGE))))
    before = disk.saved().file
    assert log.read() == () and disk.saved().file == before
    log.run(dc.anywhere(lambda self: self.padding.__setitem__(place, 1)))
    assert disk.saved().file != before and disk.saved().manifest


# One owner


@pytest.mark.parametrize("network", ["0-earlier", "9-later"])
@pytest.mark.parametrize("interval", [None, 1000])
def test_a_displaced_program_is_refused_until_it_opens_the_name_again(
    connect, disk, network, interval
):
    connect(interval)
    log = dc.durable("log", Log)
    log.add(1), disk.take_over(network)
    for use in (lambda: log.add(2), log.read, lambda: log.padding):
        with pytest.raises(dc.DceshError, match="opened by another program"):
            use()
    assert disk.saved().network == network
    with pytest.warns(dc.LostChangeWarning) if interval else contextlib.nullcontext():
        assert dc.durable("log", Log).read() == (() if interval else (1,))


def test_a_handle_out_of_a_saved_state_opens_its_object_only_once(connect, disk):
    with connect():
        dc.durable("holder", Log).add(dc.durable("log", Log))
    connect()
    [log] = dc.durable("holder", Log).read()
    log.add(1), disk.take_over()
    for _ in range(2):
        with pytest.raises(dc.DceshError, match="opened by another program"):
            log.add(2)


@pytest.mark.parametrize("takeovers", [1, 3])
def test_a_write_that_a_new_owner_has_built_on_counts_and_keeps_its_file(connect, disk, takeovers):
    connect()
    log = dc.durable("log", Log, LARGE)

    def retry_after_takeover(operation):
        operation()
        for n in range(takeovers):
            disk.take_over(f"other {n}")
        operation()

    disk.plan(swap=[retry_after_takeover])
    log.add(1)
    with pytest.raises(dc.DceshError, match="opened by another program"):
        log.add(2)
    assert dc.durable("log", Log).read() == (1,)


# What is written


@pytest.mark.parametrize("size", [100_000, 2**22])
def test_a_large_result_is_written_once_and_goes_when_its_caller_calls_again(connect, disk, size):
    connect()
    log = dc.durable("log", Log)
    relay = dc.at("app")(lambda size: len(log.add("relayed", size)))
    assert relay(size) == size
    log.add(1), log.add(2)
    assert disk.used.count("put") == 1 and len(disk.saved().encode()) < 2000
    relay(0)
    assert disk.real.files(records.key_of("log")) == ["record"]


@pytest.mark.parametrize("padding", [0, LARGE])
def test_a_read_after_a_write_stores_nothing(connect, disk, padding):
    connect()
    log = dc.durable("log", Log, padding)
    for n in range(3):
        log.add(n), disk.used.clear(), log.read()
        assert disk.used == ["version"]


# Arguments


@dataclasses.dataclass
class Settings:
    depth: int


@dc.at("db")
def trainer(rate, epochs=10, *more, key=None, **options):
    return []


@pytest.mark.parametrize(
    ("then", "now", "culprit"),
    [
        (lambda f: f(0.1), lambda f: f(rate=0.1, epochs=10.0), None),
        (lambda f: f(0.1, 5), lambda f: f(), None),
        (lambda f: f(object()), lambda f: f(object()), None),
        (lambda f: f(1, a={"x", "y"}, b=2), lambda f: f(1, b=2, a={"y", "x"}), None),
        (lambda f: f(0.1), lambda f: f(0.001), "rate"),
        (lambda f: f(1), lambda f: f("1"), "rate"),
        (lambda f: f(0.1, 5), lambda f: f(0.1), "epochs"),
        (lambda f: f(1, 2, object(), 3), lambda f: f(1, 2, object(), 4), "more"),
        (lambda f: f(1, layers=[1, 2]), lambda f: f(1, layers=[1, 3]), "options"),
        (lambda f: f(Path("a")), lambda f: f(Path("b")), "rate"),
        (lambda f: f(Settings(1)), lambda f: f(Settings(2)), "rate"),
    ],
)
def test_other_plain_arguments_are_refused(connect, disk, then, now, culprit):
    def open_it(*args, **kwargs):
        return dc.durable("log", trainer, *args, **kwargs)

    def check():
        before = disk.saved()
        if culprit is None:
            assert len(now(open_it)) == 1
            return
        with pytest.raises(dc.DceshError, match=f"other arguments: `{culprit}` differs"):
            now(open_it)
        assert disk.saved() == before, "a refused program has taken the object over"

    with connect():
        then(open_it).append(1), check()
    connect(), check()


def test_an_argument_is_not_in_the_record(connect, disk):
    connect()
    dc.durable("log", trainer, 1, key="hunter2"), dc.durable("twin", trainer, 1, key="hunter2")
    assert b"hunter2" not in disk.saved().encode()
    assert disk.saved().arguments["parameters"] != disk.saved("twin").arguments["parameters"]
