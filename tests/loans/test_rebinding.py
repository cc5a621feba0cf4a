"""Code that a locus holds already sees the globals that the script has bound since."""

import textwrap

import pytest

import dcesh_ray as dc
from tests import unmarked

MODEL = """
@dc.at('A')
class Model:
    def get(self): return rate
    def other(self): return 'other'
    @property
    def rate(self): return rate
    def __len__(self): return rate
"""

#: Each defines `read()`, which gives the global `rate` by way of something that a locus holds.
WAYS = {
    "method": MODEL + "read = Model().get",
    "property": MODEL + "m = Model()\nread = lambda: m.rate",
    "operator": MODEL + "m = Model()\nread = lambda: len(m)",
    "job": MODEL + "m = Model()\nread = lambda: dc.submit(m.get).result()",
    "from another locus": MODEL + "m = Model()\nread = dc.at('B')(lambda m=m: m.get())",
    "argument at home": MODEL
    + "m = Model()\nf = dc.at('A')(lambda m: m.get())\nread = lambda: f(m)",
    "global at home": MODEL + "m = Model()\nread = dc.at('A')(lambda: m.get())",
    "closure": "read = dc.at('A')(lambda: lambda: rate)()",
    "generator": """
        @dc.at('A')
        def rates():
            while True: yield rate
        read = rates().__next__
    """,
    "coroutine": """
        import asyncio
        @dc.at('A')
        class Model:
            async def get(self): return rate
        m = Model()
        async def main(): return await m.get()
        read = lambda: asyncio.run(main())
    """,
    "base and helper": """
        def helper(): return rate
        class Base:
            def get(self): return helper()
        @dc.at('A')
        class Model(Base): pass
        read = Model().get
    """,
    "the locus's own global": """
        class Model:
            def __call__(self): return rate
        @dc.at('A')
        def load():
            global model
            model = Model()
        load()
        read = dc.at('A')(lambda: model())
    """,
    "inside a library's object": """
        import functools, types
        make = lambda: dc.ref(types.SimpleNamespace(get=functools.partial(lambda _: rate, 0)))
        box = dc.at('A')(make)()
        read = lambda: box.get()
    """,
    "behind much data": """
        @dc.at('A')
        class Model:
            def __init__(self): self.rows = [[[n] for n in range(90)] for _ in range(90)]
            @property
            def get(self): return helper()
        def helper(): return rate
        m = Model()
        read = lambda: m.get
    """,
    **{
        f"a function pinned to {locus}": f"""
            inner = dc.at('{locus}')(lambda: rate)
            @dc.at('A')
            class Model:
                def get(self): return inner()
            read = Model().get
        """
        for locus in ("A", "B", "workers", "any")
    },
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("module", [unmarked, dc], ids=["alone", "marked"])
def test_a_rebound_global_reaches_it(net, way, module):
    space = {"__name__": "__main__", "dc": module, "rate": 1}
    exec(textwrap.dedent(WAYS[way]), space)
    seen = []
    for rate in (2, 2, 3, 1):
        space["rate"] = rate
        seen.append(space["read"]())
    space.clear()
    assert seen == [2, 2, 3, 1]


def test_a_helper_that_is_defined_again_brings_its_own_globals(cell):
    cell("def helper(): return 1\nread = dc.at('A')(lambda: lambda: helper())()")
    assert cell("out = read()") == 1
    assert cell("import math\nk = 16\ndef helper(): return math.isqrt(k)\nout = read()") == 4
    assert cell("k = 25\nout = read(); del read") == 5


def test_a_name_that_was_missing_is_found_once_it_is_defined(cell):
    cell(MODEL + "m = Model()")
    with pytest.raises(NameError):
        cell("m.get()")
    assert cell("rate = 3\nout = m.get(); del m") == 3


def test_what_the_locus_has_assigned_stays_until_the_script_binds_it(cell):
    cell("count, step = 0, 1")
    cell("@dc.at('A')\nclass C:\n def add(self):\n  global count; count += step; return count")
    assert cell("c = C(); c.add(); step = 10; out = c.add()") == 11
    assert cell("count = 100; out = c.add(); del c") == 110


def test_only_what_the_call_can_reach_is_sent_and_only_once(cell):
    cell(
        "copies = []\nclass Big(int):\n def __reduce__(self): copies.append(+self); return int, ()"
    )
    cell(MODEL + "rate = data = 0\nm = Model()\ndc.at('A')(lambda: data)()")
    assert cell("rate, data = Big(1), Big(2)\nm.get(), m.get(), Model()\nout = copies; del m") == [
        1
    ]


def test_a_renewed_global_shares_its_parts_with_the_others(cell):
    cell("a, b = [], None\nsame = dc.at('A')(lambda: lambda: b[0] is a)()")
    assert cell("b = [a]\nout = same(), dc.at('A')(lambda: b[0] is a)(); del same") == (True, True)


def test_a_running_job_keeps_its_globals(cell):
    cell("rate = 1\ninner = dc.at('B')(lambda: rate)\nidle = dc.at('B')(lambda: None)")
    cell("@dc.at('A')\ndef train(go): first = inner(); go.get(); return first, rate, inner()")
    cell("import queue\ngo = dc.ref(queue.Queue())\njob = dc.submit(train, go)\ninner()")
    cell("rate = 2\nidle(), dc.at('A')(lambda: None)()\ngo.put(None)")
    assert cell("out = job.result(); del job") == (1, 1, 1)


def test_a_value_that_cannot_be_copied_is_unbound_for_the_methods_that_read_it(cell):
    cell(MODEL + "import threading\nrate = 1\nm = Model()\nrate = threading.Lock()")
    assert cell("out = m.other(), m.other()") == ("other", "other")
    with pytest.raises(NameError, match="rate"):
        cell("m.get()")
    assert cell("rate = 2\nout = m.get(); del m") == 2


def test_a_method_sees_a_global_that_was_changed_in_place(cell):
    cell(MODEL + "rate = [1]\nm = Model()")
    assert cell("rate.append(2); out = len(m.get())") == 2
    assert cell("rate = [3]; m.get(); rate.append(4); out = m.get() is rate; del m")


def test_closures_of_one_code_are_each_renewed(cell):
    cell("a = b = 1\nwrap = lambda f: lambda: f()")
    cell("first, second = dc.at('A')(lambda: (wrap(lambda: a), wrap(lambda: b)))()")
    assert cell("a = b = 2\nout = first(), second(); del first, second") == (2, 2)


WITH_ATTRIBUTES = """
class Base:
    depth = 1
    kinds = []
    def __init_subclass__(cls): Base.kinds.append(cls)

@dc.at('A')
class Model(Base):
    rate, options = 1, {}
    def get(self): return self.options.get('rate', self.rate)
    @classmethod
    def set_rate(cls, rate): cls.rate = rate

through = dc.at('B')(lambda: Model().get())
"""


@pytest.mark.parametrize("call", ["m.get()", "Model().get()", "through()"])
@pytest.mark.parametrize(
    "change",
    [
        "Model.rate = 2",
        "Model.options['rate'] = 2",
        "Model.get = lambda _: 2",
        "del Model.rate; Base.rate = 2",
    ],
)
def test_a_change_to_a_pinned_class_that_has_left_is_followed(cell, change, call):
    cell(WITH_ATTRIBUTES + "m = Model()\n" + change)
    assert cell(f"out = {call}; del m") == 2


@pytest.mark.filterwarnings("error")
def test_what_a_class_method_assigns_is_the_drivers_too(cell):
    assert cell(WITH_ATTRIBUTES + "Model.rate = 2\nm = Model()\nout = m.get()") == 2
    assert cell("Model.set_rate(3)\nout = m.get(), through(), Model.rate") == (3, 3, 3)
    assert cell("class Other(Base): pass\nout = through(), m.get(), Model().get()") == (3, 3, 3)
    cell("del m")


@pytest.mark.filterwarnings("error")
def test_a_new_subclass_reaches_a_registry_behind_another_pinned_function(cell):
    cell(WITH_ATTRIBUTES + "inner = dc.at('A')(lambda: len(Base.kinds))")
    assert cell("outer = dc.at('B')(lambda: inner())\nout = outer()") == 1
    assert cell("class Other(Base): pass\nout = outer()") == 2


def test_binding_a_variable_that_a_pinned_class_captures_is_followed(net):
    rate = 1

    @dc.at("A")
    class Model:
        def get(self):
            return rate if Model else None

    model = Model()
    assert model.get() == 1
    rate = 2
    assert model.get() == 2
