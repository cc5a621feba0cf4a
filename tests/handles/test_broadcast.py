"""`broadcast`: arrays that the nodes of a machine share."""

import gc
import os
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import dcesh_ray as dc
from tests import processes
from tests.waiting import eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@dc.anywhere
def file_under(array):
    """Give the inode of the shared segment in which an array lies, or None."""
    address = array if isinstance(array, int) else array.ctypes.data
    with open("/proc/self/maps") as lines:
        for line in lines:
            start, end = (int(edge, 16) for edge in line.split()[0].split("-"))
            if start <= address < end:
                return line.split()[4] if "dcesh-" in line else None


def open_segments():
    with open("/proc/self/maps") as lines:
        return {line.split()[4] for line in lines if "memfd:dcesh-" in line}


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12.0).reshape(3, 4),
        np.asfortranarray(np.arange(12).reshape(3, 4)),
        np.arange(12)[::3],
        np.array(7),
        np.array(["2026-01-01"], "datetime64[D]"),
        np.array([(1, "a")], [("n", ">i2"), ("s", "U3")]),
    ],
    ids=lambda array: str(array.dtype),
)
def test_an_array_is_equal_read_only_and_in_one_file_everywhere(net, array):
    shared = dc.broadcast({"a": [array, array], "f": len, "o": np.array([None])})
    look = dc.anywhere(lambda v: (file_under(v["a"][0]), v["a"][0] is v["a"][1], v["a"][0]))
    for locus in ("driver", "A", "workers/1"):
        file, is_one, found = dc.at(locus)(lambda f, v: f(v))(look, shared)
        assert file == file_under(found) == file_under(shared["a"][0]) is not None and is_one
        assert found.dtype == array.dtype and np.array_equal(found, array)
    with pytest.raises(ValueError, match="read-only"):
        dc.at("A")(lambda v: v["a"][0].fill(0))(shared)
    assert array.flags.writeable and pickle.loads(pickle.dumps(shared))["o"][0] is None


def test_it_works_as_a_global_in_a_rebuilt_object_in_shared_and_when_made_on_a_node(net, cell):
    cell("def give(f): global file_under; file_under = f\nout = give")(file_under)
    file = cell("""if True:
        import numpy as np
        weights = dc.broadcast(np.ones(1000))
        out = file_under(weights), dc.at("A")(lambda: file_under(weights[10:]))()
        del weights
    """)
    assert file[0] == file[1] is not None
    made = net.shared["made"] = dc.at("A")(lambda: dc.broadcast(np.ones(1000)))()
    model = dc.at("workers", rebuild=True)(lambda w: lambda _: file_under(w))(
        net.shared.pop("made")
    )
    assert set(dc.parmap(model, range(20))) == {file_under(made)} != {None}


def test_a_frames_columns_are_shared(net):
    frame = pd.DataFrame({"x": np.arange(100.0), "name": ["a"] * 100})
    shared = dc.broadcast(frame)
    file, total = dc.at("A")(lambda f: (file_under(f["x"].to_numpy()), f["x"].sum()))(shared)
    assert shared.equals(frame) and file is not None and total == 4950


def test_an_arrow_table_is_shared(net):
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({"x": range(100), "name": ["a", None] * 50})
    look = dc.at("A")(lambda t: (file_under(t["x"].chunk(0).buffers()[1].address), t))
    file, back = look(dc.broadcast(table))
    assert file is not None and back.equals(table)


def test_it_is_freed_with_its_last_user(net):
    shared = dc.broadcast(np.ones(1000))
    file, total = file_under(shared), dc.at("A")(lambda w: lambda: w.sum())(shared)
    dc.at("B")(len)(shared)
    del shared
    net.stats()
    assert total() == 1000
    del total
    look = dc.anywhere(lambda: (gc.collect(), file in open_segments())[1])
    eventually(lambda: not any(dc.at(n)(lambda f: f())(look) for n in ("A", "B", "driver")))


@pytest.mark.needs_processes("ray")
def test_a_node_that_cannot_see_its_neighbours_file_reads_a_copy(net):
    hide = dc.at("C")(lambda f: setattr(os, "readlink", f))
    shared = dc.broadcast(np.arange(3_000_000))
    hide(dc.anywhere(lambda _: "another namespace"))
    try:
        file, total = dc.at("C")(lambda w: (file_under(w), w.sum()))(shared)
    finally:
        dc.at("C")(lambda: setattr(os, "readlink", sys.modules["posix"].readlink))()
    assert total == shared.sum() and file not in (None, file_under(shared))


def test_a_large_argument_that_is_repeated_gets_one_hint_unless_it_is_broadcast(net):
    for array, hints in (np.ones(200_000), 1), (dc.broadcast(np.ones(200_000)), 0):
        with net.trace() as trace:
            dc.parmap(dc.at("A")(len), [array] * 5)
        assert trace._repr_html_().count("dc.broadcast(...)") == hints


def test_what_cannot_be_copied_is_refused():
    with pytest.raises(dc.TransferError, match="can be copied"):
        dc.broadcast([threading.Lock()])


def test_a_mapped_file_is_shared_as_any_array_is(net, tmp_path):
    np.save(path := tmp_path / "weights.npy", np.arange(1000.0))
    weights = dc.broadcast(np.load(path, mmap_mode="r"))
    assert (weights == np.arange(1000.0)).all()
    assert dc.at("A")(lambda array: file_under(array))(weights) == (file_under(weights) or "none")


def test_a_subclass_that_cannot_be_shared_says_so(net):
    with pytest.warns(UserWarning, match="`MaskedArray`"):
        assert dc.broadcast(np.ma.array([1, 2], mask=[0, 1])).sum() == 1


def test_a_write_to_a_shared_array_names_broadcast(net):
    with pytest.raises(ValueError, match=r"(?s)read-only.*dc\.broadcast"):
        dc.at("A")(lambda array: array.sort())(dc.broadcast(np.ones(3)))


def test_a_value_holds_one_descriptor_and_the_last_one_says_what_to_do():
    code = """
import resource, numpy as np, dcesh_ray as dc
resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
held = []
try:
    while True:
        held.append(dc.broadcast(np.ones(3)))
except dc.TransferError as error:
    print(len(held) > 100, "ulimit -n" in str(error))
"""
    done = processes.run(processes.python(code))
    assert done.stdout == "True True\n", done.stderr
