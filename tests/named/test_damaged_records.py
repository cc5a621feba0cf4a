"""A live network whose record is damaged can still be joined, or at least be stopped."""

import json
import shutil

import psutil
import pytest

from tests import processes
from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

DAMAGES = {
    "empty": lambda record: record.write_text(""),
    "garbage": lambda record: record.write_bytes(b"\xff\x00[1"),
    "missing": lambda record: record.unlink(),
    "no folder": lambda record: shutil.rmtree(record.parent, ignore_errors=True),
    "wrong address": lambda record: record.write_text(
        json.dumps({"format": 1, "address": f"127.0.0.1:{processes.free_port()}", "pid": 0})
    ),
}


@pytest.fixture(scope="module")
def record(laptop):
    laptop.run("dc.connect(['a'], name='lab').shared['answer'] = 42")
    return laptop.folder / ".dcesh/networks/lab.json"


@pytest.mark.parametrize("damage", DAMAGES)
def test_the_networks_ray_mends_its_record(record, damage):
    good = record.read_bytes()
    DAMAGES[damage](record)
    eventually(lambda: record.exists() and record.read_bytes() == good, 30)


def test_a_driver_joins_the_same_network_afterwards(record, laptop):
    assert laptop.run("print(dc.connect(name='lab').shared['answer'])").stdout == "42\n"


def test_a_record_that_stays_bad_is_an_error_and_the_network_can_be_stopped(record, laptop):
    server = psutil.Process(json.loads(record.read_text())["pid"])
    everything = [server, *server.children(recursive=True)]
    record.with_suffix(".draft").mkdir()  # The record can no longer be written.
    DAMAGES["wrong address"](record)
    try:
        assert laptop.dcesh("status").stdout == "lab\n"
        joining = processes.python("import dcesh_ray as dc; dc.connect(['a'], name='lab')")
        error = processes.run(joining, env=laptop.env).stderr
        assert "is missing or damaged" in error
        assert "dcesh stop lab" in error
        assert laptop.dcesh("stop", "lab").stdout == "Stopped lab.\n"
        assert processes.survivors(everything) == []
    finally:
        for process in processes.survivors([server], 0):
            process.terminate()
