"""The loci follow the driver's modules: its reloads, and the globals that it assigns."""

import importlib
import itertools
import os
import sys
import textwrap
import threading
import time
from decimal import Decimal

import pytest

import dcesh_ray as dc
from tests.twice import script_twice
from tests.waiting import eventually

_numbers = itertools.count()


@pytest.fixture
def module(net, tmp_path, monkeypatch):
    """Writes a module, and imports it the first time. The nodes do not have its folder."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    name = f"edited_{next(_numbers)}"

    def write(text):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(text))
        return importlib.import_module(name)

    return write


SHOP = """
    import dcesh_ray as dc
    model = None
    def fee(): return {0}
    class Cart:
        def total(self): return {0}
    @dc.at("A")
    def load():
        global model
        model = "loaded" * 200_000
    @dc.at("A")
    def pinned(): return {0}, model and model[:6]
"""


@pytest.mark.needs_processes("modules")
def test_after_a_reload_every_locus_runs_the_new_code_and_keeps_its_model(module):
    shop = module(SHOP.format(1))
    on_b = dc.at("B")(lambda: (shop.fee(), shop.Cart().total()))
    through_a = dc.at("A")(lambda: (shop.fee(), on_b()))
    shop.load()
    assert (through_a(), shop.pinned()) == ((1, (1, 1)), (1, "loaded"))
    module(SHOP.format(22))
    importlib.reload(shop)
    assert (through_a(), shop.pinned()) == ((22, (22, 22)), (22, "loaded"))
    assert dc.at("C")(lambda cart: cart.total())(shop.Cart()) == 22


@pytest.mark.parametrize(
    "call",
    [
        "dc.submit(dc.at('A')(lambda: Row(1))).result(30)",
        "dc.submit(dc.at('A')(lambda f: f()), lambda: Row(1)).result(30)",
        "dc.at('A')(lambda: TABLE[1])()",
    ],
)
def test_a_module_can_make_calls_with_its_own_classes_as_it_is_imported(module, call):
    text = f"""
        import collections, dcesh_ray as dc
        Row = collections.namedtuple("Row", "x")
        TABLE = [Row(n) for n in range(50_000)]
        if dc.here() == "driver":
            with dc.timeout(30):
                FOUND = {call}
    """
    imported = module(text)
    assert (type(imported.FOUND), imported.FOUND) == (imported.Row, (1,))


def test_an_edit_that_is_not_reloaded_or_fails_to_changes_nothing(module):
    shop = module(SHOP.format(1))
    module(SHOP.format(22))
    assert dc.at("A")(lambda: shop.fee())() == 1
    module("def fee(:")
    with pytest.raises(SyntaxError):
        importlib.reload(shop)
    assert [dc.at(locus)(lambda: shop.fee())() for locus in "AB"] == [1, 1]


SETTINGS = """
    import os
    RATE, PID = 1, os.getpid()
    LIMIT = 10
    _connection = None
    def connection():
        global _connection
        _connection = _connection or os.getpid()
        return _connection
    class Meter:
        def read(self): return RATE, LIMIT
"""


@pytest.mark.needs_processes("modules")
def test_what_the_driver_assigns_takes_effect_at_the_next_call_of_any_kind(module):
    settings = module(SETTINGS)
    settings.RATE, settings.LIMIT = 1, 11
    meter = dc.at("A")(lambda: dc.ref(settings.Meter()))()
    assert meter.read() == (1, 11)
    jobs = []
    for settings.RATE in range(5):
        jobs.append(dc.submit(meter.read))
    assert [job.result()[0] for job in jobs] == [0, 1, 2, 3, 4]
    del settings.LIMIT
    assert not dc.at("A")(lambda: hasattr(settings, "LIMIT"))()


def test_so_does_a_value_that_equals_the_one_before(module):
    settings = module(SETTINGS)
    read = dc.at("A")(lambda: repr(settings.RATE))
    values = [1, 1.0, True, Decimal("1.00"), 0.0, -0.0, {"a": 1, "b": 2}, {"b": 2, "a": 1}]
    for settings.RATE in values:
        assert read() == repr(settings.RATE)


@pytest.mark.needs_processes("modules")
@pytest.mark.parametrize("pause", ["print(end='.')", "dc.at('B')(abs)(0)"])
def test_a_reload_is_finished_though_the_call_that_brought_it_is_cancelled(module, tmp_path, pause):
    begun, go = tmp_path / "begun", tmp_path / "go"
    slow = module("VERSION = 1")
    read = dc.at("A")(lambda: slow.VERSION)
    assert read() == 1
    module(f"""
        import os, dcesh_ray as dc
        while dc.here() == "A" and not os.path.exists("{go}"):
            open("{begun}", "w").close()
            {pause}
        VERSION = 22
    """)
    importlib.reload(slow)
    job = dc.submit(read)
    eventually(begun.exists)
    job.cancel()
    time.sleep(0.3)
    go.touch()
    assert read() == 22


@pytest.mark.parametrize("name", ["connection", "Meter", "RATE"])
def test_a_patch_that_is_undone_is_undone_on_the_locus(module, monkeypatch, name):
    settings = module(SETTINGS)
    is_patched = dc.at("A")(lambda: getattr(settings, name) is None)
    assert not is_patched()
    with monkeypatch.context() as patched:
        patched.setattr(settings, name, None)
        assert is_patched()
    assert not is_patched()


@pytest.mark.needs_processes("modules")
@pytest.mark.parametrize("is_open_here", [False, True])
def test_a_modules_connection_is_each_processes_own(module, is_open_here):
    db = module("""
        import os, sqlite3
        _connection, pool = None, {}
        def connection():
            global _connection
            _connection = _connection or (sqlite3.connect(":memory:"), os.getpid())
            return pool.setdefault("main", _connection)
    """)
    if is_open_here:
        db.connection()
    for locus in "ABA":
        assert dc.at(locus)(lambda: db.connection()[1] == os.getpid())()
    assert db.connection()[1] == os.getpid()


@pytest.mark.needs_processes("modules")
def test_a_modules_top_level_sees_the_drivers_settings_and_registers_nothing_twice(
    module, tmp_path
):
    settings = module("URL, PLUGINS = 'production', []")
    settings.URL = "test"
    text = "import threading, {} as s\nengine = threading.Lock(), s.URL\ns.PLUGINS.append('db')"
    (tmp_path / f"{settings.__name__}_db.py").write_text(text.format(settings.__name__))
    db = importlib.import_module(f"{settings.__name__}_db")
    assert dc.at("A")(lambda: list(settings.PLUGINS))() == ["db"]
    assert dc.at("A")(lambda: (db.engine[1], list(settings.PLUGINS)))() == ("test", ["db"])
    assert settings.PLUGINS == ["db"]


@pytest.mark.needs_processes("modules")
def test_a_module_that_only_a_locus_imports_sees_the_drivers_other_modules(module, tmp_path):
    settings = module("OPTIONS = {'rate': 1}")
    name = settings.__name__
    (tmp_path / f"{name}_fit.py").write_text(
        f"import {name} as s\ndef rate(): return s.OPTIONS['rate']"
    )
    exec(f"def rate():\n import {name}_fit as fit\n return fit.rate()", script := {})
    assert [dc.at("A")(script["rate"])() for settings.OPTIONS["rate"] in (2, 3)] == [2, 3]


@pytest.mark.needs_processes("modules")
def test_an_assigned_value_that_cannot_be_copied_stops_the_call(module):
    settings = module(SETTINGS)
    look = dc.at("A")(lambda: settings.RATE)
    look()
    settings.RATE = threading.Lock()
    with pytest.raises(
        dc.TransferError, match=r"RATE` has been given a lock that cannot be copied"
    ):
        look()
    settings.RATE = 2
    assert look() == 2


def test_modules_see_the_drivers_arguments_and_what_it_assigned_before_it_connected(
    address, tmp_path
):
    script = """
        import sys
        sys.argv[1:] = ["--fast"]
        import pathlib, dcesh_ray as dc, options as o
        o.FOLDER = pathlib.Path("elsewhere")
        print(dc.at("A")(lambda: (o.FLAGS, o.FOLDER))())
    """
    options = "import pathlib, sys\nFLAGS, FOLDER = sys.argv[1:], pathlib.Path('here')"
    assert "elsewhere" in script_twice(tmp_path, address, script, options=options)


@pytest.mark.parametrize("kind", ["ref", "live", "closure", "method"])
def test_a_global_that_points_to_one_locus_is_passed_on_by_that_locus(module, kind):
    settings = module("TARGET = None")

    @dc.at("A")
    def made():
        seen = []
        ways = {"ref": dc.ref(seen), "live": dc.live(seen), "closure": lambda x: seen.append(x)}
        return ways.get(kind, seen.append), dc.ref(seen)

    @dc.at("B")
    def use():
        getattr(settings.TARGET, "append", settings.TARGET)(5)

    settings.TARGET, seen = made()
    dc.at("A")(lambda: use())()
    settings.TARGET = None
    assert dc.fetch(seen) == [5]
    for locus in ("A", "B"):
        dc.at(locus)(lambda: settings.TARGET)()


def test_the_script_is_no_module_of_the_users_under_multiprocessings_name(tmp_path, address):
    script = """
        import multiprocessing, threading, warnings
        import dcesh_ray as dc
        warnings.simplefilter("error")
        dc.at("A")(int)()
        lock = threading.Lock()
        print(dc.at("A")(int)())
    """
    assert script_twice(tmp_path, address, script) == "0\n"


@pytest.mark.needs_processes("modules")
def test_a_reload_that_fails_on_a_locus_stops_its_calls_until_the_next(module):
    text = """
        import dcesh_ray as dc
        if {1} and dc.here() != "driver": import not_installed_there
        def fee(): return {0}
    """
    shop = module(text.format(1, False))
    fee = dc.at("A")(lambda: shop.fee())
    assert fee() == 1
    importlib.reload(module(text.format(2, True)))
    for _ in range(2):
        with pytest.raises(dc.TransferError, match=r"could not be reloaded.*not_installed_there"):
            fee()
    importlib.reload(module(text.format(3, False)))
    assert fee() == 3
