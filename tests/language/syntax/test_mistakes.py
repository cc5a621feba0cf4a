import random
import re
from pathlib import Path

import pytest

from dcesh_ray import SourceError
from dcesh_ray.language.compiler import compile_program, disassemble, python_text
from dcesh_ray.language.syntax.tokens import KEYWORDS, MAX_CHARACTERS

PROGRAMS = sorted((Path(__file__).parents[2] / "programs").glob("*.dcesh"))


# ‸ marks where the error must point.
@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("‸", "empty"),
        ("‸# only a comment", "empty"),
        ("1 +‸\n\n", "expected an expression, found the end"),
        ("(1, 2‸]", "expected `)` for the `(` on line 1"),
        ("let x = 1\r\n‸let y = 2 in y", "expected `in` for the `let` on line 1"),
        ("if 1 then 2‸", "expected `else`"),
        ("if 1 ‸= 2 then 3 else 4", "compare with `==`"),
        ("true ‸and false", "did you mean `&&`"),
        ("1 + ‸if true then 1 else 2", "needs brackets"),
        ("len ‸λx. x", "needs brackets"),
        ("1 < 2 ‸< 3", "do not chain"),
        ("let ‸end = 1 in 2", "keyword"),
        ("λ‸. 1", "a parameter"),
        ("λ(x, ‸x). x", "two parameters"),
        ("λ_. ‸_", "binds nothing"),
        ("‸“text”", "curly quote"),
        ("print(‸‘a’)", "curly quote"),
        ("2 ‸– 1", "dash"),
        ("‸'a'", "double quotes"),
        ('‸"open\n"', "not closed"),
        ('"C:‸\\dir"', "escape"),
        ("x‸\u200b", "U+200B ZERO WIDTH SPACE"),
        ("1‸\0", "UTF-16"),
        ("‸1.", "both sides"),
        ("‸0x10", "plain decimals"),
        ("‸1e999", "too large"),
        pytest.param("‸" + "9" * 5000, "4,000 digits", id="digits"),
        ("‸True", "did you mean `true`"),
        ("let größe = 1 in\t‸grösse", "did you mean `größe`"),
        ("‸fodl", "did you mean `fold`"),
        ("(let x = 1 in x) + ‸x", "unbound name `x`"),
        ("let f x = ‸f x in 1", "unbound name `f`"),
        ("unbound + (1‸", "expected `)`"),
        ("1 @ ‸gpus", "unknown locus `gpus`; did you mean `gpu`"),
        ('let place = "gpu" in 1 @ ‸place', "write `(place)`"),
        ("‸{1} @ any", "functions only"),
        ("let rec ‸x = 1 in x", "functions only"),
        ("let rec f x = 1 and ‸f y = 2 in f", "twice"),
        ("let rec f x @ (‸f 1) = 1 in f", "cannot use"),
        ("data T = A | ‸A in 1", "twice"),
        ("data T = P(a, b) in ‸P 1 2", "`P` has 2 fields, but is given 1"),
        ("data T = L in ‸L(1)", "`L` has 0 fields"),
        ("data T = P(a) in match 1 with ‸P -> 1 end", "`P` has 1 field, but is given 0"),
        ("data T = Node(a) in match 1 with ‸Nod(a) -> 1 end", "did you mean `Node`"),
        ("let (a, ‸a) = 1 in a", "twice"),
        ("let [..a, ‸b] = 1 in a", "after the rest"),
        ("match 1 with ‸1.5 -> 1 end", "float"),
    ],
)
def test_a_mistake_is_named_at_its_place(marked, words):
    before = marked[: marked.index("‸")].split("\n")
    with pytest.raises(SourceError) as raised:
        compile_program(marked.replace("‸", ""), "f.dcesh", loci=["main", "gpu"])
    assert str(raised.value).startswith(f"f.dcesh:{len(before)}:{len(before[-1]) + 1}: ")
    assert words in str(raised.value)


def test_a_program_past_the_size_limit_is_refused():
    with pytest.raises(SourceError, match="longer than 4,000,000 characters"):
        compile_program("1" + " " * MAX_CHARACTERS, "f")


@pytest.mark.filterwarnings("error")
def test_any_text_compiles_or_is_refused_with_a_place():
    rng = random.Random(0)
    samples = [re.findall(r'"[^"]*"|[\w\']+|->|\.\.|//|&&|\|\||\S', _code(p)) for p in PROGRAMS]
    pieces = [*sorted(KEYWORDS), *"()[]{}λ\\.,;@|=-+<\"'#_1\n\r\t\0\ud800é“²", "any", "..", "1e"]
    compiled = 0
    for _ in range(2500):
        words = list(rng.choice(samples))
        for _ in range(rng.randint(1, 2)):
            at, other = rng.randrange(len(words)), rng.choice(words)
            noise = [[], [other], [rng.choice(pieces)], [chr(rng.randrange(0x3000))], ["(", ")"]]
            words[at : at + rng.randint(0, 1)] = rng.choice(noise)
        text = rng.choice([" ", " ", " ", "\n", ""]).join(words)
        try:
            program = compile_program(text, "f")
        except SourceError as error:
            line, column = map(int, re.match(r"f:(\d+):(\d+): \S", str(error)).groups())
            assert 1 <= column <= len(re.split("\r\n?|\n", text)[line - 1]) + 1, text
            assert str(error).endswith("^"), text
        else:
            assert disassemble(program) and python_text(program)
            compiled += 1
    assert compiled > 200


def _code(path):
    return re.sub("#.*", "", path.read_text("utf-8")).replace("λ", "λ ")
