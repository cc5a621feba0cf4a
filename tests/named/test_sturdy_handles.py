"""Rebuilt and durable objects whose driver has left."""

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]


def test_handles_in_shared_work_after_a_restart_though_their_driver_has_left(laptop):
    laptop.run("""
        net = dc.connect({"loci": {"gpu": {"max_restarts": 1}}}, name="sturdy")
        STEP = 2

        class Counter:
            def __init__(self, count):
                self.count = count

            def bump(self):
                self.count += STEP
                return self.count

        net.shared["rebuilt"] = dc.at("gpu", rebuild=True, retries=1)(Counter)(10)
        net.shared["durable"] = dc.durable("counter", dc.at("gpu", retries=1)(Counter), 20)
        net.shared["rebuilt"].bump(), net.shared["durable"].bump()
    """)
    code = """
        net = dc.connect(name="sturdy")
        dc.submit(dc.at("gpu")(os._exit), 1).exception()
        print(net.shared["rebuilt"].bump(), net.shared["durable"].bump(), list(net.saved))
        net.stop()
    """
    assert laptop.run(code, "second").stdout == "12 24 ['counter']\n"
    assert len(list(laptop.folder.glob(".dcesh/storage/sturdy/*/record"))) == 1
