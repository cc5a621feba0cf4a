"""CPython's own tests of lists, mappings, files and locks, on our refs and on RPyC's."""

import importlib
import subprocess
import sys
import unittest
from functools import partial

import pytest
import rpyc

import dcesh_ray as dc

pytest.importorskip("test.list_tests", reason="this Python comes without its tests")
pytestmark = pytest.mark.timeout(600)

#: A suite, the attribute through which it makes objects, and their class.
SUITES = [
    ("list_tests.CommonTest", "type2test", "builtins.list"),
    ("mapping_tests.TestHashMappingProtocol", "type2test", "builtins.dict"),
    ("test_memoryio.CBytesIOTest", "ioclass", "io.BytesIO"),
    ("test_memoryio.CStringIOTest", "ioclass", "io.StringIO"),
    ("lock_tests.LockTests", "locktype", "threading.Lock"),
    ("lock_tests.RLockTests", "locktype", "threading.RLock"),
    ("lock_tests.EventTests", "eventtype", "threading.Event"),
]
# These nest or repeat so often that they are a benchmark.
TOO_LONG = ("test_repr_deep", "test_bigrepeat", "test_free_after_iterating", "test_thread_leak")
SERVER = """
from rpyc import ClassicService, OneShotServer
server = OneShotServer(ClassicService, hostname="127.0.0.1", port=0)
server._listen()
print(server.port, flush=True)
server.start()
"""


def find(name):
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


@dc.at("A")
def make_ref(name, /, *args, **kwargs):
    return dc.ref(find(name)(*args, **kwargs))


def passed(make, suites):
    """The tests that pass with objects from `make(name, ...)`, and how many there are."""
    names, count = set(), 0
    for suite, attribute, name in suites:
        case = type(
            "Case", (find(f"test.{suite}"),), {attribute: staticmethod(partial(make, name))}
        )
        for test in unittest.defaultTestLoader.loadTestsFromTestCase(case):
            if test._testMethodName not in TOO_LONG:
                count += 1
                if test.run(unittest.TestResult()).wasSuccessful():
                    names.add(f"{suite}.{test._testMethodName}")
    return names, count


def test_refs_pass_more_of_them_than_rpycs_do(ray_address):
    with dc.connect(["A"]):
        ours, count = passed(make_ref, SUITES)
    with subprocess.Popen([sys.executable, "-c", SERVER], stdout=subprocess.PIPE) as server:
        try:
            far = rpyc.classic.connect("127.0.0.1", int(server.stdout.readline()))

            def make(name, /, *args, **kwargs):
                module, _, attribute = name.rpartition(".")
                return getattr(far.modules[module], attribute)(*args, **kwargs)

            # A lock that waits stops RPyC's one connection, so those are left out.
            theirs, tried = passed(make, SUITES[:4])
        finally:
            server.kill()
    own = {name for name in ours if not name.startswith("lock_tests")}
    print(f"ours {len(ours)} of {count}; without locks {len(own)}, RPyC {len(theirs)}, of {tried}")
    print("only RPyC:", sorted(theirs - ours))
    assert len(own) > len(theirs)
