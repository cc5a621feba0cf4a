"""One Ray and one network for the whole suite."""

import gc
import os
import random
import signal
import time
from collections import Counter

import pytest

import dcesh_ray as dc

LOCI = {"main": None, "A": None, "B": None, "C": None, "workers": {"replicas": 2}}
TOPOLOGY = {"loci": LOCI | {"threaded": {"max_concurrency": 2}}}
#: Folders whose tests need large libraries, several hosts or other versions.
HEAVY = ("torch", "hosts", "libraries", "versions")

# A shell starts background jobs with Ctrl-C ignored, and our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Ray's workers would otherwise give way even to the tests that are meant to give way to them.
os.environ.setdefault("RAY_worker_niceness", "0")


def uses_ray(test):
    starts_its_own = test.path.parent.name in ("cli", "cluster", "transports", "named")
    return starts_its_own or "ray_address" in test.fixturenames


def is_marked_heavy(test):
    return test.get_closest_marker("heavy") is not None


def pytest_addoption(parser):
    parser.addoption("--heavy", action="store_true", help="run the tests of `make test-all`")
    parser.addoption("--links", default="actor", help="the `links` of the shared network")
    parser.addoption("--shuffle", action="store_true", help="run the named folders in any order")
    parser.addoption("--seed", type=int, default=1, help="the seed of that order")


def pytest_report_header(config):
    if config.getoption("--heavy") or config.getoption("--shuffle"):
        return f"seed of the shuffled tests: {config.getoption('--seed')}"


def pytest_ignore_collect(collection_path, config):
    # A test in `versions` runs `torch`, shuffled. Pytest still collects a folder that is named.
    ignored = ("torch",) if config.getoption("--heavy") else HEAVY
    return collection_path.name in ignored or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Of two processes, one takes all that uses Ray, or with `--heavy` the other versions."""
    if config.getoption("--shuffle"):
        items[:] = [t for t in items if t.path.parent.name in HEAVY or not is_marked_heavy(t)]
        random.Random(config.getoption("--seed")).shuffle(items)
        return
    is_heavy = config.getoption("--heavy")
    items[:] = [
        test
        for test in items
        if is_heavy == (test.path.parent.name in HEAVY or is_marked_heavy(test))
    ]
    for test in items:
        # The shuffled run is the longest, so it goes to the process that has less to do.
        is_another_version = test.path.parent.name == "versions" and "shuffled" not in test.name
        is_first = is_another_version if is_heavy else uses_ray(test)
        test.add_marker(pytest.mark.xdist_group("first" if is_first else "second"))


def pytest_runtest_setup(item):
    # Tests on Ray have deadlines, so the others give way to them.
    is_beside_ray = "PYTEST_XDIST_WORKER" in os.environ and not item.config.getoption("--heavy")
    if is_beside_ray and not uses_ray(item):
        os.nice(max(0, 10 - os.nice(0)))


@pytest.fixture(scope="session")
def ray_address():
    from dcesh_ray.transports.ray.session import open_session

    # `make test-all` sets this to a Ray Client's address.
    given = os.environ.get("DCESH_TEST_ADDRESS")
    session = open_session(given, local=not given)
    import ray

    yield given or ray.get_runtime_context().gcs_address
    session.close()


@pytest.fixture
def net(ray_address, pytestconfig, request):
    """The shared network. A test must leave it holding no more than it found."""
    network = dc.connect(TOPOLOGY | {"links": pytestconfig.getoption("--links")})
    before, failures = held(network), request.session.testsfailed
    yield network
    if request.session.testsfailed > failures:
        network.close()  # a node may be stuck, and would fail every later test
    if network._node.is_closed:
        return
    deadline = time.monotonic() + 10
    try:
        while leaked := held(network) - before:
            assert time.monotonic() < deadline, leaked
            # A proxy may sit in a cycle, as any Python object may.
            for job in [dc.submit(dc.at(locus)(gc.collect)) for locus in network.stats()]:
                job.result(timeout=10)
    except BaseException:
        network.close()  # so that the next test gets a sound one
        raise


def held(network):
    return Counter(
        {
            (locus, heap): counts[heap]
            for locus, counts in network.stats().items()
            for heap in ("closures", "continuations")
        }
    )
