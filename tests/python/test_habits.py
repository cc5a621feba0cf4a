"""Things that people do without thinking of loci, and that must work or say why not."""

import os
import pickle
import signal
import sys
import threading

import numpy as np
import pytest

import dcesh_ray as dc

HINTS = """if True:
    import dataclasses, threading, typing
    if typing.TYPE_CHECKING:
        from decimal import Decimal
    SECRET, LOCK = "hunter" + "2", threading.Lock()

    @dataclasses.dataclass
    class Tree:
        left: Tree | None

    class Priced:
        count: int
        def price(self, rate: Decimal) -> Decimal:
            return 1

    @dc.at("A")
    class Pinned(Priced):
        tree: Tree

    hints = typing.get_type_hints
    look = dc.at("B")(lambda tree, priced: (tree.left, priced.price(1), hints(type(priced))))
    named = dc.at("C")(lambda: (Tree(None).left, Priced().price(1), hints(Tree)))
    packed = dc.serialize.crossing.Packer(dc.handles.current_node().endpoint, Tree(None)).pack()
    out = [
        look(Tree(Tree(None)), Priced()) == (Tree(None), 1, {"count": int}),
        named() == (None, 1, {"left": Tree | None}),
        Pinned().price(1) == 1,
        b"hunter" not in packed.data,
    ]
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_lazy_annotations_cross_as_hints_and_bring_no_globals(cell):
    assert cell(HINTS) == [True] * 4


def test_a_part_of_an_exception_that_stayed_behind_says_so(net):
    def fail():
        error = ValueError("no")
        error.response = threading.Lock()
        raise error

    with pytest.raises(ValueError, match="no") as raised:
        dc.at("A")(fail)()
    assert "lock" in raised.value.response and pickle.loads(pickle.dumps(raised.value)).response
    with pytest.raises(AttributeError, match=r"`status_code` .* stayed on the locus"):
        raised.value.response.status_code  # noqa: B018


@pytest.mark.needs_processes("signals")
def test_setting_a_signal_handler_on_a_locus_names_checkpoint(net):
    with pytest.raises(ValueError, match=r"main thread.*dc\.checkpoint"):
        dc.at("A")(lambda: signal.signal(signal.SIGTERM, print))()
    assert dc.at("A")(os.getpid)() != os.getpid()


def test_a_slice_of_arrow_data_crosses_without_the_rest(net):
    arrow = pytest.importorskip("pyarrow")
    table = arrow.table({"x": np.arange(10**5), "s": ["text"] * 10**5}, metadata={"k": "v"})
    look = dc.at("A")(lambda part: (part.get_total_buffer_size(), part))
    for whole in (table, table.to_batches()[0], table["s"], table["x"].chunk(0)):
        size, back = look(part := whole.slice(5, 10))
        assert size < 1000 and back.equals(part)
    assert look(table.slice(5, 10))[1].schema.metadata == {b"k": b"v"}
