import pytest

from dcesh_ray.language.builtins.functions import BUILTINS
from dcesh_ray.language.syntax.scope import BUILTINS as KNOWN_TO_THE_PARSER
from tests.memory import MemoryNetwork


@pytest.fixture
def memory():
    return MemoryNetwork({"main": None, "A": None, "B": None, "workers": 2})


def test_the_parser_and_the_library_have_the_same_builtins():
    assert set(BUILTINS) == {*KNOWN_TO_THE_PARSER, "par"}


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ('(len "abc", nth([1, 2], -1), range 2, range(1, 3))', (3, 2, [0, 1], [1, 2])),
        ("fold(λ(so_far, x). so_far - x, 10, filter(λx. x % 2, range 4))", 6),
        ("(map(not, [0, 1]), map(len, [[1]]), fold(nth, [[5]], [0, 0]))", ([True, False], [1], 5)),
        ('(str "a", str ["a", true, ()])', ("a", '["a", true, ()]')),
        ('python("os.path:basename")("a/b") + python("os:path.sep")', "b/"),
        ('loci("workers")', ["workers/0", "workers/1"]),
        ('map(λw. here() @ (w), loci("workers"))', ["workers/0", "workers/1"]),
        ("par (here() @ A, par (1, here() @ B), par (2))", ("A", (1, "B"), (2,))),
        ("parmap(λn. {n * n} @ workers, range 4)", [0, 1, 4, 9]),
        ("let r = ref(1) @ A in (set(r, get(r) + 1) @ B, get r, get(r) @ A)", (None, 2, 2)),
        ("let r = ref(0) in set(r, λ(). here()) @ A; get(r)()", "A"),
    ],
)
def test_builtins_give_what_the_manual_says(memory, source, value):
    assert memory.run(source) == value


def test_a_builtin_runs_where_it_is_called(memory):
    assert memory.run("let fs = [here] in nth(fs, 0)() @ A") == "A"
    assert memory.messages == 2


def test_print_writes_strings_bare_and_other_values_as_results(memory, capsys):
    assert memory.run('print("a", ["b"], true) @ A; print()') is None
    assert capsys.readouterr().out == 'a ["b"] true\n\n'


def test_a_travelling_function_takes_along_copies_of_data_and_pointers_to_functions(memory):
    source = """
        let (home, cell) = (λ(). here(), ref(0)) in
        let rec f n @ any = if0 n then (set(cell, 1); (here(), home())) else nth([g], 0)(n - 1)
        and g n @ any = f n in
        (f 3 @ A, get cell)"""
    assert memory.run(source) == (("A", "main"), 1)


def test_a_travelling_function_outlives_the_run_that_made_it(memory):
    made = memory.run("let n = len [1] in {λx. (x + n, here(), here() @ B)} @ any")
    assert memory.run("f 1 @ A", f=made) == (2, "A", "B")


def test_a_python_function_stays_home_when_a_travelling_function_captures_it(memory):
    source = """
        let far = [python("dcesh_ray:here")] in
        let f() @ any = (nth(far, 0)(), here()) in f() @ A"""
    assert memory.run(source) == ("main", "A")
