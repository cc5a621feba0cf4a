"""The stress itself is random, and is run by hand. This keeps its work runnable."""

import sys
from pathlib import Path

import pytest

from tests import processes


@pytest.mark.heavy
def test_each_kind_of_work_holds_when_nothing_stops_it():
    done = processes.run([sys.executable, "-m", "tests.stress", "0"], cwd=Path(__file__).parents[1])
    assert "kinds of work hold" in done.stdout, done.stderr
