"""Every program in `programs/` does what its header says, in memory and on Ray."""

import json
import re
import traceback
from pathlib import Path

import pytest

from dcesh_ray import SourceError
from dcesh_ray.language.builtins import to_json
from tests.memory import MemoryNetwork

PROGRAMS = sorted((Path(__file__).parent / "programs").glob("*.dcesh"))
each_program = pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: path.stem)


def check(path, run, messages):
    text = path.read_text("utf-8")
    header = dict(re.findall(r"^# (\w+): (.*)$", text, re.MULTILINE))
    if "value" in header:
        before = messages()
        # As text, so that 1, 1.0 and true differ.
        assert to_json(run(text)) == json.dumps(json.loads(header["value"]), ensure_ascii=False)
        assert messages() - before <= int(header["messages"])
        return
    line, word = re.fullmatch(
        r"line (\d+), (.*)", header.get("refused") or header["fails"]
    ).groups()
    with pytest.raises(Exception, match=word) as raised:
        run(text)
    assert isinstance(raised.value, SourceError) == ("refused" in header)
    if "refused" in header:
        assert re.match(rf"[^:]*:{line}:\d+: ", str(raised.value))
    else:
        frames = traceback.extract_tb(raised.value.__traceback__)
        assert frames[-1].lineno == int(line)
        assert frames[-1].line == text.split("\n")[int(line) - 1]


@each_program
def test_a_program_does_what_its_header_says_in_memory(path):
    memory = MemoryNetwork(["main", "A", "B", "C"])
    check(path, memory.run, lambda: memory.messages)
    assert not memory.leftovers()


@each_program
def test_a_program_does_what_its_header_says_on_ray(path, net):
    check(path, net.run, lambda: sum(node["messages"] for node in net.stats().values()))


@pytest.mark.needs_processes("takeover")
def test_recursion_goes_half_a_million_calls_deep(net):
    assert net.run("let rec f n = if0 n then 0 else 1 + f(n - 1) in f 500000") == 500_000


@pytest.mark.needs_processes("takeover")
def test_recursion_through_a_builtin_goes_as_deep(net):
    source = "let rec f n = if0 n then 0 else 1 + nth(map(f, [n - 1]), 0) in f 100000"
    assert net.run(source) == 100_000


def test_a_value_a_hundred_thousand_links_long_crosses(net):
    source = """
        data List = Nil | Cons(head, tail) in
        let rec sum(list, total) @ A =
          match list with Nil -> total | Cons(n, rest) -> sum(rest, total + n) end
        in sum(fold(λ(rest, n). Cons(n, rest), Nil, range(100000)), 0)"""
    assert net.run(source) == sum(range(100_000))
