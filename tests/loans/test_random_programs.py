"""Marks do not change the answer of a random program: see tests/stateful.py."""

import pytest

from tests import stateful


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_a_program_gives_what_it_gives_in_one_process(net, mode, tmp_path, monkeypatch, first):
    monkeypatch.syspath_prepend(tmp_path)
    for seed in range(first, first + (2 if mode == "ray" else 10)):
        stateful.check(seed, tmp_path)
