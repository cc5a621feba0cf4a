import random

import pytest

from dcesh_ray.trace.folding import MOST_ROWS, Gap, Mix, Repeat, Row, fold


def spelled(parts, keys):
    def spell(part):
        match part:
            case Row(start):
                return keys[start]
            case Repeat(body=body, times=times):
                return f"({spelled(body, keys)}){times}"
            case Mix(counts=counts):
                return "{" + " ".join(f"{keys[i]}{n}" for i, n in counts) + "}"

    return "".join(map(spell, parts))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", ""),
        ("ababab", "ababab"),
        ("x" + "ab" * 10 + "y", "x(ab)10y"),
        ("a" * 900 + "b" * 900, "(a)900(b)900"),
        (("x" + "ab" * 500 + "y") * 7, "(x(ab)500y)7"),
        (("x" + "ab" * 6 + "y") * 7, "(x(ab)6y)7"),
        ("ab" * 50 + "aE" + "ab" * 50, "(ab)50aE(ab)50"),
    ],
    ids=range(7),
)
def test_loops_fold_with_their_counts(keys, expected):
    assert spelled(fold(keys, []), keys) == expected


def test_an_irregular_stretch_is_summed_up_around_what_is_new():
    rng = random.Random(0)
    before, after = ("".join(rng.choices("abc", k=2000)) for _ in range(2))
    keys = "abc" + before + "E" + "abc" + after
    *_, first, error, second = fold(keys, [])
    assert error == Row(2003)
    assert {keys[i]: n for i, n in first.counts} == {c: before.count(c) for c in "abc"}
    assert sum(n for _, n in second.counts) == 2003


@pytest.mark.parametrize("variety", [2, 20, 300, 10**9])
def test_parts_are_few_and_cover_every_row_once_and_spare_a_failure(variety):
    rng = random.Random(variety)
    keys = [rng.randrange(variety) for _ in range(4000)]
    keys[2000] = "failure"
    parts = fold(keys, [2000])
    assert len(parts) <= MOST_ROWS
    assert [part.start for part in parts] + [4000] == [0] + [part.stop for part in parts]
    assert Row(2000) in parts
    assert any(isinstance(part, Gap) for part in parts) == (variety > 20)
