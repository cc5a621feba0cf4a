"""Logs, warnings, and what C code and subprocesses write."""

import contextlib
import ctypes
import io
import logging
import os
import pty
import subprocess
import sys
import threading
import types
import warnings

import pytest

import dcesh_ray as dc
from tests import processes
from tests.twice import twice
from tests.waiting import eventually

log = logging.getLogger("tests.app")


class Printing(logging.Handler):
    def emit(self, record):
        print(record.levelname, record.getMessage(), getattr(record, "step", None))


@twice(None)
def test_records_obey_the_drivers_levels_and_keep_their_place_among_prints(dc):
    @dc.at("A")
    def train():
        print("before")
        log.debug("detail")
        log.info("epoch %d", 1, extra={"step": [1]})
        dc.at("B")(lambda: log.warning("slow"))()
        print("after")

    log.addHandler(handler := Printing())
    try:
        for level in ("INFO", "DEBUG", "ERROR"):
            log.setLevel(level)
            train()
    finally:
        log.removeHandler(handler)
        log.setLevel(0)


def test_a_logger_that_is_enabled_again_is_heard_again(net, caplog, monkeypatch):
    warn = dc.at("A")(lambda text: log.warning(text))
    with monkeypatch.context() as patched:
        patched.setattr(log, "disabled", True)
        log.setLevel(0)
        warn("unheard")
    warn("heard")
    assert caplog.messages == ["heard"]


@pytest.mark.needs_processes("output")
def test_a_record_carries_its_locus_and_exception_and_a_level_that_is_off_sends_nothing(
    net, caplog
):
    @dc.at("A")
    def fail():
        try:
            raise KeyError(threading.Lock())
        except KeyError:
            log.exception("failed", extra={"lock": threading.Lock()})
        return log.isEnabledFor(logging.INFO)

    assert fail() is False
    (record,) = caplog.records
    assert (record.locus, record.exc_info[0], record.funcName) == ("A", KeyError, "fail")
    assert "fail @ A" in caplog.text


@pytest.mark.needs_processes("output")
@pytest.mark.parametrize("onward", [False, True])
def test_a_ref_can_be_logged_while_its_node_logs(net, onward):
    @dc.at("A")
    class Model:
        def __str__(self):
            log.warning("first")
            log.warning("second")
            return dc.at("B")(str)("a model") if onward else "a model"

    model, lines = Model(), []
    handler = logging.StreamHandler(types.SimpleNamespace(write=lines.append))
    log.addHandler(handler)
    log.propagate = False
    try:
        with dc.timeout(30):
            log.warning("it is %s", model)
        eventually(lambda: len(lines) == 3)
    finally:
        log.removeHandler(handler)
        log.propagate = True
    assert lines == ["it is a model\n", "first\n", "second\n"]


@twice(["0", "1", "2"], way=["directly", "onward", "back", "large"])
def test_a_handler_can_call_the_node_that_logs(dc, way):
    sink, ballast = dc.at("A")(lambda: dc.ref([]))(), {"__name__": "__main__", "dc": dc}
    exec("DATA = bytes(2**20)\nput = dc.at('A')(lambda f, x: DATA and f(x))", ballast)
    put = {
        "directly": sink.append,
        "onward": lambda text: dc.at("A")(lambda: sink.append(dc.at("B")(str)(text)))(),
        "back": lambda text: dc.at("A")(lambda f: sink.append(f()))(lambda: text),
        "large": lambda text: ballast["put"](sink.append, text),
    }[way]

    class Forwarding(logging.Handler):
        def emit(self, record):
            put(record.getMessage())

    log.addHandler(handler := Forwarding())
    try:
        dc.at("A")(lambda: [log.warning("%d", n) for n in range(3)])()
    finally:
        log.removeHandler(handler)
    return dc.fetch(sink)


def test_the_drivers_stdout_can_be_a_ref_to_the_node_that_prints(net):
    text = dc.at("A")(lambda: dc.ref(io.StringIO()))()
    with contextlib.redirect_stdout(text):
        dc.at("A")(lambda: print("one", "two"))()
    assert text.getvalue() == "one two\n"


@pytest.mark.needs_processes("output")
def test_a_record_shows_once_when_both_ends_log_to_the_console(net, capsys):
    def with_handler(action):
        log.addHandler(handler := logging.StreamHandler())
        try:
            action()
        finally:
            log.removeHandler(handler)

    there = dc.at("A")(lambda f: f(lambda: log.warning("once")))
    with_handler(lambda: there(dc.anywhere(with_handler)))
    assert capsys.readouterr().err == "once\n"


class Own(UserWarning):
    pass


@pytest.mark.needs_processes("output")
@twice([["here", "caller", "old"]] * 2 + ["raised", []])
def test_a_warning_obeys_the_callers_filters_and_points_at_the_users_line(dc):
    @dc.at("A")
    def fit():
        warnings.warn("here", Own, stacklevel=1)
        warnings.warn("caller", stacklevel=2)
        warnings.warn("old", DeprecationWarning, stacklevel=2)

    def under(action, category=Warning):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter(action, category)
            try:
                fit()
            except Own:
                return "raised"
        print([(w.category, w.filename, w.lineno) for w in told])
        return [str(w.message) for w in told]

    return [under("default"), under("default"), under("error", Own), under("ignore")]


@pytest.mark.needs_processes("output")
def test_what_c_code_and_subprocesses_write_arrives_in_order(net, capsys):
    @dc.at("A")
    def build():
        print("first")
        subprocess.run(["sh", "-c", "echo second; echo oops >&2"], check=True)
        ctypes.PyDLL(None).printf(b"x" * 100_000 + b"\n")
        print("fourth")
        sys.stdout.buffer.write("fünfte\n".encode())

    build()
    assert capsys.readouterr() == (f"first\nsecond\n{'x' * 100_000}\nfourth\nfünfte\n", "oops\n")


@pytest.mark.needs_processes("output")
def test_a_breakpoint_with_no_terminal_fails_at_once(net, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)  # Pytest may be running in a terminal.
    with pytest.raises(dc.DceshError, match="no terminal"):
        dc.at("A")(lambda: breakpoint())()


@pytest.mark.needs_processes("output")
def test_a_breakpoint_gives_a_prompt_in_the_terminal(ray_address):
    script = f"""
        import dcesh_ray as dc
        dc.connect(["gpu"], address={ray_address!r})
        @dc.at("gpu")
        def work(n):
            breakpoint()
            n += 1
            return n
        print("result", work(20), dc.at("gpu")(abs)(-1))
    """
    ours, theirs = pty.openpty()
    os.write(ours, b"p (n, dc.here())\n!n = 40\n" + b"n\n" * 4)
    done = processes.run(
        processes.python(script.replace("n += 1", "n += len(dc.here())")), stdin=theirs
    )
    os.close(ours), os.close(theirs)
    assert "(20, 'gpu')" in done.stdout and "result 43 1" in done.stdout, done.stdout + done.stderr


@pytest.mark.needs_processes("ray")
def test_a_locus_has_threads_for_arithmetic_by_its_cpus_or_its_share_of_the_machine(ray_address):
    def threads():
        import numpy  # noqa: F401
        import threadpoolctl

        return threadpoolctl.threadpool_info()[0]["num_threads"]

    cores = len(os.sched_getaffinity(0))
    own = {"runtime_env": {"env_vars": {"OMP_NUM_THREADS": "1"}}}
    loci = {"all": None, "one": {"num_cpus": 1}, "own": own, "pool": {"replicas": 2}}
    with dc.connect({"loci": loci}, local=True):
        assert [dc.at(name)(threads)() for name in loci] == [cores, 1, 1, max(1, cores // 2)]


@pytest.mark.needs_processes("output")
def test_a_nodes_streams_describe_themselves_as_files_do(net):
    names = "name", "mode", "encoding", "errors"
    described = dc.at("A")(lambda: [getattr(sys.stderr, name) for name in names])()
    assert described == ["<stderr>", "w", "utf-8", "backslashreplace"]


@pytest.mark.needs_processes("output")
@pytest.mark.parametrize(
    "category",
    [
        (FutureWarning, UserWarning),
        (FutureWarning, (BytesWarning, UserWarning), ()),
        FutureWarning | UserWarning,
        (UserWarning, type("Unlisted", (Warning,), {"__module__": "builtins"})),
    ],
)
def test_a_filter_may_have_any_category_that_issubclass_takes(net, category):
    warn = dc.at("A")(lambda kind: warnings.warn("careful", kind, stacklevel=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", category)
        warn(RuntimeWarning)
        with pytest.raises(UserWarning, match="careful"):
            warn(UserWarning)
