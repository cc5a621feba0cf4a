"""What the tests of the Python front end share."""

import pytest

import dcesh_ray as dc


@pytest.fixture
def cell(net):
    """Runs text as a notebook runs its cells."""
    space = {"__name__": "__main__", "dc": dc}

    def run(text):
        exec(text, space)
        return space.get("out")

    yield run
    space.clear()
