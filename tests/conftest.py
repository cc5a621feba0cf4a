"""Which tests run where, and the network that they get.

1. A test in `IN_BOTH_MODES` that uses `net` or `mode` runs twice: in one process, and on Ray.
2. What you name runs, whole. `--mode` keeps one of the two.
3. `--quick` (`make test`) leaves what `is_slow` to `--heavy` (`make test-all`).
"""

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

MODES = IN_PROCESS, RAY = "in-process", "ray"
#: The tests of programs in Python. Those in `python` are about several layers at once.
FRONT_END = ("python", "handles", "shipping", "loans")
#: The folders and files whose tests run in both modes.
IN_BOTH_MODES = (*FRONT_END, "torch", "trace", "test_programs", "test_agreement", "test_manual")
#: The files and tests among those that `make test` runs on Ray too.
ALWAYS_ON_RAY = (
    "test_callbacks",
    "test_cancellation",
    "test_data",
    "test_edits",
    "test_errors",
    "test_locks",
    "test_output",
    "test_programs",
    "test_status",
    "test_streams",
    "test_a_loss_deep_in_a_chain_can_be_caught_on_the_way_and_the_locus_comes_back",
    "test_a_pool_goes_on_with_its_living_replicas",
)
#: Why a test may be marked `needs_processes`, and so run on Ray alone.
REASONS = {
    "deaths": "it kills a node, or ends its process",
    "signals": "it sends a signal to a locus, or forks one",
    "takeover": "it needs a locus's own locks, thread locals, `sleep`, recursion limit or GIL",
    "output": "it needs prints, logs or warnings to be forwarded",
    "modules": "it needs a locus to have its own `sys.modules`",
    "ray": "it looks at Ray itself",
}

# A shell starts background jobs with Ctrl-C ignored, and our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Ray's workers would otherwise give way even to the tests that are meant to give way to them.
os.environ.setdefault("RAY_worker_niceness", "0")


def mode_of(test):
    """Give the mode of a test that runs in both, or else None."""
    return test.callspec.params.get("mode") if hasattr(test, "callspec") else None


def uses_ray(test):
    if mode_of(test) == IN_PROCESS or test.path.stem == "test_in_process":
        return False
    starts_its_own = test.path.parent.name in ("cli", "cluster", "transports", "named")
    uses_the_shared = "ray_address" in test.fixturenames or "mode" in test.fixturenames
    return starts_its_own or uses_the_shared


def can_run(test):
    marker = test.get_closest_marker("needs_processes")
    assert marker is None or marker.args[0] in REASONS, f"{test.name}: give one of {list(REASONS)}"
    return marker is None or mode_of(test) != IN_PROCESS


def is_marked_heavy(test):
    return test.get_closest_marker("heavy") is not None


def is_slow(test):
    if test.path.parent.name in HEAVY or is_marked_heavy(test):
        return True
    is_on_ray = uses_ray(test) and is_about_behaviour(test.path)
    return is_on_ray and {test.path.stem, test.originalname}.isdisjoint(ALWAYS_ON_RAY)


def is_run_by_versions(test):
    """Tell whether tests/versions runs it on Ray, as it does twice or more for the front end."""
    return test.path.parent.name in FRONT_END and not is_marked_heavy(test)


def is_about_behaviour(path):
    return not {path.parent.name, path.stem}.isdisjoint(IN_BOTH_MODES)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the tests of `make test`")
    parser.addoption("--heavy", action="store_true", help="run the tests of `make test-all`")
    parser.addoption("--mode", choices=MODES, help="run all the named tests, in this mode alone")
    parser.addoption("--links", default="actor", help="the `links` of the shared network")
    parser.addoption("--shuffle", action="store_true", help="run the named folders in any order")
    parser.addoption("--seed", type=int, default=1, help="the seed of that order")


def pytest_generate_tests(metafunc):
    if "mode" in metafunc.fixturenames and is_about_behaviour(metafunc.definition.path):
        metafunc.parametrize("mode", MODES, indirect=True)


def pytest_report_header(config):
    if config.getoption("--heavy") or config.getoption("--shuffle"):
        return f"seed of the shuffled tests: {config.getoption('--seed')}"


def pytest_ignore_collect(collection_path, config):
    # A test in `versions` runs `torch`, shuffled. Pytest still collects a folder that is named.
    ignored = ("torch",) if config.getoption("--heavy") else HEAVY
    return collection_path.name in ignored or None


def is_wanted(config, test):
    if (only := config.getoption("--mode")) is not None:
        return uses_ray(test) == (only == RAY) or (only == RAY and mode_of(test) is None)
    if config.getoption("--heavy"):
        return is_slow(test) and not is_run_by_versions(test)
    is_named = config.args_source is pytest.Config.ArgsSource.ARGS
    return not is_slow(test) or (is_named and not config.getoption("--quick"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Of two processes, one takes all that uses Ray, or with `--heavy` versions and hosts."""
    is_heavy, runnable = config.getoption("--heavy"), list(filter(can_run, items))
    items[:] = [test for test in runnable if is_wanted(config, test)]
    config.hook.pytest_deselected(items=[test for test in runnable if not is_wanted(config, test)])
    if config.getoption("--shuffle"):
        random.Random(config.getoption("--seed")).shuffle(items)
    # A change of mode closes the shared network on Ray, which takes seconds to start again.
    items.sort(key=lambda test: mode_of(test) != IN_PROCESS)
    for test in items:
        # The shuffled run is the longest, so it goes to the process that has less to do.
        is_long = test.path.parent.name in ("versions", "hosts") and "shuffled" not in test.name
        is_first = is_long if is_heavy else uses_ray(test)
        test.add_marker(pytest.mark.xdist_group("first" if is_first else "second"))


def pytest_collection_finish():
    # In one process each collection of garbage would scan all the tests and their libraries.
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    # Tests on Ray have deadlines, so the others give way to them.
    is_beside_ray = "PYTEST_XDIST_WORKER" in os.environ and item.config.getoption("--quick")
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
def mode(request):
    """Has every `connect` of the test, and of its scripts, run in one process or on Ray."""
    chosen = getattr(request, "param", RAY)
    if chosen == RAY:
        request.getfixturevalue("ray_address")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DCESH_IN_PROCESS", "0" if chosen == RAY else "1")
        if chosen != RAY:  # Tests look into their stores, which would otherwise be moved.
            patch.setenv("DCESH_STORAGE_ROOT", "/")
        yield chosen


@pytest.fixture
def address(mode, request):
    """What a script of the test gives to `connect`."""
    return request.getfixturevalue("ray_address") if mode == RAY else None


@pytest.fixture
def net(mode, pytestconfig, request):
    """A network, which tests on Ray share. A test must leave it holding no more than it found."""
    network = dc.connect(TOPOLOGY | {"links": pytestconfig.getoption("--links")})
    before, failures = held(network), request.session.testsfailed
    yield network
    if request.session.testsfailed > failures:
        network.close()  # a node may be stuck, and would fail every later test
    if network._node.is_closed:
        return
    # With large libraries loaded, each round of collections takes seconds.
    deadline = time.monotonic() + 60
    try:
        while leaked := held(network) - before:
            assert time.monotonic() < deadline, leaked
            collect(network, mode)
    except BaseException:
        network.close()  # so that the next test gets a sound one
        raise
    if mode == IN_PROCESS:
        network.close()


@pytest.fixture
def cell(net):
    """Runs text as a notebook runs its cells."""
    space = {"__name__": "__main__", "dc": dc}

    def run(text):
        exec(text, space)
        return space.get("out")

    yield run
    space.clear()


def collect(network, mode):
    """Free the proxies that sit in cycles, as any Python object may."""
    jobs = []
    for locus in network.stats():
        # Any call lets go of the globals that the test has unbound. One process needs one pass.
        action = gc.collect if mode == RAY or locus == "driver" else int
        jobs.append(dc.submit(dc.at(locus)(action)))
    for job in jobs:
        job.result(timeout=60)


def held(network):
    return Counter(
        {
            (locus, heap): counts[heap]
            for locus, counts in network.stats().items()
            for heap in ("closures", "continuations")
        }
    )
