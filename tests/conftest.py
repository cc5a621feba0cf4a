"""One Ray and one network for the whole suite."""

import gc
import time
from collections import Counter

import pytest

import dcesh_ray as dc

TOPOLOGY = {"loci": {"main": None, "A": None, "B": None, "C": None, "workers": {"replicas": 2}}}


@pytest.fixture(scope="session")
def ray_address():
    from dcesh_ray.runtime.session import open_session
    from dcesh_ray.runtime.topology import read_topology

    session = open_session(read_topology(None, local=True))
    import ray

    yield ray.get_runtime_context().gcs_address
    session.close()


@pytest.fixture
def net(ray_address):
    """The shared network. A test must leave it holding no more than it found."""
    network = dc.connect(TOPOLOGY)
    before = held(network)
    yield network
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
