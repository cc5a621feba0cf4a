"""Which links a node has, on real actors."""

import pytest

import dcesh_ray as dc
from dcesh_ray.handles import current_node


def peers():
    transport = current_node().transport
    return sorted({each.partition("#")[0] for each in [*transport._links, *transport._channels]})


@pytest.mark.heavy
def test_a_node_has_links_only_to_those_that_it_talks_to(ray_address):
    with dc.connect(["A", "B", "C"]):
        assert dc.at("A")(lambda: dc.at("B")(peers)())() == ["A", "driver"]
        assert dc.at("C")(peers)() == ["driver"]
        assert peers() == ["A", "B", "C"]
