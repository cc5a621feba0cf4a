"""What a pinned function takes along, and when it is loaded again."""

import functools
import gc
import inspect
import xml.dom.minidom

import pytest

import dcesh_ray as dc
from dcesh_ray.handles.context import current_node
from tests.waiting import eventually


def test_defining_again_takes_effect_and_the_locus_keeps_its_state(cell):
    cell("model = None\ncalls = []")
    cell("@dc.at('A')\ndef load():\n global model\n model = 'loaded'; calls.append(1)\nload()")
    assert cell("@dc.at('A')\ndef use(): return model, calls\nout = use()") == ("loaded", [1])
    assert cell("@dc.at('A')\ndef use(): return model * 2\nout = use()") == "loadedloaded"
    assert cell("out = model, calls") == ("loaded", [1])


def test_a_rebound_global_takes_effect_through_helpers_and_other_pinned_functions(cell):
    cell("k = 1\ndef helper(): return k")
    cell("@dc.at('C')\ndef last(): return helper()")
    cell("@dc.at('B')\ndef middle(): return last()\ntable = {'next': [middle]}")
    cell("@dc.at('A')\ndef first(): return table['next'][0]()")
    assert cell("out = first()") == 1
    assert cell("k = 2\nout = first()") == 2
    assert cell("def helper(): return -k\nout = first()") == -2
    assert cell("@dc.at('C')\ndef last(): return 'new'\nout = first()") == "new"


def test_a_global_bound_back_to_its_old_value_is_sent_again(cell):
    cell("f = dc.at('A')(lambda: k)\ng = dc.at('A')(lambda: k)")
    assert cell("k = 1; a = f(); k = 2; b = g(); k = 1; out = a, b, f()") == (1, 2, 1)


def test_each_submitted_call_sees_the_globals_of_its_moment(cell):
    cell("f = dc.at('A')(lambda: k)\njobs = []\nfor k in range(20): jobs.append(dc.submit(f))")
    assert cell("out = [job.result() for job in jobs]") == list(range(20))


def test_a_global_is_copied_once_however_many_calls_and_functions_use_it(cell):
    cell("big = [0] * 1000\nf = dc.at('A')(lambda: id(big))\ng = dc.at('A')(lambda: +id(big))")
    assert cell("first = f(); big.append(1); out = {first, f(), g()}") == {cell("out = first")}


def test_a_function_pinned_on_a_node_shares_the_state_of_its_locus(cell):
    cell("state = []\ndc.at('B')(lambda: state.append('kept'))()")
    assert cell("out = dc.at('A')(lambda: dc.at('B')(lambda: state)())()") == ["kept"]


def test_an_instance_comes_back_as_its_class_and_the_class_is_untouched(cell):
    cell("scale = 2\nclass P:\n def size(self): return scale\nmethod = P.size")
    assert cell("p = dc.at('A')(lambda: P())()\nout = type(p) is P and P.size is method")
    assert cell("scale = 3\nout = p.size(), dc.at('A')(lambda: P().size())()") == (3, 3)


def test_old_code_is_unloaded(net, cell):
    loaded = dc.at("C")(lambda: len(current_node().code_cache.loaded))
    before = loaded()
    for n in range(30):
        assert cell(f"@dc.at('C')\ndef f(n): return f(n - 1) if n else {n}\nout = f(1)") == n
        assert net.run(f"{{{n} @ B}} @ C") == n
    # A recursive function is a cycle, which Python frees when it next collects.
    # The driver sweeps its lent globals less often the more of them there are.
    eventually(lambda: gc.collect() >= 0 and loaded() <= before + 1, 50)


@pytest.mark.parametrize("binding", ["it = [{}]", "def it(): return {}", "class it: n = {}"])
def test_the_sender_keeps_nothing_of_a_global_that_was_bound_again(net, cell, binding):
    before = len(net._node.outgoing.loans.globals.objects)

    def bind(numbers):
        for n in numbers:
            assert cell(f"{binding.format(n)}\nout = dc.at('A')(lambda: bool(it))()")

    bind(range(30))
    eventually(lambda: len(net._node.outgoing.loans.globals.objects) <= before + 8)


def shouting(function):
    def wrapper(*args):
        return function(*args).upper()

    return wrapper


def counting(function):
    calls = 0

    @functools.wraps(function)
    def wrapper(*args):
        nonlocal calls
        calls += 1
        return calls, function(*args)

    return wrapper


@dc.at("A")
@functools.cache
def fib(n):
    return n if n < 2 else fib(n - 1) + fib(n - 2)


def test_decorators_run_on_the_locus_and_keep_their_state(net):
    word = "on "

    @dc.at("main")
    @shouting
    def unwrapped():
        return word + dc.here()

    @dc.at("A")
    @counting
    def wrapped():
        return word + dc.here()

    assert (unwrapped(), wrapped()) == ("ON MAIN", (1, "on A"))
    word = "at "
    assert (unwrapped(), wrapped()) == ("AT MAIN", (2, "at A"))
    assert fib(80) == 23416728348467685


def test_keywords_defaults_names_docstrings_and_signatures_survive(net):
    @dc.at("A")
    def mix(a: int, b=2, *rest, self=3, **more) -> tuple:
        """Mixes."""
        return a, b, rest, self, more, mix.__name__, mix.__doc__

    assert mix(1) == (1, 2, (), 3, {}, "mix", "Mixes.")
    assert mix(b=0, a=5, self=4, kind=6)[:5] == (5, 0, (), 4, {"kind": 6})
    assert str(inspect.signature(mix)) == "(a: int, b=2, *rest, self=3, **more) -> tuple"


def test_what_a_nested_function_captures_crosses_like_an_argument(net):
    log, data = [], [1]
    note = log.append

    @dc.at("A")
    def use():
        data.append(2)
        note(data)

    use()
    data.append(3)
    use()
    assert (log, data) == ([data, data], [1, 2, 3, 2])


def test_a_function_that_a_nested_class_captures_stays_home(net):
    log = []

    def note():
        log.append(dc.here())

    @dc.at("A")
    class Noter:
        def note(self):
            note()

    Noter().note()
    assert log == ["driver"]


def test_anywhere_travels_and_runs_where_it_is_called(net):
    offset = 10
    where = dc.anywhere(lambda n: (dc.here(), n + offset))
    call = dc.at("A")(lambda f: (f(1), dc.at("B")(lambda g: g(2))(f)))
    assert where(0) == ("driver", 10)
    assert call(where) == (("A", 11), ("B", 12))
    assert dc.at("A")(lambda: dc.anywhere(lambda: dc.here()))()() == "driver"


def test_a_function_can_be_pinned_to_the_driver(net):
    assert dc.at("A")(lambda f: f())(dc.at("driver")(lambda: dc.here())) == "driver"


def test_submodules_that_a_function_uses_are_imported(net):
    assert dc.at("C")(lambda: xml.dom.minidom.parseString("<a/>").firstChild.tagName)() == "a"


@pytest.mark.needs_processes("modules")
def test_helper_modules_import_on_a_node_that_does_not_have_the_folder(net, tmp_path, monkeypatch):
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "__init__.py").write_text("from .parts import size")
    (tmp_path / "kit" / "parts.py").write_text("import lone\ndef size(): return lone.N")
    (tmp_path / "lone.py").write_text("N = 42")
    monkeypatch.syspath_prepend(tmp_path)

    @dc.at("B")
    def use(folder):
        import sys

        import kit

        return kit.size(), folder in sys.path

    assert use(str(tmp_path)) == (42, False)


def test_mistakes_with_at_say_what_to_write(net):
    with pytest.raises(TypeError, match=r'@dc.at\("gpu"\)'):
        dc.at(lambda: 1)
    with pytest.raises(dc.TopologyError, match="did you mean `workers`"):
        dc.at("worker")(int)()


def test_globals_that_share_an_object_share_it_on_the_locus_whichever_loads_first(cell):
    cell("model = {'weights': [0]}\noptimiser = [model['weights']]\nMISSING = object()")
    cell("def is_missing(x=MISSING): return x is MISSING")
    cell("evaluate = dc.at('A')(lambda: (model['weights'][:], MISSING and None))")
    cell("train = dc.at('A')(lambda: optimiser[0].append(1) or is_missing())")
    assert cell("out = evaluate()[0], train(), evaluate()[0]") == ([0], True, [0, 1])
    assert cell("model['weights'].append(5); model = dict(model); out = evaluate()[0]") == [0, 1, 5]


def test_a_helper_module_has_one_set_of_globals_on_a_locus(cell, tmp_path, monkeypatch):
    text = """
import dcesh_ray as dc
model = None
def peek(): return model
@dc.at("A")
def load(value):
    global model
    model = value
@dc.at("A")
def predict(): return model
"""
    for name in ("loaded_first", "imported_first"):
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    cell("import loaded_first as one, imported_first as two")
    assert cell("one.load(1)\nout = dc.at('A')(lambda: (one.peek(), one.predict()))()") == (1, 1)
    assert cell("dc.at('A')(lambda: two.load(2))()\nout = two.predict()") == 2
    assert cell("two.model = 3\nout = two.predict()") == 3


def test_a_class_that_crosses_as_data_follows_its_home(cell):
    cell("rate = 1\nclass Item:\n k = 1\n def price(self): return rate, self.k")
    cell("price = dc.at('A')(lambda item, key=None: item.price())")
    assert cell("out = price(Item(), key=Item.price), price(Item())") == ((1, 1), (1, 1))
    assert cell("rate = Item.k = 2\nout = price(Item())") == (2, 2)


def test_a_returned_instance_leaves_the_nodes_globals_behind(cell):
    cell("import threading\nlock = None\nclass Row:\n def save(self): return lock")
    cell("@dc.at('A')\ndef make():\n global lock\n lock = threading.Lock()\n return Row()")
    assert "lock at a" in cell("out = repr(make().save()).lower(); lock = None")


def test_helpers_keep_their_annotations_and_standard_decorators(cell):
    cell("import functools, inspect\n@functools.singledispatch\ndef kind(x): return 'any'")
    cell("kind.register(int, lambda x: 'int')\n@dc.at('B')\ndef typed(x: int): pass")
    cell("class Lazy:\n @functools.cached_property\n def value(self): return 7")
    cell("f = dc.at('A')(lambda: (kind(1), Lazy().value, str(inspect.signature(typed))))")
    assert cell("out = f()") == ("int", 7, "(x: int)")


def test_a_class_that_was_loaded_as_code_follows_its_home_and_keeps_the_nodes_state(cell):
    cell("rate, state = 1, None\nclass Item:\n k = made = 1\n def price(self): return rate, state")
    cell("@dc.at('A')\ndef make():\n global state\n state = 'kept'; Item.made = 9\n return Item()")
    cell("price = dc.at('A')(lambda item: (*item.price(), item.k, item.made))")
    assert cell("out = price(make())") == (1, "kept", 1, 9)
    assert cell("rate = Item.k = 2\nout = price(Item())") == (2, "kept", 2, 9)
    assert repr(cell("Item.k = 2.0\nout = price(Item())")[2]) == "2.0"


def test_a_rebound_global_reaches_code_that_is_deep_inside_objects(cell):
    cell("from types import SimpleNamespace\nk = 1\nclass Step:\n def run(self): return k")
    cell("class Line: pass\nline = Line()\nline.me, line.step = line, Step()")
    cell("line.more = SimpleNamespace(f=dc.at('B')(lambda: k))")
    cell("go = dc.at('A')(lambda: (line.step.run(), line.more.f()))")
    assert cell("out = go()") == (1, 1)
    assert cell("k = 2\nout = go()") == (2, 2)


def test_a_pinned_class_has_unbound_methods_subclasses_and_type_parameters(cell):
    cell("import typing\nT = typing.TypeVar('T')")
    cell("@dc.at('A')\nclass Box(typing.Generic[T]):\n def where(self): return dc.here()")
    cell("@dc.at('B')\nclass Crate(Box): pass")
    assert cell("out = dc.parmap(Box.where, [Box[int](), Crate()])") == ["A", "B"]
    assert cell("out = isinstance(Crate(), Box), isinstance(Box(), Crate)") == (True, False)


def test_a_wrapper_round_a_function_that_travels_stays_home(net):
    travelling = net.run("{λx. x + 1} @ any")

    @functools.wraps(travelling)
    def wrapper(x):
        return dc.here(), travelling(x)

    call = dc.at("A")(lambda f: f(1))
    assert call(wrapper) == call(f=wrapper) == ("driver", 2)
