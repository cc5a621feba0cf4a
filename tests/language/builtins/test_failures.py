import linecache
import traceback

import pytest

from dcesh_ray import ProgramError, TopologyError
from dcesh_ray.language.builtins.loading import remember
from tests.memory import MemoryNetwork


def run(source, **names):
    return MemoryNetwork(["main", "A", "B"]).run(source, **names)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("3 4", "only a function can be called, but this is a number"),
        ('map("f", [1]) @ A', "only a function can be called, but this is a string"),
        ("data T = L in nth([L], 0) 1", "only a function can be called, but this is a `L`"),
        ("let f(a, b) = a in f 1 2", "function `f` takes 2 arguments, but is given 1; write them"),
        ("let f' a b @ A = a in f'(1, 2)", "function `f'` takes 1 argument, but is given 2"),
        ("(λ(). 1) 2", "this function takes 0 arguments, but is given 1"),
        ("let rec f n = f(n, n) in f 1", "function `f` takes 1 argument, but is given 2"),
        ("len()", "function `len` takes 1 argument, but is given 0"),
        ("range(1, 2, 3)", "function `range` takes 1 or 2 arguments"),
        ("data T = P(a, b) in map(P, [1])", "function `P` takes 2 arguments, but is given 1"),
        ('(λé. if0 é then 1 else 2) "0" @ B', "`if0` needs a number, but is given a string"),
        ("if0 {λx. x} @ A then 1 else 2", "`if0` needs a number, but is given a function"),
        ("match [1] with [] -> 0 end", "no pattern matches [1]"),
        ("let (a, b) = (1, 2, 3) in a", "no pattern matches (1, 2, 3)"),
        ("let (a, b) = [1, 2] in a", "no pattern matches [1, 2]"),
        ('fail("stop") @ A', "stop"),
        ("get(3)", "`get` needs a cell made by `ref`, but is given 3"),
        ("set({λx. x} @ A, 1)", "`set` needs a cell made by `ref`, but is given <function at A>"),
        ('python("math sqrt")', '`python` needs a name such as "math:sqrt"'),
    ],
)
def test_a_failure_speaks_the_language(source, message):
    with pytest.raises(ProgramError) as raised:
        run(source)
    assert str(raised.value).startswith(message)


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ('"a" > 0', TypeError),
        ('if0 "a" > 0 then 1 else 2', TypeError),
        ("call(3) @ A", TypeError),
        ("call(1, 2)", TypeError),
        ("nth([], 0)", IndexError),
        ('python("no_such_module:f")', ModuleNotFoundError),
        ('1 @ ("nowhere")', TopologyError),
        ("1 @ (2)", TopologyError),
    ],
)
def test_what_python_or_an_operator_raises_keeps_its_type(source, kind):
    with pytest.raises(kind):
        run(source, call=lambda f: f())


def test_a_value_in_a_message_is_cut_short():
    with pytest.raises(ProgramError) as raised:
        run("let [] = range(100000) in 0")
    assert len(str(raised.value)) < 120


def test_a_traceback_has_the_programs_lines_columns_and_names():
    with pytest.raises(ZeroDivisionError) as raised:
        run("let apply f @ A = 1 + f(0) in\r\napply(λñ. 2 + 1 // ñ)")
    frames = traceback.extract_tb(raised.value.__traceback__)[-3:]
    assert [frame.name for frame in frames] == ["<program> @ main", "apply @ A", "λ @ main"]
    assert [f.line.encode()[f.colno : f.end_colno].decode() for f in frames] == [
        "apply(λñ. 2 + 1 // ñ)",
        "f(0)",
        "1 // ñ",
    ]


def test_only_recent_sources_are_kept_for_tracebacks():
    for n in range(10_000):
        remember(f"<run {n}>", f"line\n{n}")
    assert linecache.getline("<run 9999>", 2) == "9999\n"
    assert sum(name.startswith("<run ") for name in linecache.cache) == 256
