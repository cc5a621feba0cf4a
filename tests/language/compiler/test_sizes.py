"""Long and deep programs compile under Python's usual recursion limit, in linear work."""

import cProfile
import sys

import pytest

from dcesh_ray import SourceError
from dcesh_ray.language.compiler import compile_program, disassemble, python_text
from tests.memory import MemoryNetwork

# Each is a function from a size to a program whose value is that size. `one` is 1.
CHAINS = {
    "lets": lambda n: "let x = 0 in\n" + "let x = x + one in\n" * n + "x",
    "sequence": lambda n: "let r = ref(0) in " + "set(r, one); " * n + f"{n} * get r",
    "sum": lambda n: " + ".join(["one"] * n),
}
SHORTER_CHAINS = {
    "else ifs": lambda n: (
        "0 + (" + "".join(f"if {n} * one == {k} then (one; {k}) else " for k in range(n + 1)) + "0)"
    ),
    "ifs in a row": lambda n: " + ".join(["(if0 one then 0 else 1)"] * n),
    "functions": lambda n: "let f x = x in " + "let f x = x + one in " * n + f"f {n - 1}",
    "patterns": lambda n: "0 + (let x = 0 in " + "let (x, _) = (x + one, 0) in " * n + "x)",
    "arms": lambda n: f"match {n} with " + "".join(f"| {k} -> {k}" for k in range(n + 1)) + " end",
    "arguments": lambda n: "let rec f x = if0 x then " + f"{n} else f in f" + " 1" * n + " 0",
    "conjunction": lambda n: "one && " * n + str(n),
    "signs": lambda n: "--" * n + f"(one * {n})",
}
NESTS = {
    "brackets": lambda n: "(one + " * n + "0" + ")" * n,
    "calls": lambda n: "let f x = x + 1 in " + "f(" * n + "0" + ")" * n,
    "lists": lambda n: (
        "let " + "[" * n + "x" + "]" * n + " = " + "[" * n + str(n) + "]" * n + " in x"
    ),
    "lambdas": lambda n: "(λx. " * n + "x" + ")(x + 1)" * (n - 1) + ")(one)",
    "thens": lambda n: "0 + (" + "if one then (one; " * n + str(n) + ") else 0" * n + ")",
    "matches": lambda n: "match one with 1 -> " * n + str(n) + " | _ -> 0 end" * n,
    "loops": lambda n: "let rec f x = if0 x then " * n + str(n) + " else f 0 in f 1" * n,
    "blocks": lambda n: "{{one + " * (n // 2) + str(n // 2) + "} @ A} @ B" * (n // 2),
}
SIZES = [
    pytest.param(shape, size, id=name)
    for shapes, size in [(CHAINS, 10_000), (SHORTER_CHAINS, 500), (NESTS, 200)]
    for name, shape in shapes.items()
]


@pytest.mark.parametrize(("shape", "size"), SIZES)
def test_the_promised_sizes_run(shape, size):
    limit = sys.getrecursionlimit()
    assert MemoryNetwork(["main", "A", "B"]).run(shape(size), one=1) == size
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize("name", ["brackets", "lists", "lambdas", "thens"])
def test_deep_programs_can_be_listed(name):
    program = compile_program(NESTS[name](200), "f", names=["one"])
    assert disassemble(program).endswith("END")
    compile(python_text(program), "f", "exec")


def test_a_list_of_a_hundred_thousand_items_runs():
    items = list(range(100_000))
    assert MemoryNetwork(["main"]).run(str(items)) == items


def test_a_loop_in_deeply_nested_branches_still_uses_no_stack():
    body = "if n then (n; " * 60 + "f(n - 1)" + ") else 7" * 60
    assert MemoryNetwork(["main"]).run(f"let rec f n = {body} in f 3000") == 7


@pytest.mark.parametrize("name", [*CHAINS, *SHORTER_CHAINS])
def test_compiling_takes_a_number_of_calls_that_is_linear_in_the_length(name):
    def calls(size):
        with cProfile.Profile() as profile:
            compile_program((CHAINS | SHORTER_CHAINS)[name](size), "f", names=["one"])
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(300) < 3.2 * calls(100)


@pytest.mark.parametrize(
    "text",
    [
        "(" * 2000,
        "λx. " * 2000,
        "λ" + "x " * 2000 + ". x",
        "1" + " @ A" * 2000,
        "let " + "[" * 2000,
    ],
    ids=["brackets", "lambdas", "parameters", "loci", "pattern"],
)
def test_nesting_past_the_limit_is_refused(text):
    with pytest.raises(SourceError, match="nested more than 1,000 deep"):
        compile_program(text, "f")


def test_nesting_up_to_the_limit_compiles():
    assert MemoryNetwork(["main"]).run(NESTS["brackets"](999), one=1) == 999
