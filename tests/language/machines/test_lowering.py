import json
import re
from pathlib import Path

import pytest

from dcesh_ray._errors import SourceError
from dcesh_ray.language.machines import MACHINES, Run, compile_for_machines
from dcesh_ray.language.machines.running import Function

PROGRAMS = Path(__file__).parents[2] / "programs"


def run(text, machine="dcesh", **names):
    return Run(compile_for_machines(text, "p.dcesh", names=names), machine).finish()


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize(
    "name",
    [
        *("paper-fixed-point", "paper-remote-argument", "paper-third-node"),
        *("church-numerals", "free-variables", "same-locus-is-free"),
    ],
)
def test_a_sample_program_gives_the_value_in_its_header(name, machine):
    text = (PROGRAMS / f"{name}.dcesh").read_text(encoding="utf-8")
    assert run(text, machine) == json.loads(re.search("# value: (.*)", text)[1])


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("10 - 3 - 2", 5),
        ("let a = 7 in (-a // 2) * 10 + -a % 3", -38),
        ("if0 -1 then 1 else 2", 2),
        ("let x = 1 in let x = x + 1 in {x + {let y = x in {x * y} @ A} @ B} @ A", 6),
        ("let rec f n a @ A = if0 n then a else f (n - 1) (a * n) in f 5 1", 120),
        (
            "let k = 10 in let rec even n @ A = if0 n then k else odd (n - 1) "
            "and odd n @ B = if0 n then -k else {even (n - 1)} @ C in even 7",
            -10,
        ),
    ],
)
def test_sugar_and_open_blocks_keep_their_meaning(text, value, machine):
    assert run(text, machine) == value


@pytest.mark.parametrize(
    ("text", "home"),
    [
        ("let rec f x @ A = g and g y @ B = f in f", "A"),
        ("let rec f x @ A = g and g y @ B = f in f 0", "B"),
        ("let rec f x = f in {f 0} @ A", "main"),
        ("let a = 1 in {λx. a} @ C", "C"),
    ],
)
def test_a_function_lives_where_the_text_puts_it(text, home):
    assert run(text) == Function(home)


def test_a_given_name_is_a_literal_unless_it_is_shadowed():
    assert run("{n * 2} @ A + (λn. n) 1", n=20) == 41


@pytest.mark.parametrize(
    ("text", "column", "reason"),
    [
        ('1 + "a"', 5, "strings"),
        ("1.5 + true", 1, "floats"),
        ("1 + true", 5, "booleans"),
        ("λx. ()", 5, "`()`"),
        ("λx. x / 2", 5, "`/`"),
        ("λx. x < 2", 5, "`<`"),
        ("λx. x && x", 5, "`&&`"),
        ("λx. if x then 1 else 2", 5, "`if0`"),
        ("1; 2", 1, "`;`"),
        ("λx. (x, x)", 5, "tuples"),
        ("[1]", 1, "lists"),
        ("data T = A | B(x) in B", 22, "constructors"),
        ("let (a, b) = 1 in a", 1, "patterns"),
        ("λ(a, b). a", 1, "2 parameters"),
        ("λf. f()", 5, "0 arguments"),
        ("1 + here()", 5, "`here`"),
        ("par (1, 2)", 1, "`par`"),
        ("λx. 1 @ (x)", 5, "computed loci"),
        ("{λx. x} @ any", 1, "`@ any`"),
        ("let rec f x @ any = f x in 1", 9, "`@ any`"),
        ("let rec f x @ (7) = f x in 1", 16, "computed loci"),
        ("let rec f(x, y) = 1 in 1", 9, "2 parameters"),
    ],
)
def test_the_rest_of_the_language_is_refused_with_its_place_and_reason(text, column, reason):
    with pytest.raises(SourceError, match=f"^p.dcesh:1:{column}: .*{re.escape(reason)}"):
        run(text)


def test_long_programs_do_not_use_pythons_stack():
    assert run("let x = 0 in " + "let x = x + 1 in " * 3000 + "x" + " + 1" * 3000, "ces") == 6000
