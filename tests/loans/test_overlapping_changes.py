"""Changes that calls on two nodes make at once are merged, or the program stops."""

import textwrap

import pytest

import dcesh_ray as dc

SCRIPT = """
    import threading, types
    import numpy as np
    x = {value}
    both = dc.ref(threading.Barrier(2))

    def work({parameters}):
        {first_line}
        both.wait(20)
        {change}

    jobs = [dc.submit(dc.at(locus)(work), *{arguments}) for n, locus in enumerate("AB")]
    failures = [job.exception() for job in jobs]
    out = x, [error for error in failures if error]
    del jobs, failures
"""
WAYS = {
    "global": {"parameters": "n", "arguments": "[n]", "first_line": "global x"},
    "argument": {"parameters": "n, x", "arguments": "[n, x]", "first_line": ""},
}


def run(cell, way, value, change):
    return cell(textwrap.dedent(SCRIPT).format(value=value, change=change, **WAYS[way]))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("value", "change", "read", "expected"),
    [
        ("{}", "x[n] = n", dict, {0: 0, 1: 1}),
        ("{0: 0, 1: 1, 2: 2}", "del x[n]", dict, {2: 2}),
        ("types.SimpleNamespace()", "setattr(x, 'ab'[n], n)", vars, {"a": 0, "b": 1}),
        ("[0, 0]", "x[n] = n + 1", list, [1, 2]),
        ("[9]", "x.append(n)", sorted, [0, 1, 9]),
        ("{9}", "x.add(n)", sorted, [0, 1, 9]),
        ("np.zeros((2, 2), int)", "x[n] = n + 1", lambda x: x.tolist(), [[1, 1], [2, 2]]),
        ("{}", "x['state'] = 'done'", dict, {"state": "done"}),
        ("{}", "x['cache'] = [1, 2]", dict, {"cache": [1, 2]}),
    ],
)
def test_changes_to_different_parts_are_merged(cell, way, value, change, read, expected):
    x, errors = run(cell, way, value, change)
    assert (read(x), errors) == (expected, [])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("value", "change", "path"),
    [
        ("{'count': 0}", "x['count'] += 1", "x['count']"),
        ("{'a': {}}", "x['a']['by'] = str(n)", "x['a']['by']"),
        ("{'sums': (0, 0)}", "x['sums'] = tuple(each + 1 for each in x['sums'])", "x['sums']"),
        ("[1, 2, 3]", "x.pop()", "x"),
        ("{1}", "x.pop()", "x"),
        ("np.zeros(3)", "x += 1", "x"),
        ("[np.random.default_rng(0)]", "x[0].random()", "x[0]"),
        ("iter([1, 2, 3])", "next(x)", "x"),
    ],
)
def test_changes_to_one_part_stop_the_later_call(cell, way, value, change, path):
    (error,) = run(cell, way, value, change)[1]
    assert type(error) is dc.ConflictError
    assert str(error).startswith(f"`{path}")
    assert all(word in str(error) for word in ("`A`", "`B`", "dc.ref"))


def test_after_a_conflict_every_node_has_the_value_that_stood(cell):
    assert run(cell, "global", "{'count': 0}", "x['count'] += n + 1")[1]
    assert cell("out = [dc.at(at)(lambda: dict(x))() == x for at in 'AB']") == [True, True]


def test_a_job_conflicts_with_what_the_driver_changes_meanwhile(cell):
    cell("import queue\ncount, gate = 0, dc.ref(queue.Queue())")
    cell("@dc.at('A')\ndef add():\n global count\n gate.get(); count += 1")
    with pytest.raises(dc.ConflictError, match="`count` was changed on `A` and on `driver`"):
        cell("job = dc.submit(add); count += 5; gate.put(0); job.result()")
    assert cell("del job; gate.put(0); add(); out = count") == 6


@pytest.mark.parametrize("size", [1, 400_000])
def test_many_calls_on_a_pool_fill_one_array_and_one_list(cell, size):
    cell(f"import numpy as np\nimage, log = np.zeros((200, {size // 200 + 1})), []")
    cell("@dc.at('workers')\ndef draw(row): image[row[0]] = row[0]; log.append(row)")
    cell("rows = [[n] for n in range(200)]\nfor _ in range(2): log.clear(); dc.parmap(draw, rows)")
    assert cell("out = image[:, 0].tolist()") == list(range(200))
    assert cell("out = sorted(map(id, log)) == sorted(map(id, rows))")


def test_a_call_sees_what_its_callback_has_set_though_another_call_had_just_set_the_same(net):
    script = {"__name__": "__main__", "dc": dc}
    code = """
        import threading
        flags, both, first_is_done = {}, dc.ref(threading.Barrier(2)), dc.ref(threading.Event())

        def work(mark):
            before = dict(flags)
            both.wait(20)
            if dc.here() == "B":
                first_is_done.wait(20)
            mark()
            first_is_done.set()
            return before, dict(flags)

        def run(locus):
            return dc.at(locus)(work)(lambda: flags.update(done=True))

        out = dc.parmap(run, "AB")
    """
    exec(textwrap.dedent(code), script)
    assert script["out"] == [({}, {"done": True})] * 2
    script.clear()
