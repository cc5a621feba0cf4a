"""What goes wrong on a node reaches the caller, and the network stays usable."""

import dataclasses
import os
import sys
import threading
import traceback
import types

import pytest

import dcesh_ray as dc

PACKAGE = os.path.dirname(dc.__file__)


@dc.at("A")
def apply(f, *args):
    return f(*args)


@dc.at("B")
def throw(make):
    raise make()


def test_an_exception_has_its_type_attributes_cause_and_one_traceback(net):
    def divide(x):
        return 1 // x

    @dc.at("B")
    def wrap(f):
        try:
            f(0)
        except ZeroDivisionError as error:
            wrapped = OSError(2, "gone", "file.txt")
            wrapped.extra = [1]
            raise wrapped from error

    with pytest.raises(OSError, match="gone") as caught:
        apply(wrap, divide)
    error = caught.value
    assert (type(error), error.filename, error.extra) == (FileNotFoundError, "file.txt", [1])
    frames = [(f.name, f.line) for f in traceback.extract_tb(error.__traceback__)]
    assert frames[1:] == [
        ("apply @ A", "return f(*args)"),
        ("wrap @ B", "raise wrapped from error"),
    ]
    text = "".join(traceback.format_exception(error))
    assert "in divide @ driver\n    return 1 // x" in text
    assert PACKAGE + os.sep not in text


def test_an_exception_with_an_awkward_constructor_or_attribute_keeps_its_type(net):
    class Awkward(Exception):
        def __init__(self, code, *, hint):
            super().__init__(f"{code}: {hint}")
            self.code, self.lock = code, threading.Lock()

    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        code: int

    with pytest.raises(Awkward, match=r"^7: retry$") as caught:
        throw(dc.anywhere(lambda: Awkward(7, hint="retry")))
    assert caught.value.code == 7
    with pytest.raises(Frozen) as caught:
        throw(dc.anywhere(lambda: Frozen(code=8)))
    assert caught.value.code == 8
    with pytest.raises(ExceptionGroup) as caught:
        throw(lambda: ExceptionGroup("two", [KeyError(1), ValueError(2)]))
    assert [type(e) for e in caught.value.exceptions] == [KeyError, ValueError]


@pytest.mark.needs_processes("modules")
def test_an_exception_that_cannot_be_rebuilt_gives_its_name_text_and_traceback(net):
    @dc.at("B")
    def fail():
        module = sys.modules["only_on_b"] = types.ModuleType("only_on_b")
        module.__file__ = "only_on_b.py"
        exec("class Rare(Exception): pass", vars(module))
        raise module.Rare("the text")

    with pytest.raises(dc.DceshError, match="the text") as caught:
        apply(fail)
    assert type(caught.value).__name__ == "Rare"
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "fail @ B"


def test_a_value_that_cannot_cross_is_named_with_its_path(cell):
    # A script's globals cross with its functions. A module's would be imported on the locus.
    take = cell("""
import threading

LOCK = {"inner": threading.Lock()}

@dc.at("A")
def take(first, config=None):
    return [LOCK]

out = take
""")

    bad = {"db": [0, types.SimpleNamespace(lock=threading.Lock())]}
    with pytest.raises(dc.TransferError, match=r"`config\['db'\]\[1\]\.lock` is a lock.*dc\.ref"):
        take(1, bad)
    with pytest.raises(dc.TransferError, match=r"global `LOCK`.*`take`.*`LOCK\['inner'\]`"):
        take(1)
    with pytest.raises(dc.TransferError, match=r"result of .* on `A`.*`result\[0\]`"):
        dc.at("A")(lambda: [threading.Lock()])()
    assert apply(lambda: 1) == 1


@pytest.mark.needs_processes("modules")
def test_a_module_that_is_missing_on_the_far_side_is_named_with_the_locus(net, monkeypatch):
    module = types.ModuleType("only_here")
    module.__file__ = "only_here.py"
    exec("class Thing: pass", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    monkeypatch.setitem(globals(), "only_here", module)
    for call in (lambda: apply(print, module.Thing()), dc.at("A")(lambda: only_here)):  # noqa: F821
        with pytest.raises(dc.TransferError, match=r"locus `A`.*`only_here`"):
            call()


def test_sys_exit_and_endless_recursion_do_not_kill_a_node(net):
    pid = dc.at("A")(os.getpid)
    before = pid()
    with pytest.raises(SystemExit) as caught:
        dc.at("A")(lambda: sys.exit(3))()
    with pytest.raises(RecursionError):
        dc.at("A")(lambda: spin())()
    assert (caught.value.code, pid()) == (3, before)


def spin():
    return spin()


def test_an_error_deep_in_a_chain_has_a_traceback_of_bounded_length(net):
    def down(n):
        return 1 // n + apply(down, n - 1)

    with pytest.raises(ZeroDivisionError) as caught:
        down(300)
    assert 20 < len(traceback.extract_tb(caught.value.__traceback__)) < 100


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_call_from_a_forked_child_fails_and_does_not_hang(net):
    if (child := os.fork()) == 0:
        try:
            apply(int)
        except dc.DceshError:
            os._exit(7)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
