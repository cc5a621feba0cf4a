import pytest

from dcesh_ray.language.compiler import compile_program
from tests.memory import MemoryNetwork


def run(source, **names):
    return MemoryNetwork(["main", "A", "B"]).run(source, **names)


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("1 + 2 * 3 - 4 - 5", -2),
        ("-2 * -3 // 4", 1),
        ("1 < 2 || false && false", True),
        ("0 || 3 && 4", 4),
        ("here() @ A + here() @ B", "AB"),
        ("here() @ A @ B", "A"),
        ("let f x = x * 2 in -f 3 + f(4) - 1", 1),
        ("let f = 5 in f -1", 4),
        ("(λ(a, b). a - b)(3, 1)", 2),
        ("(λp. p)((3, 1))", (3, 1)),
        ("(\\a b. a - b) 3 1", 2),
        ("(λ(_, _). 1)(2, 3,)", 1),
        ("[(), (1), (1,), (1, 2,), [1,]]", [None, 1, (1,), (1, 2), [1]]),
        ("if true then 1 else 2; 3", 3),
        ("if true then 1 else let x = 2 in x; 3", 1),
        ("(λx. x; 2) 1", 2),
        ("[1e2, 1.5E-1, 007]", [100.0, 0.15, 7]),
        (r'"\u00e9\n\\ # λ"', "é\n\\ # λ"),
        ("let x @ A = here() in x", "A"),
        ("let rec f = {λ(). here()} @ A and g = λ(). f() in g()", "A"),
        ('let rec f() @ ("" + "B") = here() in f()', "B"),
        ("let rec a() = let rec b() = 1 and c() = 2 in c() + d() and d() = 3 in a()", 5),
        ("let x = 1 in let x = x + 1 in x", 2),
        ("let f a b = a in let f a b = f b a in f 1 2", 2),
        ("let len = 3 in len", 3),
        ("data T = | A | B(x) in let B(y) = B 4 in y", 4),
        ("data T = A in (λA. match 1 with A -> A end) 2", 1),
        ("let [a, ..rest] = [1, 2, 3] in (a, rest)", (1, [2, 3])),
        ("match 1 with 1 -> match 2 with 3 -> 0 | _ -> 4 end | _ -> 5 end", 4),
        ("let e\u0301 = 1 in \u00e9", 1),
        ("let नमस्ते = 1 in (λx.नमस्ते)(λy.y)", 1),
    ],
)
def test_programs_mean_what_the_grammar_says(source, value):
    result = run(source)
    assert (result, type(result)) == (value, type(value))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them_give_the_same_result(newline):
    assert run(f"\ufeff# note{newline}let\tx =\u00a01 in # more{newline}\tx + 1") == 2


def test_a_program_takes_only_the_offered_names_that_it_uses():
    program = compile_program("let a = 1 in c + a + len + c", "f", names=["a", "b", "len", "c"])
    assert program.names == ("c", "len")
    assert run("let a = 1 in c + a + len + c", a=0, b=0, len=10, c=100) == 211


def test_a_program_lists_its_loci_root_first():
    text = '1 @ B + {λx. x} @ any + 2 @ A + 3 @ B + 4 @ app + 5 @ ("C")'
    assert compile_program(text, "f", root="app").loci == ("app", "B", "A")


def test_the_driver_is_always_a_locus():
    assert compile_program("1 @ driver", "f", loci=["main"]).loci == ("main", "driver")
