"""The tutorial's files, run at each of its stages. tests/named has networks on a laptop."""

import re
import sys

import pytest

from tests import processes
from tests.test_manual import ROOT

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]


def test_the_tutorial_runs_in_one_process_on_a_pool_and_on_a_device(site):
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"^```\w+\n# (\w+\.\w+)\n(.*?)^```", page, re.M | re.S):
        (site.folder / name).write_text(text)
    assert "1 passed" in site.run([sys.executable, "-m", "pytest", "test_watch.py"]).stdout
    options = {"env": site.env | {"RAY_ADDRESS": site.address}, "cwd": site.folder}
    watch = [sys.executable, "watch.py"]
    assert processes.run([*watch, "pool.yaml"], **options).stdout == "[3, 4]\n"
    with processes.running([*watch, "site.yaml", "site"], **options) as program:
        assert any("waits for a device" in line for line in program.stderr)
        serve = [*processes.DCESH, "serve", "site", "edge", "--address", site.client_address]
        with processes.running(serve, env=site.env):
            assert program.communicate(timeout=200)[0] == "[3, 4]\n"
            assert processes.run([*processes.DCESH, "stop", "site"], **options).returncode == 0
