"""The actor class on a machine that differs from the driver, each in a process of its own."""

import pytest
import ray.cloudpickle

from dcesh_ray.transports.ray import bootstrap, spawner
from tests.processes import python, run

START = """
    import os, pickle, sys, ray
    stdout = open(os.dup(1), "w")  # the node takes over the descriptor
    ray.util.get_node_ip_address = lambda: "127.0.0.1"  # there is no Ray here to ask
    ray.put = None
    node, parcel = pickle.loads(open("sent", "rb").read())
    node("a#1", parcel).ready()
    print(sys.modules["dcesh_ray"].__file__, file=stdout, flush=True)
"""


@pytest.fixture
def start_on_machine(tmp_path):
    def start(files, **changes):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        sent = ray.cloudpickle.dumps((bootstrap.DceshNode, spawner._parcel()._replace(**changes)))
        (tmp_path / "sent").write_bytes(sent)
        return run(python(START), cwd=tmp_path)

    return start


def test_another_version_of_the_package_gives_way_to_the_drivers(start_on_machine):
    done = start_on_machine({"dcesh_ray/__init__.py": "raise SystemExit('an old version')"})
    assert done.stdout == "/<driver>/dcesh_ray/__init__.py\n", done.stderr


def test_an_old_greenlet_is_named_with_the_fix(start_on_machine):
    done = start_on_machine({"greenlet.py": "__version__ = '2.0.2'"})
    assert "lacks greenlet>=3 (it has 2.0.2); run `pip install 'greenlet>=3'`" in done.stderr


def test_another_python_is_named(start_on_machine):
    assert "the driver runs 3.99; use the same" in start_on_machine({}, python=(3, 99)).stderr
