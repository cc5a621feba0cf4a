"""A change to a result that can only be meant for the original is refused, and no other is."""

import collections
import dataclasses
import functools
import logging
import re

import numpy as np
import pytest

import dcesh_ray as dc


@dataclasses.dataclass
class Point:
    x: int = 0
    tags: list = dataclasses.field(default_factory=list)


class Client:
    """Its copy works as well as it does, like that of a database."""

    def __setitem__(self, key, value):
        pass

    def append(self, value):
        pass

    level = property(fset=lambda self, value: None)


@dc.at("A")
class Model:
    def __init__(self):
        self.config = {"stop": []}

    def settings(self):
        return self.config

    def parts(self):
        yield from self.config.items()

    def __enter__(self):
        return self.config

    def __exit__(self, *_):
        pass


def make():
    return {
        "d": {"tags": [1], "deep": {"n": 0, "list": [1]}, "point": Point()},
        "rows": [{"n": 0}, {"n": 1}],
        "points": [Point(), Point()],
        "groups": collections.defaultdict(list, a=[1]),
        "grid": np.zeros((2, 2)),
        "clients": [Client()],
    }


@dc.at("A")
def make_refs():
    return {name: dc.ref(value) for name, value in make().items()}


@dc.at("A")
def echo(value):
    return value


@dc.at("A")
def fresh_rows():
    for n in range(2):
        yield {"n": n}


def told_by(body, **more):
    """The line of `body`, counted from 1, that an error names at each of two runs."""
    names = make_refs() | {"echo": echo, "fresh_rows": fresh_rows, "dc": dc} | more
    source = "def run():\n" + "".join(f"    {line}\n" for line in body.splitlines())
    exec(compile(source, "program.py", "exec"), names)
    lines = []
    for _ in range(2):
        try:
            names["run"]()
        except dc.TransferError as error:
            lines.append(int(re.search(r"Line (\d+) would change", str(error))[1]) - 1)
    assert lines[:1] == lines[1:]
    return lines[:1]


#: The change is on the last line.
LOST = [
    "d['tags'].append(2)",
    "d['tags'].append(len(d) if d else 0)",
    "d['tags'].extend([n for n in (1, 2)])",
    "rows[0].update(n=1, **{})",
    "d['tags'].pop()",
    "d['deep'][None or 'n'] = 1",
    "d['tags'][0] = 2",
    "d['tags'][:1] = []",
    "d['tags'][0] += 1",
    "del d['deep']['n']",
    "k = 'deep'; j = 'n'; d[k][j] = k",
    "d['deep']['list'].clear()",
    "d['point'].x = 3",
    "d['point'].x += 3",
    "d['point'].tags.append(3)",
    "d.setdefault('new', []).append(1)",
    "d.get('deep', {}).update(n=2)",
    "groups['b'].append(1)",
    "grid[0][1] = 5",
    "grid[0].fill(5)",
    "row = grid[0]\nrow[1] = 5",
    "row = next(iter(rows))\nrow.clear()",
    "row = rows[0]\nrow['n'] = row['n'] + 1",
    "for row in rows:\n    row['n'] += 1",
    "for row in rows:\n    if row.get('n'):\n        row['seen'] = True",
    "for n, point in enumerate(points):\n    point.x = n + 1",
    "for group in groups.values():\n    group.append(2)",
    "for name, group in groups.items():\n    group.append(name)",
    "for n, (name, group) in enumerate(groups.items()):\n    group.append(n)",
]
KEPT = [
    "tags = d['tags']\ntags.append(2)\nd['tags'] = tags",
    "tags = d['tags']\ntags.append(2)\nif not d:\n    tags = []\nd['tags'] = tags",
    "d['tags'] += [2]",
    "for n, row in enumerate(rows):\n    row['n'] += 1\n    rows[n] = row",
    "some = rows[:1]\nsome.append({})\nsome[0]",
    "mine = {}\nmine['a'] = d['tags']\nmine[d['tags'][0]] = d['deep']",
    "mine = []\nmine.append(d['tags'])",
    "0 < d['tags'][0] < 5",
    "(d['tags'] or []).count(1)",
    "row = rows[0]\nrow['n']\nrow = {}\nrow['n'] = 1",
    "for row, mine in zip(rows, [[], []]):\n    mine.append(1)",
    "for mine in map(lambda row: [], rows):\n    mine.append(1)",
    "sorted(rows, key=len).append(1)",
    "max([[1], [2]], key=echo).append(1)",
    "echo([1, 2]).pop()",
    "fresh = echo({})\nfresh['a'] = 1\nfresh['a']",
    "pairs = zip(groups.values(), [[]])\nfor _, mine in pairs:\n    mine.append(1)",
    "for row in fresh_rows():\n    row['n'] += 1\n    row['n']",
    "echo(dc.ref([])).append(1)",
    "echo([dc.ref([]), []])[0].append(1)",
    "clients[0]['key'] = 1\nclients[0].append(1)\nclients[0].level = 1",
    "echo([clients[0], {}])[0]['key'] = 1",
    "dc.live(d)['tags'].append(2)",
]


@pytest.mark.parametrize("body", LOST)
def test_a_change_that_was_meant_for_the_original_is_refused_with_its_line(net, body):
    alone = make()
    exec(body, dict(alone))
    assert repr(alone | {"clients": 0}) != repr(make() | {"clients": 0})
    assert told_by(body) == [body.count("\n") + 1]


@pytest.mark.parametrize("body", KEPT)
def test_any_other_use_of_a_result_is_not_reported(net, body):
    assert told_by(body) == []


@pytest.mark.parametrize(
    "body",
    [
        "model.config['stop'].append(1)\nmodel.settings()['lr'] = 1",
        "config = model.settings()\nconfig['stop'].append(1)",
        "for name, part in model.parts():\n    part.append(name)",
        "with model as config:\n    config['lr'] = 1",
        "config = model.settings()\nconfig['stop'] = config['stop'] + [1]",
        "config = model.settings()\nn = len(config['stop'])\nconfig['n'] = n",
    ],
)
def test_so_is_a_change_to_a_result_that_is_thrown_away(net, body):
    assert told_by(body, model=Model()) == [body.count("\n") + 1]


def test_a_result_that_something_else_keeps_is_not_reported(net):
    body = "table['a'].append(1)\necho(log).disabled = False"
    table = collections.defaultdict(functools.partial(echo, []))
    assert told_by(body, table=table, log=logging.getLogger("shared")) == []
    assert table == {"a": [1, 1]}


def test_a_cell_may_leave_it_to_the_next_to_assign_the_copy_back(net):
    names = make_refs()
    exec("tags = d['tags']; tags.append(2)", names)
    with pytest.raises(dc.TransferError):
        exec("for row in rows: row['n'] = 1", names)


def test_on_a_node_the_error_reaches_the_caller_and_names_the_fix(net):
    @dc.at("A")
    def count(words, tally):
        for word in words:
            tally[word[0]].append(word)

    tally = collections.defaultdict(list)
    with pytest.raises(dc.TransferError, match=r"original on `driver`.*dc\.live"):
        count(["ant", "asp"], dc.ref(tally))

    count(["ant", "asp"], dc.live(tally))
    assert tally == {"a": ["ant", "asp"]}


class Tree:
    def __init__(self, parent=None):
        self.name, self.parent = "", parent
        self.children = [] if parent else [Tree(self), Tree(self)]


@dc.at("A")
class Maker:
    def fresh(self):
        return Tree()

    async def later(self):
        return Tree(Tree())

    @dc.batch()
    def batched(self, items):
        return [Tree(Tree()) for _ in items]


@pytest.mark.parametrize("call", ["maker.fresh()", "maker.later()", "maker.batched(1)", "plain()"])
def test_a_result_that_its_locus_does_not_keep_may_be_changed_and_read(net, call):
    body = f"tree = {call}\ntree.name = 'root'\nassert tree.name == 'root'"
    assert told_by(body, maker=Maker(), plain=dc.at("B")(lambda: Tree())) == []
