"""A class that a library makes on demand is the same class in another process."""

import os
import pickle
import subprocess
import sys
import textwrap

import pytest

LIBRARY = """
import collections, functools

@functools.cache
def error(name): return type(name, (Exception,), {})

@functools.lru_cache(16, typed=True)
def bounded(name, *, code=0): return type(name, (Exception,), {"code": code})

_rows = {}
def row(*fields):
    if fields not in _rows:
        _rows[fields] = collections.namedtuple("Row", fields)
    return _rows[fields]

class _Errors:
    def __getattr__(self, name):
        setattr(self, name, type(name, (Exception,), {}))
        return getattr(self, name)
errors = _Errors()

_numbered = {}
def numbered(*fields):
    return _numbered.setdefault(len(_numbered), collections.namedtuple("Row", fields))
"""
BOTH = """
import ctypes, pickle, sys, typing
import pydantic, factory
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import Endpoint
from dcesh_ray.serialize.parcels import loads

HERE = Endpoint("A#1", (), None, None, id)
MAKERS = {
    "cached": lambda n: factory.error(f"E{n}"),
    "bounded": lambda n: factory.bounded("E", code=n),
    "table": lambda n: factory.row("a", f"b{n}"),
    "attribute": lambda n: getattr(factory.errors, f"E{n}"),
    "array": lambda n: ctypes.POINTER(ctypes.c_int * (n + 1)),
    "model": lambda n: pydantic.RootModel[(int, str)[n]],
}
"""
SENDER = """
T = typing.TypeVar("T")
class Box(pydantic.BaseModel, typing.Generic[T]):
    item: T
class Tree(pydantic.BaseModel):
    below: "Box[Tree] | None" = None

made = {name: [make(0), make(1)] for name, make in MAKERS.items()}
value = made, Box, Box[int](item=1), factory.numbered("x")(1), Tree(below={"item": {}})
sys.stdout.buffer.write(Packer(HERE, value).pack_whole().data)
"""
RECEIVER = """
before = {name: make(0) for name, make in MAKERS.items()}
other = factory.numbered("y", "z")
made, Box, box, row, tree = loads(sys.stdin.buffer.read())
out = {name: (a is before[name], b is MAKERS[name](1)) for name, (a, b) in made.items()}
out["script"] = isinstance(box, Box[int])
out["clash"] = row._fields, other._fields, factory._numbered[0] is other
out["circle"] = tree.model_dump()
sys.stdout.buffer.write(pickle.dumps(out))
"""


@pytest.fixture(scope="module")
def arrived(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library") / "site-packages"
    folder.mkdir()
    (folder / "factory.py").write_text(textwrap.dedent(LIBRARY))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    data = b""
    for script in (SENDER, RECEIVER):
        command = [sys.executable, "-c", BOTH + script]
        data = subprocess.check_output(command, input=data, env=environment, timeout=60)
    return pickle.loads(data)


@pytest.mark.parametrize("kind", ["cached", "bounded", "table", "attribute", "array", "model"])
def test_it_is_the_librarys_class_whether_that_was_made_before_or_is_made_after(arrived, kind):
    assert arrived[kind] == (True, True)


def test_a_generic_model_of_the_script_is_parametrised_by_the_receiver(arrived):
    assert arrived["script"]


def test_different_classes_in_the_same_place_stay_apart(arrived):
    assert arrived["clash"] == (("x",), ("y", "z"), True)


def test_a_model_that_parametrises_another_with_itself_still_crosses(arrived):
    assert arrived["circle"] == {"below": {"item": {"below": None}}}
