"""The command line with `--in-process` and `DCESH_IN_PROCESS`."""

import json
import os
from pathlib import Path

import pytest

from tests.processes import DCESH, run

ROOT = Path(__file__).parents[2]
VARIABLE = {"DCESH_IN_PROCESS": "1"}


@pytest.mark.parametrize(("flags", "variables"), [(["--in-process"], {}), ([], VARIABLE)])
def test_a_program_for_a_cluster_runs_in_one_process_without_ray(tmp_path, flags, variables):
    (tmp_path / "probe.py").write_text("import sys\ndef has_ray(): return 'ray' in sys.modules\n")
    (tmp_path / "p.dcesh").write_text('python("probe:has_ray")() @ gpu')
    command = [*DCESH, "run", tmp_path / "p.dcesh", "-t", ROOT / "cluster/gpu-edge.yaml", "--json"]
    done = run([*command, *flags], env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"value": False, "messages": 2}
