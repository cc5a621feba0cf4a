"""The short form of the soak. `make soak` runs the long one."""

import sys
from pathlib import Path

import pytest

from tests import processes


@pytest.mark.heavy
@pytest.mark.timeout(240)
def test_mixed_work_gives_right_results_with_no_hang_and_flat_memory():
    done = processes.run([sys.executable, "-m", "tests.soak", "45"], cwd=Path(__file__).parents[1])
    assert done.stdout.endswith("the soak holds\n"), done.stdout + done.stderr
