"""The program that wrote `store`, in format 2. Neither may change: every release must open it.

`program.py make` writes a store into `.dcesh/`, and `program.py check` reads one from there.
"""

import sys

import dcesh_ray as dc


@dc.at("db")
class Box:
    def __init__(self, label, sizes, rate=0.5, *, tags=()):
        self.label, self.count = label, 0

    def export(self):
        self.count += 1
        return "x" * 70_000


def open_box(rate):
    return dc.durable("box", Box, "é", [1, {"a": None, "b": b"c"}], rate, tags={2, 3})


dc.connect(["db"], in_process=True)
if sys.argv[1] == "make":
    open_box(0.25)
    dc.connect().close()
    dc.connect(["db"], in_process=True)
    open_box(0.25).export()  # The record now has a takeover, and a reply in a file.
else:
    assert (open_box(0.25).label, open_box(0.25).count) == ("é", 1)
    try:
        open_box(0.5)
    except dc.DceshError as error:
        assert "`rate` differs" in str(error)
    else:
        raise AssertionError("other arguments were accepted")
