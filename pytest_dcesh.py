"""The pytest plugin, whose fixture `dcesh_network` gives each test a clean network.

Pytest loads this file wherever the package is installed. So the file is outside the package, and
imports the package only when a test asks for a network.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from dcesh_ray import Network

_CLOSED_BY_US = (
    "A process has one network, so the fixture `dcesh_network` has closed an earlier one. If a "
    "wider fixture made that, use it in place of `dcesh_network`, or give it function scope"
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("dcesh").addoption(
        "--dcesh-ray",
        action="store_true",
        help="start each `dcesh_network` on one shared Ray, and not in this process",
    )


@pytest.fixture
def dcesh_topology() -> Any:
    """Give the topology of `dcesh_network`. Override this fixture, or parametrize it.

    With None, loci are made as they are named.
    """
    return None


@pytest.fixture
def dcesh_network(
    request: pytest.FixtureRequest, dcesh_topology: Any, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Network]:
    """Give a network that starts empty: in this process, or with `--dcesh-ray` on Ray."""
    from dcesh_ray import connect
    from dcesh_ray.node.membership import closers

    if is_on_ray := request.config.getoption("--dcesh-ray"):
        request.getfixturevalue("_dcesh_ray")
    with pytest.MonkeyPatch.context() as patch:
        # The variable also covers the code under test, if that calls `connect` itself.
        patch.setenv("DCESH_IN_PROCESS", "0" if is_on_ray else "1")
        # No test sees another's durable objects, or touches the real ones of its topology.
        patch.setenv("DCESH_STORAGE_ROOT", str(tmp_path_factory.mktemp("dcesh")))
        if _close_current_network():  # Otherwise `connect` could return it, state and all.
            closers.add(_CLOSED_BY_US)
        try:
            yield connect(dcesh_topology, local=True)
        finally:
            _close_current_network()


@pytest.fixture(scope="session")
def _dcesh_ray() -> Iterator[None]:
    """Keep one Ray running for all tests: the one that is running already, or else a local one."""
    from dcesh_ray.transports.ray.internals.loading import import_ray

    import_ray(None, True)
    from dcesh_ray.transports.ray.session import open_session

    with closing(open_session(local=True)):
        yield
        _close_current_network()


def _close_current_network() -> bool:
    """Say whether there was one."""
    from dcesh_ray import _network

    if (network := _network._current) is not None:
        network.close()
    return network is not None
