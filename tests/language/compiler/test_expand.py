import ast
import math

import pytest

from benchmarks.local_code import CASES
from dcesh_ray.language.compiler import compile_program, python_text, routines
from tests.language.compiler.reference import interpret, program
from tests.memory import MemoryNetwork


def run(source, **names):
    return MemoryNetwork({"main": None, "A": None, "B": None, "workers": 2}).run(source, **names)


def outcome(runner, text):
    log = []
    return runner(text, note=lambda n: log.append(n) or n), log


@pytest.mark.parametrize("cramped", [False, True], ids=["usual limits", "every fallback"])
def test_generated_code_has_an_interpreters_value_and_order_of_effects(cramped, monkeypatch):
    if cramped:
        monkeypatch.setattr(routines, "MAX_EXPRESSION_DEPTH", 1)
        monkeypatch.setattr(routines, "MAX_BRANCH_DEPTH", 0)
        monkeypatch.setattr(routines, "_MAX_NESTED_CLOSURES", 0)
    effects = 0
    for seed in range(100):
        text = program(seed + 1000 * cramped)
        expected = outcome(interpret, text)
        assert outcome(run, text) == expected, text
        effects += len(expected[1])
    assert effects > 200


@pytest.mark.parametrize("name", CASES)
def test_benchmark_programs_agree_with_their_peers(name):
    source, peer = CASES[name]
    assert run(source) == peer()


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("let rec f(a, b, n) = if0 n then (a, b) else f(b, a, n - 1) in f(1, 2, 3)", (2, 1)),
        ("let rec f n = n == 0 || f(n - 1) in f 5000", True),
        ("let rec f n = match n with 0 -> 7 | _ -> n; f(n - 1) end in f 5000", 7),
        ("let rec f a b = if0 a then b else let c = b + 1 in f (a - 1) c in f 5000 0", 5000),
        ("let rec f n @ A = if0 n then here() else f(n - 1) @ A in f 5000", "A"),
        ("let rec f n @ any = if0 n then here() else f(n - 1) in f 5000 @ B", "B"),
    ],
)
def test_a_tail_call_of_the_function_itself_uses_no_stack(source, value):
    assert run(source) == value


def test_closures_made_in_a_loop_keep_their_own_turns_variables():
    source = """
        let rec loop(n, made) =
          if0 n then made else
          let rec a k = if0 k then n else b(k - 1) and b k = a k in
          loop(n - 1, made + [λ(). λ(). a 2])
        in map(λf. f()(), loop(3, []))"""
    assert run(source) == [3, 2, 1]


def test_each_evaluation_of_a_lambda_makes_a_new_function():
    assert run("let make() = λx. x in make() == make()") is False


def test_a_partly_applied_curried_function_is_an_ordinary_function():
    assert run("let f a (b, c) d = [a, b, c, d] in let g = f 1 in g(2, 3) 4") == [1, 2, 3, 4]


def test_what_a_travelling_curried_function_gives_stays_where_it_was_made():
    assert run("let f a b @ any = here() in let g = f 1 @ A in (g 2, f 1 2 @ B)") == ("A", "B")


def test_a_group_over_several_loci_takes_two_messages_for_each():
    net = MemoryNetwork(["main", "A", "B", "C"])
    group = "let rec a x @ A = b x and b x @ B = c x and c x @ C = d x and d x @ A = a x in 0"
    net.run(group)
    assert net.messages == 6


def test_a_travelling_function_in_a_group_can_call_its_placed_siblings():
    source = """
        let rec hop(n, path) @ any = if0 n then path else (if0 n % 2 then a else b)(n, path)
        and a(n, path) @ A = hop(n - 1, path + [here()])
        and b(n, path) @ B = hop(n - 1, path + [here()])
        in hop(4, [])"""
    assert run(source) == ["A", "B", "A", "B"]


@pytest.mark.parametrize(
    ("subject", "arm"),
    [
        ("()", "unit"),
        ("true", "true"),
        ("1", "one"),
        ("-1", "minus"),
        ('"1"', "string"),
        ("(1, 2)", "pair"),
        ("[1, 2]", "list"),
        ("[]", "other"),
        ("(1, 2, 3)", "other"),
        ('"ab"', "other"),
        ("P(1, 2)", "P"),
        ("Q(1, 2)", "other"),
        ("P", "other"),
    ],
)
def test_a_pattern_fits_only_its_own_kind_of_value(subject, arm):
    arms = """() -> "unit" | true -> "true" | 1 -> "one" | -1 -> "minus" | "1" -> "string"
        | (_, _) -> "pair" | [_, .._] -> "list" | P(_, _) -> "P" | _ -> "other" """
    assert run(f"data T = P(a, b) | Q(a, b) in match {subject} with {arms} end") == arm


@pytest.mark.parametrize(("number", "zero"), [(0, 1), (0.0, 1), (-3, 0), (0.5, 0), (math.nan, 0)])
def test_if0_takes_any_number(number, zero):
    assert run("if0 n then 1 else 0", n=number) == zero


def test_names_that_python_or_the_generated_code_use_are_ordinary():
    names = ["remote", "code", "type", "tuple", "program", "t", "__debug__", "def", "t_2", "no_arm"]
    lets = "".join(f"let {name} = len [{'0, ' * n}] in " for n, name in enumerate(names))
    assert run(f"{lets} let (a, _) = ([{', '.join(names)}] @ A, 0) in a") == list(range(10))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["3(4)", "(1 + 2)(3)", "[1](2)", "nth(1, 2)", "let () = 1 in 2"])
def test_python_has_no_warning_to_give_about_code_that_will_fail(text):
    assert compile_program(text, "f").loci == ("main",)


def test_a_locus_gets_only_its_own_code():
    compiled = compile_program('("root", {"on a"} @ A, {"on w"} @ w, {λ(). "all"} @ any)', "f")

    def strings(locus):
        found, pending = set(), compiled.part(locus)[0]
        while pending:
            for constant in pending.pop().co_consts:
                pending += [constant] if hasattr(constant, "co_consts") else []
                found.add(constant)
        return found & {"root", "on a", "on w", "all"}

    assert strings("main") == {"root", "all"}
    assert strings("A") == {"on a", "all"}
    assert strings("w/1") == {"on w", "all"}
    assert strings("B") == {"all"}


def test_a_block_for_its_own_locus_is_expanded_in_place_unless_that_is_a_pool():
    assert len(compile_program("{1 @ w} @ w", "f").fragments) == 2
    assert len(compile_program("{1 @ w} @ w", "f", pools=["w"]).fragments) == 3


def test_the_python_that_is_shown_is_python():
    for seed in range(20):
        text = python_text(compile_program(program(seed), "f", names=["note"]))
        assert any(getattr(node, "name", "") == "program" for node in ast.parse(text).body)
