"""A module on a node is a real module, and keeps what is its own."""

import importlib
import importlib.resources
import importlib.util
import itertools
import pkgutil
import shutil
import sys
import textwrap
from unittest import mock

import pytest

import dcesh_ray as dc

_numbers = itertools.count()
ON_RAY = pytest.mark.needs_processes("modules")


@pytest.fixture
def name():
    return f"mine_{next(_numbers)}"


@pytest.fixture
def write(net, tmp_path, monkeypatch, name):
    """Write a file in a folder that only the driver has on its path. `NAME` is a fresh name."""

    def write(path, text="", folder="first"):
        file = tmp_path / folder / path.replace("NAME", name)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text).replace("NAME", name))
        if str(tmp_path / folder) not in sys.path:
            monkeypatch.syspath_prepend(tmp_path / folder)
        importlib.invalidate_caches()
        return file

    return write


def test_a_namespace_package_is_imported_from_all_its_folders(write, name):
    write("NAME/core.py", "N = 0")
    write("NAME/extra.py", "N = 1", folder="second")
    read = dc.at("A")(lambda part: importlib.import_module(f"{name}.{part}").N)
    assert (read("core"), read("extra")) == (0, 1)


@pytest.mark.parametrize("suffix", ["", pytest.param(".task", marks=ON_RAY)])
def test_a_module_that_was_loaded_by_its_path_is_imported(net, tmp_path, name, suffix):
    (file := tmp_path / "any.py").write_text("def run(): return 7")
    spec = importlib.util.spec_from_file_location(name + suffix, file)
    task = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(task)
    assert dc.at("A")(lambda: task.run())() == 7


@pytest.mark.parametrize("has_folder", [True, pytest.param(False, marks=ON_RAY)])
def test_a_package_lists_its_modules_and_reads_its_data_or_names_the_fix(write, name, has_folder):
    folder = write("NAME/__init__.py").parent
    write("NAME/first.py"), write("NAME/inner/__init__.py"), write("NAME/data.txt", "text")
    package = importlib.import_module(name)
    importlib.import_module(f"{name}.inner")
    if not has_folder:
        dc.at("A")(int)()
        shutil.rmtree(folder)
    listed = dc.at("A")(lambda: [each[1:] for each in pkgutil.walk_packages(package.__path__)])
    assert listed() == [("first", False), ("inner", True)]
    for read in (
        dc.at("A")(lambda: (importlib.resources.files(package) / "data.txt").read_bytes()),
        dc.at("A")(lambda: pkgutil.get_data(name, "data.txt")),
    ):
        if has_folder:
            assert read() == b"text"
        else:
            with pytest.raises(FileNotFoundError, match="working_dir"):
                read()


@pytest.mark.parametrize(
    ("line", "plugin", "expected"),
    [
        ("import NAME_plugin", "NAME_library.TABLE.update(key=1)", {"key": 1}),
        ("from NAME_plugin import KEY; KEY", "NAME_library.register(KEY)", {"key": 1}),
        ("NAME_library.register('key')", "", {"key": 1}),
        ("from NAME_plugin import KEY; KEY", "NAME_library.TABLE.update(key=1)", {"key": 1}),
    ],
)
def test_an_import_for_its_effect_comes_before_the_function(write, name, line, plugin, expected):
    write("NAME_library.py", "TABLE = {}\ndef register(key): TABLE[key] = 1")
    write("NAME_plugin.py", f"import NAME_library\nKEY = 'key'\n{plugin}")
    pinned = "read = dc.at('A')(lambda: NAME_library.TABLE)"
    write("NAME.py", f"import dcesh_ray as dc, NAME_library\n{line}\n{pinned}")
    assert importlib.import_module(name).read() == expected


DATABASE = """
    import os, threading
    class Pool:
        def __init__(self): self.lock, self.pid = threading.Lock(), os.getpid()
    pool = Pool()
    lazy = None
    def connect():
        global lazy
        lazy = Pool()
"""


@pytest.mark.needs_processes("modules")
def test_what_a_module_owns_crosses_by_name_if_it_cannot_be_copied(write, name, cell):
    write("NAME.py", DATABASE)
    cell(f"import os, {name} as db\nfrom {name} import pool\npools = [pool]")
    cell("f = dc.at('A')(lambda: (pool is db.pool is pools[0], pool.pid == os.getpid()))")
    assert cell("out = f()") == (True, True)
    with pytest.raises(dc.TransferError, match=r"`lazy.lock` is a lock, which cannot be copied"):
        cell("db.connect()\nlazy = db.lazy\ndc.at('A')(lambda: lazy)()")


def test_what_a_locus_has_bound_is_kept_when_a_function_first_names_it(write, name):
    text = """
        import dcesh_ray as dc
        total = 0.0
        def add(x):
            global total
            total += x
        read = dc.at("A")(lambda: total)
    """
    write("NAME.py", text)
    tally = importlib.import_module(name)
    dc.at("A")(lambda: (tally.add(1.5), tally.add(1.5)))()
    assert tally.read() == 3.0


@pytest.mark.needs_processes("modules")
@pytest.mark.filterwarnings("error")
def test_a_comment_or_a_string_is_no_assignment(write, name):
    write("NAME_db.py", DATABASE)
    write("NAME.py", "import NAME_db as db\n# db.lazy = 1\nHELP = 'db.lazy = 2'")
    db = importlib.import_module(name).db
    db.connect()
    assert dc.at("A")(lambda: db.lazy)() is None


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("method", ["own", "inherited", "static"])
@pytest.mark.parametrize("tool", ["mock", "monkeypatch"])
def test_a_patch_of_a_pinned_class_is_followed_and_undone(net, tool, method, is_loaded):
    class Base:
        def own(self):
            return "base"

        def inherited(self):
            return "real"

    @dc.at("A")
    class Model(Base):
        def own(self):
            return "real"

        @staticmethod
        def static():
            return "real"

    if is_loaded:
        Model()
    with pytest.MonkeyPatch.context() as monkeypatch:
        patcher = mock.patch.object(Model, method, lambda *_: "fake")
        patcher.start() if tool == "mock" else monkeypatch.setattr(Model, method, patcher.new)
        during = getattr(Model(), method)()
        patcher.stop()
    assert (during, getattr(Model(), method)()) == ("fake", "real")
