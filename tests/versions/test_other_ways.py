"""The Python tests again: on other versions, over Ray Client, and shuffled with direct links."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster.conftest import site  # noqa: F401
from tests.conftest import FRONT_END
from tests.processes import run

ROOT = Path(__file__).parents[2]
SECONDS = 2400
FOLDERS = [ROOT / "tests" / name for name in FRONT_END]


def files_of(*names):
    found = {file.stem: file for folder in FOLDERS for file in folder.glob("*.py")}
    return [found[f"test_{name}"] for name in names]


#: What depends most on Ray itself: deaths, restarts, payloads and the shipping of code.
#: The newest Python and the shuffled run each have the whole front end.
NEAR_TO_RAY = files_of(
    *("broadcast", "callbacks", "cancellation", "children", "crashes", "data", "durable"),
    *("edits", "elastic_pools", "errors", "lost_nodes", "modules", "output", "parallel"),
    *("rebuilt", "retries", "status", "streams", "timeouts"),
)

pytestmark = pytest.mark.timeout(SECONDS + 120)


def run_tests(python, *arguments, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    # The outer run has the heavy tests on this Python and this Ray.
    marks = [] if "--heavy" in arguments else ["-m", "not heavy"]
    done = subprocess.run(
        [python, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *marks, *arguments],
        cwd=ROOT,
        env=inherited | variables,
        capture_output=True,
        text=True,
        timeout=SECONDS,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-2000:]


def python_in(name):
    python = Path(sys.prefix, name, "bin/python")
    assert python.exists(), "run `make install-all` first"
    return python


def test_on_the_oldest_ray():
    run_tests(python_in("ray-2.49.2"), "--mode=ray", *NEAR_TO_RAY)


def test_a_cluster_on_the_oldest_ray():
    run_tests(python_in("ray-2.49.2"), "--quick", "tests/cluster")


def test_the_examples_and_their_topologies_on_the_oldest_ray():
    files = [f"tests/cluster/test_{name}.py" for name in ("examples", "placement", "ways_in")]
    run_tests(python_in("ray-2.49.2"), "--heavy", *files)


def test_a_named_network_on_the_first_ray_with_tokens():
    run_tests(python_in("ray-2.52.1"), "--heavy", "tests/named/test_laptop.py")


def test_arrow_tables_and_arithmetic_threads_beside_pyarrow():
    files = files_of("broadcast", "habits", "output")
    run_tests(python_in("ray-2.52.1"), "--mode=ray", *files, "-k", "arrow or arithmetic")


def test_children_and_arithmetic_threads_on_a_ray_that_the_user_has_started():
    files = files_of("children", "output")
    chosen = "--mode=ray", *files, "-k", "terminated or arithmetic"
    run_tests(sys.executable, "-p", "tests.versions.own_ray", *chosen)


def test_a_cluster_with_tokens_is_joined_with_no_variable_set(tmp_path):
    code = """if True:
        import os, subprocess, sys, ray
        from ray.cluster_utils import Cluster
        cluster = Cluster(initialize_head=True, head_node_args={"include_dashboard": False})
        del os.environ["RAY_AUTH_MODE"]
        program = "import dcesh_ray as dc; print(dc.at('A')(dc.here)())"
        os.environ["RAY_ADDRESS"] = cluster.address
        subprocess.run([sys.executable, "-c", program])
        cluster.shutdown()
    """
    (tmp_path / ".ray").mkdir()
    (tmp_path / ".ray/auth_token").write_text(os.urandom(32).hex())
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # So Ray asks no metadata address.
    env = {k: v for k, v in os.environ.items() if not k.startswith("RAY_A")}
    env |= {"HOME": str(tmp_path), "RAY_AUTH_MODE": "token", "RAY_TMPDIR": f"/tmp/t{os.getpid()}"}
    env |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    done = run([python_in("ray-2.52.1"), "-c", code], env=env)
    assert done.stdout == "A\n", done.stderr


def test_the_token_is_on_and_private_also_if_ray_was_imported_first(tmp_path):
    code = """if True:
        import os, ray, dcesh_ray as dc
        print(dc.at("A")(lambda: os.environ["RAY_AUTH_MODE"])())
    """
    env = {k: v for k, v in os.environ.items() if not k.startswith("RAY_A")}
    done = run([python_in("ray-2.52.1"), "-c", code], env=env | {"HOME": str(tmp_path)})
    assert done.stdout == "token\n", done.stderr
    assert (tmp_path / ".ray/auth_token").stat().st_mode & 0o077 == 0


def test_on_the_newest_python_with_deprecations_as_errors():
    strict = ["-W", "error::DeprecationWarning"]
    run_tests(
        python_in("newest-python"),
        "--mode=ray",
        *FOLDERS,
        "tests/scheduler",
        "tests/process",
        "tests/serialize",
        *strict,
    )


def test_in_one_process_on_the_newest_python():
    files = *FOLDERS, "tests/cluster/test_in_process.py"
    run_tests(python_in("newest-python"), "--mode=in-process", *files)


def test_the_pytorch_tests_in_one_process():
    run_tests(sys.executable, "--mode=in-process", "tests/torch")


def test_shuffled_among_the_pytorch_tests_with_direct_links(pytestconfig):
    order = "--mode=ray", "--shuffle", f"--seed={pytestconfig.getoption('--seed')}"
    run_tests(sys.executable, *FOLDERS, "tests/torch", "--links=direct", *order)


def test_over_ray_client(site):  # noqa: F811
    run_tests(sys.executable, "--mode=ray", *NEAR_TO_RAY, DCESH_TEST_ADDRESS=site.client_address)
