"""The nodes of a named network end as Python processes do, whoever ends the network."""

import pytest

from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

MAKE = """
    import atexit, ray
    net = dc.connect(["gpu"], name="ending")

    @dc.at("gpu")
    def prepare(path):
        global kept
        kept = open(path, "w")
        atexit.register(kept.write, "row")
        atexit.register(print, "goodbye")

    prepare(os.path.expanduser("~/rows"))
"""


def test_the_command_that_stops_a_network_shows_what_its_hooks_print(laptop):
    laptop.run(MAKE)
    assert "goodbye" in laptop.dcesh("stop", "ending").stdout
    assert (laptop.folder / "rows").read_text() == "row"


def test_sigterm_to_the_keeper_lets_the_nodes_end_and_the_network_comes_back(laptop):
    pid = "ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))"
    (laptop.folder / "rows").unlink(missing_ok=True)
    laptop.run(f"{MAKE}\n    pid = {pid}\n    net.close()\n    os.kill(pid, 15)")
    eventually(lambda: (laptop.folder / "rows").read_text() == "row", 60)
    eventually(lambda: "idle" in laptop.dcesh("status", "ending").stdout, 100)
